"""Posterior draws of the trajectories that go with draws of a refined θ."""

from __future__ import annotations

import torch
from torch import Tensor

from ..marginal import likelihood_for
from ..model.parameters import Parameters
from ..smoothing.linear import Linearised

_ENTRIES = 1_000_000
_MOST_SECONDS = 10.0  # by the likelihood's own estimate


def around_mode(system: Linearised, vectors: Tensor | None, out: Tensor, in_noise: bool) -> None:
    """Fill `out` with Gaussian draws, each shifted by the trajectory's linear response to its field.

    If the field's error is all that is `in_noise`, those shifts stand for the process noise.
    """
    mode, field = system.z + system.delta, Parameters(system.bound)
    slopes = None if vectors is None else system.shifts(field)
    for draws in torch.arange(len(out)).split(max(1, _ENTRIES // mode.numel())):
        shifts = None
        if vectors is not None and slopes is not None:
            changes = (vectors[draws, : len(field)] - field.vector).T
            shifts = slopes.combined(changes)
        z = system.batch.at_readings(mode + system.deviations(len(draws), shifts, shocks=not in_noise))
        out[draws[0] : draws[-1] + 1] = system.bound.natural(z)


def under_each(
    system: Linearised, parameters: Parameters, vectors: Tensor, out: Tensor, share: float
) -> None:
    """Replace them by draws of the smoother under each θ, which skewed or per-sequence parameters need.

    The linear ones stay where that smoother is lost, or too costly for this `share` of the data.
    """
    likelihood = likelihood_for(parameters, system.batch, system.z + system.delta)
    if likelihood.seconds(len(vectors)) < share * _MOST_SECONDS:
        paths, found = likelihood.paths(vectors)
        out[found] = system.batch.at_readings(paths)[found].to(out)
