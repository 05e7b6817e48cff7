"""The search from end to end: on which data it runs, when it ends, and what it reports."""

from __future__ import annotations

import warnings
from typing import NamedTuple

import numpy as np
import torch
from pyro import poutine
from torch import Tensor

from ..callers import user_level
from ..data.observations import Observations
from ..kernels import WILD
from ..marginal.first_states import is_determined
from ..model import stepping
from ..model.batch import Batch
from ..model.bound import BoundModel, is_dtype_mismatch
from ..model.families import describe
from ..model.parameters import Parameters
from ..model.positive import flags
from ..model.scaling import Path
from ..model.solver import Solver
from ..seeding import seeded
from . import sizes, stages, starts
from .waves import KINDS, LEVELS, LOOSE, TIGHT, Waves

_MOST_STEPS, _MOST_SEQUENCES, _FEW_STEPS = 300, 3, 60
_UNSEEN = 0.01  # the share of all starts that may lead elsewhere
#: By the likelihood's own estimate, so that no result depends on the clock: for a thorough search, and at the most.
_ENOUGH_SECONDS, _MOST_SECONDS = 15.0, 60.0
UNCONFIRMED = (
    "Only one start of the search reached its best optimum, so there may be a better one, and the error bars "
    "describe this one alone. Narrow the priors to each parameter's rough size."
)
_NOTHING_FOUND = (
    "The field overflowed, or lost the data, from every start of the search. Training begins at the priors' medians, "
    "and may end far from the best fit. Check the priors and the first states against the data's units."
)


class Found(NamedTuple):
    """The `path` and the field's values by path at the best few modes, and the steps that the best one needs.

    The best is `confirmed` if more than one start has reached it.
    """

    path: Path
    steps: Solver
    starts: list[dict[str, Tensor]]
    confirmed: bool


def _part(data: Observations) -> Observations:
    count = min(len(data), max(_MOST_SEQUENCES, _FEW_STEPS // data.shape[1]))
    return data[np.linspace(0, len(data) - 1, count).round().astype(int), : _MOST_STEPS // count]


def _send_enough(waves: Waves) -> None:
    """Each kind of wave gets a share of the work that grows with its gains."""
    for kind in (TIGHT, LOOSE) if is_determined(waves.bound) else (LOOSE, TIGHT):
        waves.send(kind)
    last_gain = 0.0
    while len(waves.field):
        seconds, gains = sum(waves.seconds), sum(waves.gains)
        thorough = waves.unseen < _UNSEEN or (seconds > _ENOUGH_SECONDS and all(waves.seconds))
        settled = waves.optima is None or (waves.confirmed and seconds > 2 * last_gain)
        if (thorough and settled) or seconds > _MOST_SECONDS:
            return
        waves.send(min(KINDS, key=lambda kind: waves.seconds[kind] / (1 + waves.gains[kind])))
        if sum(waves.gains) > gains:
            last_gain = sum(waves.seconds)


def path_of(bound: BoundModel, batch: Batch, z: Tensor) -> Path:
    """The states `z` of `batch`, as they give a model its units."""
    later = sizes.later_rows(batch)
    readings = describe(bound.emit(z, batch.conditions.uncensored())).typical
    return Path(z[later][:, : bound.units.shown], readings[later])


def loosely_fitted(bound: BoundModel, batch: Batch) -> tuple[Parameters, Tensor, Solver] | None:
    """The field of a `plain_copy` that may be wrong, its path, and steps that suit it. None if every start fails.

    The dynamics are not tightened, which would draw the path away from the data.
    """
    waves = Waves(bound, batch, LEVELS[:2])
    for kind in (LOOSE, TIGHT):
        waves.send(kind)
    if (optima := waves.optima) is None:
        return None
    return waves.field.moved_to(optima.vectors[0, : len(waves.field)]), optima.paths[0], waves.steps


def _search(bound: BoundModel, data: Observations) -> Found | None:
    batch, first_steps = bound.model.prepare(_part(data)), bound.solver
    if not (batch.dt > 0).any():
        return None
    waves = Waves(bound, batch)
    _send_enough(waves)
    waves.finish()
    if waves.optima is None:
        warnings.warn(_NOTHING_FOUND, stacklevel=user_level())
        return None
    # Where even the best is in doubt, its neighbours are no modes but ends of unfinished climbs.
    field, rivals = waves.field, waves.rivals().best(None if waves.confirmed else 1)
    vectors = rivals.vectors[:, : len(field)]
    by_path = [{entry.path: entry.transform(free) for entry, free in field.pieces(own)} for own in vectors]
    best = field.at(vectors[0])
    best.transition.solver = first_steps
    steps = stepping.first_steps(best, batch, best.standard(rivals.paths[0]))
    # The units must have room for the states of every rival.
    each = [path_of(field.at(vector), batch, z) for vector, z in zip(vectors, rivals.paths)]
    # A first state may be far larger than all later ones.
    firsts = rivals.paths[:, :, 0].abs().amax((0, 1)).masked_fill(flags(bound.units.positive, bound.loc), 0.0)
    least_scale = waves.least_scale.maximum(firsts / WILD)
    path = Path(torch.cat([own.z for own in each]), torch.cat([own.readings for own in each]), least_scale)
    return Found(path, steps, by_path, waves.confirmed or not len(field))


@torch.no_grad()
def search(bound: BoundModel, data: Observations) -> Found | None:
    """What the search finds for a model at one draw of its priors. None if the model is not one for it."""
    if bound.field is None or not starts.suits(bound):
        return None
    with poutine.block(), seeded(0):
        try:
            return _search(stages.plain_copy(bound), data)
        except NotImplementedError:
            return None  # an emission without a centre
        except RuntimeError as error:
            if not is_dtype_mismatch(error):
                raise
            return None  # refinement says that the model cannot run in float64
