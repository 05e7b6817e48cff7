"""First guesses from the model itself: of hidden states, and of the states in a gap or between two rows."""

from __future__ import annotations

import torch
from torch import Tensor
from torch.nn.functional import pad

from ..seeding import seeded
from . import inputs
from .batch import Batch
from .bound import BoundModel
from .given_start import GivenStart
from .positive import flags
from .rollout import rollout

_FURTHEST = 30.0  # standard deviations; a run beyond this has exploded
_LONG_GAP = 2.0  # time scales, in which a cycle gets about a third of the way round


@torch.no_grad()
def driven_run(bound: BoundModel, batch: Batch, guess: Tensor) -> Tensor:
    """The standardised `guess`, with the states that no channel shows carried by the flow."""
    assert bound.units.sources is not None
    measured, z = flags([s for s in bound.units.sources if s is not None], bound.loc), guess.clone()
    if not bound.starts_anywhere:
        with seeded(0):
            draws, start = bound.standard(bound.first_states([101], batch)), bound.start(batch)
        known = draws.std(0) < 0.1
        unknown = start.gaussian & ~known if isinstance(start, GivenStart) else torch.zeros_like(known)
        z[:, 0] = torch.where(unknown | (measured & ~known), z[:, 0], draws.median(0).values)
    for step in range(0 if measured.all() else batch.steps - 1):
        moved = bound.standard_forecast(z[:, step], batch.span(1).at(step))
        z[:, step + 1] = torch.where(~measured & (moved.abs() < _FURTHEST), moved, z[:, step + 1])
    return z


@torch.no_grad()
def with_inner_states(bound: BoundModel, batch: Batch, z: Tensor) -> Tensor:
    """The standardised path `z` through the data's own rows, on all rows of a divided `batch`.

    From each state the field runs on alone. What it then lacks to the next state is added evenly along the way.
    """
    if batch.coarse is None or batch.division is None:
        return z
    rows, division = torch.arange(len(z), device=z.device)[:, None], batch.division
    first, last = z[rows, division.interval], z[rows, division.interval + 1]
    whole, share = division.intervals(batch.coarse.span(1)), division.end.to(z).unsqueeze(-1)
    lacking = last - bound.standard_forecast(z[:, :-1], batch.coarse.span(1))[rows, division.interval]
    inner = bound.standard_forecast(first, whole.part(0 * share, share)) + share * lacking
    tame = lacking.abs().amax(-1, keepdim=True) < _FURTHEST
    return torch.cat([z[:, :1], torch.where(tame & inner.isfinite(), inner, first.lerp(last, share))], 1)


@torch.no_grad()
def bridged(bound: BoundModel, batch: Batch, z: Tensor) -> Tensor:
    """The standardised path `z`, carried through each long gap by the flow from the last reading before it."""
    sequence, row = batch.mask.any(-1).nonzero().T
    times = pad(batch.dt.cumsum(1), (1, 0))[sequence, row]
    is_long = (sequence.diff() == 0) & (row.diff() > 1) & (times.diff() > _LONG_GAP * bound.units.time_scale)
    if not is_long.any():
        return z
    sequence, first, last = sequence[1:][is_long], row[:-1][is_long], row[1:][is_long]
    steps = first[:, None] + torch.arange(int((last - first).max()) - 1)
    inside = steps + 1 < last[:, None]
    where = sequence[:, None].expand_as(steps), steps.where(inside, first[:, None])
    span = batch.span(1).apply(lambda part: part[where])
    runs = bound.standard(rollout(bound, bound.natural(z[sequence, first]), span, stochastic=False))
    taken = inside & (runs.abs().amax(-1) < _FURTHEST)
    return z.index_put((where[0][taken], where[1][taken] + 1), runs[taken])


def first_guess(bound: BoundModel, batch: Batch, driven: bool = True) -> Tensor:
    """A standardised path from interpolated data. If `driven`, hidden states of known equations follow by the flow."""
    z = inputs.first_guess(bound.units, inputs.features(bound.units, batch), batch.lengths)
    return driven_run(bound, batch, z) if driven and bound.units.sources is not None else z


def guessed_path(bound: BoundModel, batch: Batch) -> Tensor:
    """That guess on all rows of a `batch` that may be divided."""
    return with_inner_states(bound, batch, first_guess(bound, batch.coarse or batch))
