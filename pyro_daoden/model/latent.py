"""What a network needs to learn the long range of states that no channel shows.

Left free, the process noise settles high. The guide then follows the readings, and the field learns only one step.
Under a low one, the guide must follow the field for tens of steps, and only a field that is right so long explains the
data. So the noise is held low first, and set by the evidence afterwards.
"""

from __future__ import annotations

import math

import torch

from ..data import statistics
from ..data.observations import Observations
from . import inputs
from .batch import Batch
from .bound import BoundModel
from .network import MLPField
from .units import Units, regress

# Standard deviations per step, under which a guide corrects a forecast over some thirty steps.
HELD_NOISE = 0.01
# Standard deviations. Without it, the few channels that are easy to fit exactly would outweigh all others.
_LEAST_READING_NOISE = 0.2
_ENTRIES = 1_000_000
_ROWS_PER_TIME_SCALE, _MOST_THINNING = 3, 4


def thinning(units: Units) -> int:
    """Of how many rows of a finely sampled record one may be kept. Controls act at every row, and allow none."""
    if not units.latent or units.control_names:
        return 1
    return max(1, min(int(units.time_scale / units.dt / _ROWS_PER_TIME_SCALE), _MOST_THINNING))


@torch.no_grad()
def hold_noise(bound: BoundModel) -> None:
    """Bring a learned process noise down, and a learned noise of the readings up, to where they are held."""
    noise = bound.noise
    if noise is not None and noise.log_level.requires_grad:
        noise.log_level.clamp_(max=math.log(HELD_NOISE))
        if noise.hidden_size and noise.network.requires_grad:
            noise.network.copy_(noise.constant_network())
    emission = bound.learned_reading_noise
    if emission is not None and emission.log_std.requires_grad and emission.family in ("gaussian", "student"):
        emission.log_std.clamp_(min=math.log(_LEAST_READING_NOISE))


@torch.no_grad()
def start_linear(field: MLPField, units: Units, data: Observations) -> None:
    """Regress the field's linear part on a first guess of the states, which a field of zero would ignore."""
    batch = Batch.of(statistics.small_sample(data, _ENTRIES), units.loc)
    moving = batch.dt > 0
    if units.positive or not moving.any():
        return
    z = inputs.smooth_guess(units, inputs.features(units, batch), batch.lengths)
    states = len(units.loc)
    controls = (batch.controls[:, :-1] - field.loc[states:]) / field.scale[states:]
    variables = torch.cat([(z[:, :-1] + z[:, 1:]) / 2, controls], -1)[moving]
    # The guess is smooth by steps, and so its change over a short interval is no slope.
    slopes = z.diff(dim=1)[moving] * units.time_scale / batch.dt[moving].clamp(min=units.dt)[:, None]
    field.output.weight[:, : len(field.loc)] = regress(variables, slopes)
