"""The units of hidden states, which no channel gives: first from the flows of some draws, and then from a path.

They are changed in place, in a `stages.plain_copy` of the model.
"""

from __future__ import annotations

import torch
from torch import Tensor

from ..model.batch import Batch
from ..model.bound import BoundModel
from ..model.given_start import ByState
from ..model.positive import flags
from ..model.runs import first_guess

OPEN_WIDTH = 10.0  # standard deviations, of a first state that the user left open
_LOG_SCALES = 0.3, 2.0  # the least and the largest, for a positive state
_LEAST_SPREAD = 0.1  # of a state's size; one that hardly moves still needs room
_FIRST_DRAWS = 101


def are_hidden(bound: BoundModel) -> Tensor:
    """Whether the channels give no guess of each state. Effects have their units already."""
    units = bound.units
    shown = torch.ones_like(bound.loc, dtype=torch.bool) if units.lift is None else units.lift.any(1)
    shown[len(shown) - units.delayed :] = False
    shown[units.shown :] = True
    return ~shown


def later_rows(batch: Batch) -> Tensor:
    """All but the first, since a start at nearly zero is no typical logarithm."""
    return batch.inside & (torch.arange(batch.steps) > 0)


def first_path(bound: BoundModel, batch: Batch) -> Tensor:
    """Measured states follow their channels. Hidden ones stay where their prior begins, unless that is open."""
    path = bound.natural(first_guess(bound, batch, driven=False))
    if bound.starts_anywhere:
        return path
    first = bound.first_states([_FIRST_DRAWS], batch).median(0).values
    given = flags(bound.initial.given if isinstance(bound.initial, ByState) else range(len(bound.loc)), first)
    # A positive state that starts at nearly zero does not stay there.
    empty = flags(bound.units.positive, first) & (bound.standard(first) < -OPEN_WIDTH)
    path = torch.where((are_hidden(bound) & given & ~empty)[:, None], first[:, None], path)
    path[:, 0] = torch.where(given, first, path[:, 0])
    return path


def _take(bound: BoundModel, states: Tensor, loc: Tensor, scale: Tensor) -> None:
    has_units = isinstance(bound.initial, ByState) or bound.starts_anywhere
    for part in (bound.units, *[bound.initial] * has_units):
        part.loc[states] = loc[states]
        part.scale[states] = scale[states]


def take_from_flows(each: list[BoundModel], batch: Batch, path: Tensor) -> Tensor:
    """As far as these draws of one model typically carry each state from `path` in one time scale.

    Returns whether each state is idle: hidden, and moved by nothing but its noise.
    """
    bound, moving = each[0], batch.dt > 0
    hidden = are_hidden(bound) & ~flags(bound.units.positive, bound.loc)
    unknown = hidden.clone()
    while unknown.any():  # each may drive the next
        z = path[:, :-1] + bound.scale * (hidden & ~unknown)
        moves = torch.stack([own.forecast(z, batch.span(1)) - z for own in each])
        rates = (moves[:, moving] / batch.dt[moving, None]).square().mean(1).sqrt()
        size = (rates.nanmedian(0).values * bound.units.time_scale).nan_to_num(0, 0, 0)
        found = unknown & (size > 0)
        if not found.any():
            break
        _take(bound, found, path.mean((0, 1)), size)
        unknown &= ~found
    return unknown


def take_from_path(bound: BoundModel, batch: Batch, path: Tensor, least: Tensor) -> None:
    """Its means and spreads, of which the latter are at `least` so large."""
    z = path[later_rows(batch)]
    mean, spread = z.mean(0), z.std(0, correction=0)
    size = spread.maximum(_LEAST_SPREAD * mean.abs()).maximum(least)
    size = torch.where(flags(bound.units.positive, z), spread.clamp(*_LOG_SCALES), size)
    _take(bound, are_hidden(bound) & size.isfinite() & (size > 0), mean, size)
