"""Draws of the observations that follow a record, as the model itself gives them."""

from __future__ import annotations

import math
from collections.abc import Callable
from functools import partial
from operator import itemgetter
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from ...data.observations import Observations, cut
from ...data.span import Span
from ...model.conditions import Conditions
from ...model.given_start import follows_effects
from ...model.rollout import rollout
from ..posterior import PARAMETER_DRAWS, Draws, Posterior
from ..predictive import drop_runaways, observe
from ..what_if import WhatIf

ENTRIES = 40_000_000  # of states that are held at a time
# Steps from Python, for all models and values of the parameters together.
_CHEAP_LOOPS, _MOST_LOOPS, _ROUGH_LOOPS = 5_000, 50_000, 1_000
_FEWEST_PARAMETERS, _ROUGH_PARAMETERS, _ROUGH_LOTS = 10, (4, 20), 3


class Request(NamedTuple):
    """So many `draws` after each of the `wanted` steps, counted from 0.

    `rough` draws share few models and values of the parameters, and see a shorter past.
    `tick` is told the share of the work that was just done. A `what_if` holds from the end of the data on.
    """

    draws: int
    wanted: Tensor
    rough: bool = False
    tick: Callable[[float], object] = lambda _: None
    what_if: WhatIf | None = None


class Future(NamedTuple):
    """The steps after a record, and the `conditions` of the row at the end of each."""

    span: Span
    conditions: Conditions


def _shares(posterior: Posterior, request: Request) -> list[tuple[Posterior, int]]:
    """Each model costs as much for one draw as for many, so rough draws are dealt out in a few large lots."""
    if request.what_if is not None:  # a name means something else in another model
        return [(posterior, request.draws)]
    lots = math.gcd(request.draws, _ROUGH_LOTS) if request.rough else request.draws
    return [(own, count * request.draws // lots) for own, count in posterior.shares(lots)]


def ahead(posterior: Posterior, data: Observations, future: Future, request: Request) -> Tensor:
    """`(draw, sequence, wanted step, channel)` on the way through `future`, from all of the fit's models."""
    each = [
        _under(own, data, future, request._replace(draws=count), count / request.draws)
        for own, count in _shares(posterior, request)
    ]
    return each[0] if len(each) == 1 else torch.cat(each)[torch.randperm(request.draws)]


def _gap(data: Observations, last: Tensor) -> Span:
    """The steps from each sequence's `last` observation to its end, and then steps of no length."""
    steps = torch.arange(int((data.lengths - 1 - last).max()))
    within = (last[:, None] + steps).minimum(data.lengths[:, None] - 1)
    past = Span.over(torch.cat([data.times, data.times[:, -1:]], 1), data.controls, data.bends, data.lengths)
    return past.apply(lambda part: part[torch.arange(len(data))[:, None], within])


def _last_states(posterior: Posterior, data: Observations, last: Tensor, count: int, distinct: int) -> Draws:
    context = cut(data, np.arange(len(data)), np.zeros(len(data), int), last.numpy() + 1)
    draws = posterior.sample(context, count, distinct, last=True)
    draws = draws._replace(z=draws.z[:, :, 0])
    if follows_effects(posterior.model.initial):
        # Without a reading, the effects range too widely for a Gaussian to keep a first state on its formula.
        unread, batch = ~draws.batch.mask.any((1, 2))[:, None], draws.batch
        fresh = draws.each(lambda bound, z: bound.first_states([len(z)], batch))
        draws = draws._replace(z=torch.where(unread, fresh, draws.z))
    return draws


def _distinct(steps: int, rough: bool) -> int:
    """How many values of the parameters a forecast of so many steps can afford. Each takes its own loop over time."""
    if rough:
        return int(np.clip(_ROUGH_LOOPS // steps, *_ROUGH_PARAMETERS))
    usual = int(np.clip(_MOST_LOOPS // steps, _FEWEST_PARAMETERS, PARAMETER_DRAWS))
    return max(usual, _CHEAP_LOOPS // steps)


def _under(
    posterior: Posterior, data: Observations, future: Future, request: Request, share: float
) -> Tensor:
    """The same from one model, which has this `share` of the draws and of the work.

    Smoothers are Gaussian or amortised, and so at their worst in a trailing gap. The state is therefore
    drawn at the last observation, and the model itself carries it through the gap.
    """
    last = (data.mask.any(-1) * torch.arange(data.shape[1])).amax(1)
    gap = (data.lengths - 1 - last)[:, None]
    steps = int(gap.max()) + future.span.dt.shape[1]
    draws = _last_states(
        posterior, data, last, request.draws, math.ceil(share * _distinct(steps, request.rough))
    )

    stochastic = posterior.has_shocks or (
        request.what_if is not None and "process_std" in request.what_if.params
    )

    def carry(draws: Draws, span: Span, wanted: Tensor, run: Callable[..., Tensor]) -> Tensor:
        """The states after the `wanted` steps `(sequence, step)` of `span`. Before step 0 they are those of `draws`."""
        span = span.apply(lambda part: part.to(draws.z))
        kept = draws.z.unsqueeze(2).repeat(1, 1, wanted.shape[1], 1)
        # In stretches, so that steps which nobody wants are never held all at once.
        size = max(1, ENTRIES // draws.z.numel())
        for first in range(0, span.dt.shape[1], size):
            part = span.apply(itemgetter((slice(None), slice(first, first + size))))
            path = drop_runaways(posterior.bound, draws.each(partial(run, span=part, stochastic=stochastic)))
            rows, places = ((wanted >= first) & (wanted < first + size)).nonzero().T
            kept[:, rows, places] = path[:, rows, wanted[rows, places] - first]
            draws = draws._replace(z=path[:, :, -1].clone())
            request.tick(share * path.shape[2] / steps)
        return kept

    draws = draws._replace(z=carry(draws, _gap(data, last), gap - 1, rollout)[:, :, 0])
    if request.what_if is not None:
        draws = _changed(draws, request.what_if)
    run = rollout if request.what_if is None else request.what_if.rollout
    draws = draws._replace(z=carry(draws, future.span, request.wanted.expand(len(data), -1), run))
    conditions = future.conditions.apply(lambda part: part[:, request.wanted].to(draws.z))
    return draws.each(partial(observe, conditions=conditions))


@torch.no_grad()
def _changed(draws: Draws, what_if: WhatIf) -> Draws:
    models, states = zip(*(what_if.apply(bound, draws.z[rows]) for rows, bound in draws.groups))
    groups = [(rows, bound) for (rows, _), bound in zip(draws.groups, models)]
    return draws._replace(z=torch.cat(states), groups=groups)
