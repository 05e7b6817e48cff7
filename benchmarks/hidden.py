"""Records with hidden states: `python -m benchmarks.hidden DATA_FOLDER [CASE ...]`."""

import warnings

import numpy as np
import torch
from torch import nn
from torch.nn.functional import softplus

import pyro_daoden as dd

from .cases import run


class Tanks(nn.Module):
    """Torricelli's law for the lower and upper level, in volts and seconds.

    A full tank spills, and a share of the upper one's spill lands in the lower. The upper level is never
    seen, so its unit is set by its rim, at 10.
    """

    def __init__(self):
        super().__init__()
        # Outflow and inflow of the lower tank, outflow of the upper, the pump, and the share of the spill.
        self.log_rates = nn.Parameter(torch.tensor([0.05, 0.05, 0.05, 0.04, 0.5]).log())
        self.offsets = nn.Parameter(torch.zeros(2))

    def forward(self, z, u):
        (drain, feed, outflow, pump, share), (lower, upper) = self.log_rates.exp(), z.unbind(-1)
        spill_lower, spill_upper = 0.5 * softplus(z - 10, beta=20).movedim(-1, 0)
        head, level = softplus(upper, beta=5).sqrt(), softplus(lower + self.offsets[0], beta=5).sqrt()
        return torch.stack(
            [
                feed * head + share * spill_upper - drain * level - spill_lower,
                pump * (u[..., 0] + self.offsets[1]) - outflow * head - spill_upper,
            ],
            -1,
        )


def tanks(folder, **options):
    path = folder / "tanks" / "dataBenchmark.csv"
    train, test = (
        dd.read(path, columns=[f"y{part}"], controls=[f"u{part}"], dt=4, interpolation="hold")
        for part in ("Est", "Val")
    )

    def error(result, record):
        start = result.reconstruct(record[:, :50]).mean("draw").values[:, -1]
        free = result.simulate(start, record.shape[1] - 50, controls=record.controls[0, 49:-1]).values[
            0, :, 0
        ]
        return float(np.sqrt(np.mean((free - record.values[0, 50:, 0].numpy()) ** 2)))

    # In one local optimum the upper tank never spills, so the training record picks among several starts.
    model = {"state_dim": 2, "process_noise": "none", "substeps": 2}
    fits = [dd.fit(train, field=Tanks(), steps=steps, **model, **options) for steps in (20, 50, 100)]
    trained = [error(result, train) for result in fits]
    yield "free-run RMSE on the training record", np.round(trained, 3)
    yield "free-run RMSE", f"{error(fits[np.nanargmin(trained)], test):.3f} V"


def laser(folder, seed, **options):
    """Fit the amplitude, the square root of the intensity, six times. The three fits that forecast best within
    the training record are averaged. Draws are cut to the 8-bit range, and diverged ones left out.
    """
    amplitude = np.sqrt(np.load(folder / "laser" / "santafe_laser.npy").reshape(-1, 1).astype(float))
    warnings.simplefilter("ignore", dd.DivergenceWarning)

    def error(results, origin):
        past, truth = (
            dd.Observations(amplitude[origin - 100 : origin]),
            amplitude[origin : origin + 100, 0] ** 2,
        )
        draws = np.concatenate([result.forecast(past, 100).values[:, 0, :, 0] for result in results])
        return float(np.mean((np.nanmean(draws.clip(0, 16) ** 2, 0) - truth) ** 2) / truth.var())

    fits = [dd.fit(amplitude[:1000], state_dim=4 + k % 2, seed=6 * seed + k, **options) for k in range(6)]
    trained = np.array([np.mean([error([fit], origin) for origin in range(100, 901, 100)]) for fit in fits])
    yield "normalised MSE within the training record", trained.round(3)
    yield "normalised MSE of 100 steps", f"{error([fits[k] for k in trained.argsort()[:3]], 1000):.3f}"


if __name__ == "__main__":
    run(__doc__, tanks, laser)
