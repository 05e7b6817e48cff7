"""The model as the search climbs on it: under loose dynamics, or as the user stated it."""

from __future__ import annotations

import math
from dataclasses import replace

import numpy as np
from torch import Tensor

from ..model import stepping
from ..model.batch import Batch
from ..model.bound import BoundModel
from ..model.given_start import ByState
from ..model.initial import InitialState
from ..model.parameters import OBS_NOISE, PROCESS_NOISE, Parameters, noise_entries
from ..model.solver import Solver
from .climbing import Climber
from .sizes import OPEN_WIDTH
from .starts import Anchors, searched

_SUITED = 0.75  # the share of the draws
_STIFF_STEPS = 2  # of the implicit method in an interval, to begin with


def plain_copy(bound: BoundModel) -> BoundModel:
    """A float64 copy with independent noises, in which an open first state may lie anywhere."""
    bound = bound.double().stepwise()
    for part in bound.correlated:
        part.let_correlate(False)
    if isinstance(bound.initial, ByState):
        bound.initial.width = OPEN_WIDTH
    elif bound.starts_anywhere:
        loc, scale, positive = bound.loc, bound.scale, bound.units.positive
        wide = InitialState(len(loc), floor=OPEN_WIDTH, loc=loc, scale=scale, positive=positive)
        bound.model.initial = wide.requires_grad_(False)
    return replace(bound, initial=bound.model.part("initial"))


def stiff_steps(bound: BoundModel, batch: Batch, path: Tensor) -> Solver:
    """Few of the implicit method, under which no decay is too fast."""
    for_time = stepping.steps_for_time(bound, batch.span(1), bound.standard(path)[:, :-1])
    steps = stepping.covering(batch.dt, np.maximum(for_time, _STIFF_STEPS), implicit=True)
    assert steps is not None
    return steps


def typical_steps(each: list[BoundModel], batch: Batch, path: Tensor) -> Solver:
    """Those that suit most of these draws along `path`: RK4's, unless implicit ones cost less."""
    bound = each[0]
    span, z = batch.span(1), bound.standard(path)[:, :-1]
    stable = np.quantile(
        [stepping.needed_steps(own, span, z, stepping.SAFE_REACH) for own in each], _SUITED, 0
    )
    for_time = stepping.steps_for_time(bound, span, z)
    as_built = stepping.steps_as_built(bound, batch.dt)
    explicit = stepping.covering(batch.dt, np.max([stable, for_time, as_built], 0))
    return min(
        filter(None, [explicit, stiff_steps(bound, batch, path)]), key=lambda steps: steps.cost(batch.dt)
    )


def _with_noise(bound: BoundModel, level: float) -> BoundModel:
    """A copy whose free process noise has this `level`, in standard deviations over one time scale."""
    bound = bound.double()
    assert bound.noise is not None
    bound.noise.scale[bound.noise.free] = bound.scale[bound.noise.free]
    bound.noise.log_level.fill_(math.log(level * math.sqrt(bound.noise.dt / bound.units.time_scale)))
    return bound


def loosened(bound: BoundModel, anchors: Anchors, batch: Batch, path: Tensor, level: float) -> Climber:
    """On the field alone, under a process noise of this `level`."""
    bound = _with_noise(bound, level)
    assert bound.noise is not None
    bound.noise.deterministic = False
    return Climber(searched(bound), anchors, batch, path)


def as_it_is(
    bound: BoundModel, solver: Solver, anchors: Anchors, batch: Batch, path: Tensor, level: float
) -> Climber:
    """On the field and both noises, as far as the user has left those open. The process noise starts at `level`."""
    bound = _with_noise(bound, level)
    bound.transition.solver = solver
    field = searched(bound)
    levels = [entry for entry in noise_entries(bound) if entry.role in (PROCESS_NOISE, OBS_NOISE)]
    parameters = Parameters(bound, [*field.entries, *levels])
    anchors = anchors.with_levels(parameters.vector[len(field) :])
    # Integrated under their wide prior, the first states would reward a field for forgetting them. Effects must be.
    return Climber(parameters, anchors, batch, path, given_first=not bound.units.still)
