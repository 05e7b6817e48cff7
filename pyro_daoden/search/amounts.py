"""Find the states of known equations that are amounts which multiply, as the infected are in an epidemic.

Such a state grows from a seed over many decades. An error of a fixed size, however small beside the peak, would drown
the seed. So these states are `positive` by default, which makes all their errors relative.
"""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any

import torch
from pyro import poutine
from torch import Tensor

from ..data import statistics
from ..data.observations import Observations
from ..marginal.first_states import is_determined
from ..model.batch import Batch
from ..model.bound import BoundModel
from ..model.emission import RELATIVE
from ..model.given_start import ByState
from ..model.ode.field import ODE
from ..model.ode.observed import Reader
from ..model.positive import flags
from ..model.priors import substituted
from ..seeding import seeded
from . import sizes, starts

_DRAWS, _POINTS = 16, 64  # of θ, and of the states under each
_DECADES = 9  # to each side of 1, since nothing is known yet of a hidden state's size
_ENTRIES = 10_000
_SEED = 0.05  # of the spread of a state's channel: about what its noise hides


def is_open(options: Mapping[str, Any]) -> bool:
    """Whether these options of `for_data` have equations, and leave the states' form to us.

    A level of process noise that the user gave is in the units of that form.
    """
    noise = options.get("process_noise")
    levels = noise.values() if isinstance(noise, Mapping) else [noise]
    stated = not all(level is None or isinstance(level, str) or level == 0 for level in levels)
    given = type(options.get("field")) is ODE and isinstance(options.get("initial") or {}, Mapping)
    return given and options.get("positive") is None and not stated


def _any_sizes(rows: int, like: Tensor) -> Tensor:
    return 10 ** like.new_empty(rows, len(like)).uniform_(-_DECADES, _DECADES)


def _reads_amounts(bound: BoundModel) -> bool:
    """Whether some readings are counts, log-normal, or logarithms."""
    families = getattr(bound.emission, "families", [])
    formulas = [own for part in bound.emission.modules() if isinstance(part, Reader) for own in part.read()]
    logarithmic = any(step.operation == "log" for formula in formulas for step in formula.steps)
    return logarithmic or any(family in RELATIVE for family in families)


def _first_values(bound: BoundModel, batch: Batch) -> Tensor:
    """A draw `(sequence, state)`. A state that the user left open has any size, or zero if it may have any sign."""
    assert isinstance(bound.initial, ByState)
    drawn, exact = bound.first_states([], batch), bound.start(batch).centre
    values = bound.to_values(exact.where(flags(list(bound.initial.formulas), drawn), drawn))
    return values.where(
        flags(bound.initial.given, values), _any_sizes(len(batch), bound.loc) * _reads_amounts(bound)
    )


def _jacobians(bound: BoundModel, batch: Batch, first: Tensor) -> Tensor:
    """The field's at the `first` values of each sequence, times that sequence's duration."""
    field = bound.field
    assert field is not None
    inputs = batch.controls[:, 0], batch.conditions.time[:, 0, 0]
    with substituted(bound.values):
        slopes = torch.autograd.functional.jacobian(lambda z: field(z, *inputs).sum(0), first)
    return slopes.movedim(1, 0).nan_to_num(0, 0, 0) * batch.dt.sum(1)[:, None, None]


def _stay_positive(bound: BoundModel, batch: Batch, among: Tensor) -> Tensor:
    """Whether each state can fall no lower than zero, while the states `among` are above it."""
    ode = bound.field
    assert isinstance(ode, ODE)
    rows = batch.inside.nonzero()[torch.randint(int(batch.inside.sum()), [_POINTS])].T
    times = batch.conditions.time[..., 0].expand_as(batch.inside)
    inputs = batch.controls[*rows], times[*rows]
    amounts = _any_sizes(_POINTS, bound.loc)
    values = amounts.where(among, amounts * torch.randn_like(amounts).sign())
    edges = values * (1 - torch.eye(len(among)).unsqueeze(1))
    with substituted(bound.values):
        rates = ode(edges, *(own.expand(len(edges), *own.shape) for own in inputs)).diagonal(dim1=0, dim2=2)
        after_jumps = values + ode.jump(values, *inputs)
    return ~((rates < 0) | (after_jumps < 0)).any(0)


def _reads_others(ode: ODE) -> Tensor:
    return torch.tensor(
        [bool(ode.written.keys() & rate.names.keys() - {own}) for own, rate in ode.rates.items()]
    )


def _amounts(each: list[BoundModel], batch: Batch) -> Tensor:
    """Whether each state is one, or is positive already, by these draws of a model."""
    bound = each[0]
    assert isinstance(bound.field, ODE) and isinstance(bound.initial, ByState)
    firsts = torch.stack([_first_values(own, batch) for own in each])
    jacobians = torch.cat([_jacobians(own, batch, first) for own, first in zip(each, firsts)])
    already = flags(bound.units.positive, bound.loc)
    if not (torch.linalg.eigvals(jacobians).real > 1).any():
        return already
    # Only readings of amounts tell the sign of a first state that is left open.
    kept = (firsts >= 0).all((0, 1)) & (flags(bound.initial.given, bound.loc) | _reads_amounts(bound))
    # A state that only its noise can raise may stand for a drift of either sign.
    kept &= _reads_others(bound.field) | (jacobians.diagonal(dim1=1, dim2=2) > 0).any(0)
    for _ in range(len(kept)):  # each state that fails may take others with it
        kept &= torch.stack([_stay_positive(own, batch, kept | already) for own in each]).all(0)
    typical = firsts.flatten(0, 1).median(0).values
    is_seed = (typical > 0) & (typical < _SEED * bound.scale)
    return already | (kept & (is_seed | sizes.are_hidden(bound)))


@torch.no_grad()
def as_positive(bound: BoundModel, data: Observations) -> dict[str, Any]:
    """The option `positive` for a model that `is_open`, unless that would change nothing."""
    assert isinstance(bound.initial, ByState)
    # Without such readings, an open first state may have any sign. And where all runs are exact, no seed shows.
    if not _reads_amounts(bound) and (not bound.initial.given or is_determined(bound)):
        return {}
    bound = bound.double()
    batch, field = bound.model.prepare(statistics.small_sample(data, _ENTRIES)), starts.searched(bound)
    with poutine.block(), seeded(0):
        found = _amounts([field.at(vector) for vector in starts.draws(field, _DRAWS)], batch)
    names = [name for name, own in zip(bound.units.state_names, found) if own]
    return {"positive": names} if len(names) > len(bound.units.positive) else {}
