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


if __name__ == "__main__":
    run(__doc__, tanks)
