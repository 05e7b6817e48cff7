"""Records with hidden states: `python -m benchmarks.hidden DATA_FOLDER [CASE ...]`."""

import numpy as np
import torch
from torch import nn
from torch.nn.functional import softplus

import pyro_daoden as dd

from .cases import run


def _below(x, top):
    """A smooth min(x, top)."""
    return top - softplus(top - x, beta=10)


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
        spill_lower, spill_upper = 0.25 * softplus(z - 10, beta=10).movedim(-1, 0)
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
        dd.read(path, columns=[f"y{part}"], controls=[f"u{part}"], dt=4) for part in ("Est", "Val")
    )
    result = dd.fit(train, field=Tanks(), state_dim=2, process_noise="none", **options)
    start = result.reconstruct(test[:, :50]).mean("draw").values[:, -1]
    free = result.simulate(start, test.shape[1] - 50, controls=test.controls[0, 49:-1]).values[0, :, 0]
    yield "free-run RMSE", f"{np.sqrt(np.mean((free - test.values[0, 50:, 0].numpy()) ** 2)):.3f} V"
    yield "notes", result.notes


def laser(folder, **options):
    """The amplitude is the square root of the intensity. Of a few state counts, the training record picks one."""
    amplitude = np.sqrt(np.load(folder / "laser" / "santafe_laser.npy").reshape(-1, 1).astype(float))

    def error(result, origin):
        draws = result.forecast(dd.Observations(amplitude[origin - 100 : origin]), 100, num_samples=200)
        truth = amplitude[origin : origin + 100, 0] ** 2
        return float(np.mean(((draws**2).mean("draw").values[0, :, 0] - truth) ** 2) / truth.var())

    fits = {states: dd.fit(amplitude[:1000], state_dim=states, **options) for states in (4, 5, 6)}
    trained = {
        states: np.mean([error(fit, origin) for origin in range(100, 901, 50)])
        for states, fit in fits.items()
    }
    best = min(trained, key=lambda states: np.nan_to_num(trained[states], nan=np.inf))
    yield (
        "normalised MSE within the training record",
        {states: round(float(e), 3) for states, e in trained.items()},
    )
    yield f"normalised MSE of 100 steps, {best} states", f"{error(fits[best], 1000):.3f}"


if __name__ == "__main__":
    run(__doc__, tanks, laser)
