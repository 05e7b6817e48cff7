"""Hidden states with the user's own physics: `python -m benchmarks.grey_box DATA_FOLDER [CASE ...]`."""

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
    result = dd.fit(train, field=Tanks(), state_dim=2, **{"process_noise": "none"} | options)
    start = result.reconstruct(test[:, :50]).mean("draw").values[:, -1]
    free = result.simulate(start, test.shape[1] - 50, controls=test.controls[0, 49:-1]).values[0, :, 0]
    yield "free-run RMSE", f"{np.sqrt(np.mean((free - test.values[0, 50:, 0].numpy()) ** 2)):.3f} V"
    yield "notes", (result.notes, result.equations())


class Laser(nn.Module):
    """The detuned Lorenz–Haken equations, per sample, for the intensity, its logarithmic rate of change, the
    inversion and the phase's rate. They start at the usual constants of this laser: σ = 2, b = 0.25, r = 15.
    """

    def __init__(self):
        super().__init__()
        # The time unit, σ, b, r, and the counts per unit of intensity.
        self.log_constants = nn.Parameter(torch.tensor([0.42, 2.0, 0.25, 15.0, 4.0]).log())
        self.detuning, self.dark = nn.Parameter(torch.tensor(0.1)), nn.Parameter(torch.tensor(0.0))

    def forward(self, z):
        (unit, sigma, b, r, gain), (counts, rate, inversion, phase) = self.log_constants.exp(), z.unbind(-1)
        light = counts - self.dark
        slopes = [
            light * rate,
            2 * sigma * (inversion - 1) - (1 + sigma) * rate - rate**2 / 2 + 2 * phase * (phase - self.detuning),
            b * (r - inversion - light / gain * (1 + rate / (2 * sigma))),
            self.detuning * (sigma + rate / 2) - (1 + sigma + rate) * phase,
        ]
        return unit * torch.stack(slopes, -1)


def laser(folder, **options):
    counts = np.load(folder / "laser" / "santafe_laser.npy").reshape(-1, 1).astype(float)
    train, future = dd.Observations(counts[:1000]), counts[1000:1100, 0]
    start = torch.distributions.Normal(torch.tensor([60.0, 0.0, 1.0, 0.0]), torch.tensor([50.0, 2.0, 2.0, 0.3]))
    result = dd.fit(train, state_dim=4, initial=start, **{"field": Laser()} | options)
    forecast = result.forecast(train, 100, num_samples=200).mean("draw").values[0, :, 0]
    yield "normalised MSE of 100 steps", f"{np.mean((forecast - future) ** 2) / future.var():.3f}"
    yield "notes", (result.notes, result.equations(), result.model.transition.noise.level(), result.model.emission.noise_std, ((forecast - future) ** 2).reshape(10,10).mean(1).round())


if __name__ == "__main__":
    run(__doc__, tanks, laser)
