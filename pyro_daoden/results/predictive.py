"""Observations that a model would produce, and where the real ones rank among them."""

from __future__ import annotations

from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np
import torch
import xarray as xr
from pyro import poutine
from torch import Tensor

from ..data.observations import Observations, with_marks, with_values
from ..guides.laplace import smoother_for
from ..model.batch import Batch
from ..model.bound import BoundModel
from ..model.conditions import Conditions
from ..model.rollout import rollout
from ..scores import diverged
from ..seeding import seeded
from .labels import label
from .posterior import Draws, Posterior
from .rollout import report_divergence
from .screening import screened

_ENTRIES = 2_000_000


def in_pieces(draws: Draws) -> Draws:
    """The same draws in groups so small that no temporary of `Draws.each` matters."""
    size = max(1, _ENTRIES // max(draws.z[0].numel(), draws.batch.values.numel()))
    groups = [
        (slice(first, min(first + size, rows.stop)), bound)
        for rows, bound in draws.groups
        for first in range(rows.start, rows.stop, size)
    ]
    return draws._replace(groups=groups)


def observe(bound: BoundModel, z: Tensor, conditions: Conditions) -> Tensor:
    """One draw of the emission at each state; NaN where the state is."""
    lost = z[..., :1].isnan()
    return (
        bound.emit(torch.where(lost, bound.loc, z), conditions).sample().to(z).masked_fill_(lost, torch.nan)
    )


def readings_of(draws: Draws) -> Tensor:
    """One replicate of all rows of the data for each of the `draws`."""
    return draws.each(partial(observe, conditions=draws.batch.conditions))


@torch.no_grad()
def completed(posterior: Posterior, data: Observations) -> Observations:
    """`data` with a posterior draw in place of each censored reading, so that the usual checks hold.

    Leaving those out would keep only the readings whose errors happen to point away from the limit.
    """
    if not data.is_marked or data.censored is None:
        return data
    data = data[:]
    bound, batch = posterior.bound, posterior.model.prepare(data)
    with seeded(0), poutine.block():  # at the central parameters, as the checks' own filter is
        z = smoother_for(posterior.guide).posteriors([bound], batch, 1)[0].sample()
        beyond = bound.emit(z, batch.conditions).beyond().cpu()
    marks = data.marks.numpy()
    values = np.where(marks[..., len(data.names) :] * data.mask.numpy() != 0, beyond, data.values)
    marks[..., len(data.names) :] = 0.0
    return with_marks(with_values(data, values), marks)


def drop_runaways(bound: BoundModel, path: Tensor) -> Tensor:
    """Blank, in place, the draws `(draw, sequence, time, state)` that leave both the data and the rest.

    A draw on its way to infinity ruins a mean long before it overflows. The bound follows the median
    draw, so that growth which all draws share is kept.
    """
    for sequence in path.unbind(1):
        distance = ((sequence - bound.loc).abs() / bound.scale).amax(-1)
        usual = distance.nanmedian(0).values
        lost = diverged(distance.numpy(force=True), usual.numpy(force=True))
        sequence[torch.from_numpy(lost)] = torch.nan
    return path


def run_freely(
    bound: BoundModel, first: Tensor, batch: Batch, stochastic: bool, run: Callable[..., Tensor] = rollout
) -> Tensor:
    """Runs from `first` `(draw, sequence, state)`, at the times and controls of `batch`."""
    path = torch.cat([first.unsqueeze(-2), run(bound, first, batch.span(1), stochastic)], -2)
    # Padding repeats the last state, so that nothing can diverge there.
    last = torch.minimum(torch.arange(batch.steps, device=first.device), batch.lengths[:, None] - 1)
    return path.gather(-2, last.unsqueeze(-1).expand_as(path))


def ranks(replicates: Tensor, values: Tensor) -> Tensor:
    """The probability integral transform: uniform on (0, 1) if `values` are like the `replicates`.

    Ties and the steps between ranks are broken at random. NaN replicates do not count.
    """
    below, tied = (replicates < values).sum(0), (replicates == values).sum(0)
    uniform = torch.rand_like(values).clamp(0.01, 0.99)
    rank = (below + uniform * (tied + 1)) / ((~replicates.isnan()).sum(0) + 1)
    return rank.masked_fill(values.isnan(), torch.nan)


def replicate(posterior: Posterior, data: Any, count: int, free_running: bool) -> xr.DataArray:
    """See `Fit.replicate`."""
    data = screened(posterior, data)
    draws = in_pieces(posterior.sample(data, count))
    if free_running:
        with poutine.block():
            for rows, bound in draws.groups:
                draws.z[rows] = run_freely(bound, draws.z[rows, :, 0], draws.batch, posterior.has_shocks)
        report_divergence(drop_runaways(posterior.bound, draws.z))
    x = readings_of(draws).masked_fill_(~draws.batch.mask, torch.nan)
    return label(x, data, "channel", posterior.model.units.channel_names)
