"""Records with hidden states: `python -m benchmarks.hidden DATA_FOLDER [CASE ...]`."""

import itertools
import warnings

import numpy as np
import torch
from torch import nn
from torch.nn.functional import softplus

import pyro_daoden as dd
from pyro_daoden.results.forecasts.baselines import NAMES, Baselines

from .cases import run


class Tanks(nn.Module):
    """Torricelli's law for the lower and upper level, in volts and seconds.

    With `spills`, a full tank runs over, and a share of the upper one's spill lands in the lower. The upper level
    is never seen, so its unit is set by its rim, at 10.
    """

    def __init__(self, spills):
        super().__init__()
        self.spill_rate = 0.5 if spills else 0.0
        # Outflow and inflow of the lower tank, outflow of the upper, the pump, and the share of the spill.
        self.log_rates = nn.Parameter(torch.tensor([0.05, 0.05, 0.05, 0.04, 0.5]).log())
        self.offsets = nn.Parameter(torch.zeros(2))

    def forward(self, z, u):
        (drain, feed, outflow, pump, share), (lower, upper) = self.log_rates.exp(), z.unbind(-1)
        spill_lower, spill_upper = self.spill_rate * softplus(z - 10, beta=20).movedim(-1, 0)
        head, level = softplus(upper, beta=5).sqrt(), softplus(lower + self.offsets[0], beta=5).sqrt()
        return torch.stack(
            [
                feed * head + share * spill_upper - drain * level - spill_lower,
                pump * (u[..., 0] + self.offsets[1]) - outflow * head - spill_upper,
            ],
            -1,
        )


def free_run_error(result, record, known):
    """The RMSE of a run without noise, from the state that the first `known` rows give."""
    start = result.reconstruct(record[:, :known]).mean("draw").values[:, -1]
    controls = record.controls[0, known - 1 : -1 if result.model.units.interpolation == "hold" else None]
    run = result.simulate(start, record.shape[1] - known, controls=controls)
    return float(np.sqrt(np.mean((run.values[0, :, 0] - record.values[0, known:, 0].numpy()) ** 2)))


def tank_records(folder):
    """That for training, and that for the test."""
    path = folder / "tanks" / "dataBenchmark.csv"
    return [
        dd.read(path, columns=[f"y{part}"], controls=[f"u{part}"], dt=4, interpolation="hold")
        for part in ("Est", "Val")
    ]


def tanks(folder, **options):
    """Each recipe is fitted to three quarters of the training record, and the last quarter picks one."""
    train, test = tank_records(folder)
    known = 3 * train.shape[1] // 4
    fits, errors = [], []
    for spills, noise in itertools.product((False, True), ("none", "constant")):
        model = {"field": Tanks(spills), "state_dim": 2, "process_noise": noise}
        fits.append(dd.fit(train[:, :known], **model, **options))
        errors.append(free_run_error(fits[-1], train, known))
        yield f"validation RMSE: spills {spills}, process noise {noise}", f"{errors[-1]:.3f} V"
    yield "test RMSE of the best", f"{free_run_error(fits[np.nanargmin(errors)], test, 50):.3f} V"


def laser(folder, seed, **options):
    """Six fits of the amplitude, the square root of the intensity, on the first 1,000 rows.

    The next 1,000 rows pick three of them to average, and the rest are the test. Draws are cut to the 8-bit range, and
    diverged ones left out.
    """
    intensity = np.load(folder / "laser" / "santafe_laser.npy").reshape(-1, 1).astype(float)
    amplitude = np.sqrt(intensity)
    validation, test = np.arange(1_000, 2_000, 100), np.arange(2_000, 10_000, 100)
    warnings.simplefilter("ignore", dd.DivergenceWarning)

    def errors(forecasts, origins):
        truth = intensity[origins[:, None] + np.arange(100), 0]
        return np.mean((forecasts - truth) ** 2, 1) / truth.var(1)

    def forecast(results, origins):
        pasts = dd.Observations([amplitude[origin - 100 : origin] for origin in origins])
        draws = np.concatenate(
            [result.forecast(pasts, 100, widen=False).values[..., 0] for result in results]
        )
        return np.nanmean(draws.clip(0, 16) ** 2, 0)

    def figures(forecasts):
        return f"mean {errors(forecasts, test).mean():.3f}, median {np.median(errors(forecasts, test)):.3f}"

    fits = [dd.fit(amplitude[:1000], state_dim=4 + k % 2, seed=6 * seed + k, **options) for k in range(6)]
    validated = np.array([errors(forecast([fit], validation), validation).mean() for fit in fits])
    yield "normalised MSE of each fit, on validation", validated.round(3)
    yield (
        "normalised MSE of the best three",
        figures(forecast([fits[k] for k in validated.argsort()[:3]], test)),
    )
    record = dd.Observations(intensity)
    plain = Baselines(record[:, :1000]).forecasts(record, np.c_[0 * test, test], np.arange(1, 101))
    for name, own in zip(NAMES, plain):
        yield name, figures(own[..., 0])


if __name__ == "__main__":
    run(__doc__, tanks, laser)
