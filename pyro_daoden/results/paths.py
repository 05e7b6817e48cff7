"""Posterior draws of the trajectories that go with draws of a refined θ."""

from __future__ import annotations

import torch
from torch import Tensor
from torch.nn.functional import one_hot

from ..marginal import likelihood_for
from ..model.parameters import Parameters
from ..smoothing.linear import Linearised
from ..smoothing.modes import mode
from ..smoothing.steps import Shifts

_ENTRIES = 1_000_000
_MOST_SECONDS = 10.0  # by the likelihood's own estimate


def _columns(system: Linearised, vectors: Tensor) -> tuple[Shifts, Tensor]:
    """As few shifts as span those of all `vectors`, and each one's weights."""
    field = Parameters(system.bound)
    changes = (vectors[:, : len(field)] - field.vector).T
    if not len(field):
        return system.shifts(field), changes
    distinct, which = changes.unique_consecutive(dim=1, return_inverse=True)
    if distinct.shape[1] >= len(field):
        return system.shifts(field), changes
    return system.shifts(field, distinct), one_hot(which).T.to(changes)


def _loosened(system: Linearised, vectors: Tensor) -> Linearised:
    """Smoothed again with a process noise that covers the field's error along this very path.

    That error keeps its sign for about one time scale, and so adds up like a white noise of so many times its variance.
    """
    shifts, weights = _columns(system, vectors)
    steps = shifts.states[:, 1:]
    variance = ((steps @ (weights @ weights.T)) * steps).sum(-1).nan_to_num(0, 0, 0) / len(vectors)
    dt = system.batch.dt.unsqueeze(-1)
    lasting = torch.where(dt > 0, system.bound.units.time_scale / dt, 0.0).clamp(min=1)
    return mode(system.bound, system.batch, system.z + system.delta, least_noise=(lasting * variance).sqrt())


def around_mode(system: Linearised, vectors: Tensor | None, out: Tensor, in_noise: bool, new: bool) -> None:
    """Fill `out` with Gaussian draws, each shifted by the trajectory's linear response to its field.

    If the field's error is all that is `in_noise`, those shifts stand for the process noise. On `new` data the
    path may then give way to that error. The field has been fitted to the others, which so have no more to say of it.
    """
    if in_noise and new and vectors is not None:
        system = _loosened(system, vectors)
    centre = system.z + system.delta
    columns = None if vectors is None else _columns(system, vectors)
    for draws in torch.arange(len(out)).split(max(1, _ENTRIES // centre.numel())):
        shifts = None if columns is None else columns[0].combined(columns[1][:, draws])
        z = system.batch.at_readings(centre + system.deviations(len(draws), shifts, shocks=not in_noise))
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
