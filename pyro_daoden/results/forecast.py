"""Forecasts from the end of each sequence, and their scores from rolling origins."""

from __future__ import annotations

from typing import Any

import numpy as np
import pandas as pd
import torch
import xarray as xr
from torch import Tensor

from ..arguments import check_count
from ..data.observations import Observations, cut
from ..data.span import Span
from ..model.given_start import follows_effects
from ..model.initial import InitialState
from ..model.rollout import rollout
from .future import future_times
from .labels import label
from .posterior import PARAMETER_DRAWS, Posterior
from .predictive import drop_runaways, observe
from .rollout import report_divergence
from .simulation import given_controls, span_through

LEVEL = 0.9
ORIGINS = 200
CONTEXT = 500
_SPLINE_ROWS = 16  # a row so far back moves a cubic spline by a billionth
_GROUP_STEPS = 5_000  # a short forecast can afford more values of the parameters, each of which is run apart
_ENTRIES = 20_000_000


def _ahead(posterior: Posterior, data: Observations, future: Span, count: int) -> Tensor:
    """Observations after each of the `future` steps, from all of the fit's models."""
    each = [_under(own, data, future, number) for own, number in posterior.shares(count)]
    return each[0] if len(each) == 1 else torch.cat(each)[torch.randperm(count)]


def _under(posterior: Posterior, data: Observations, future: Span, count: int) -> Tensor:
    """The same from one model.

    Smoothers are Gaussian or amortised, and so at their worst in a trailing gap. The state is therefore
    drawn at the last observation, and the model itself carries it through the gap.
    """
    rows, steps = torch.arange(len(data))[:, None], torch.arange(future.dt.shape[1])
    last = (data.mask.any(-1) * torch.arange(data.shape[1])).amax(1)
    gap = (data.lengths - 1 - last)[:, None]
    within = (last[:, None] + torch.arange(int(gap.max()) + len(steps))).clamp(max=data.shape[1] - 1)
    past = Span.over(torch.cat([data.times, data.times[:, -1:]], 1), data.controls, data.bends)
    span = past.apply(lambda part: part[rows, within])
    for whole, part in zip(span.tensors, future.tensors):
        whole[rows, gap + steps] = part.to(whole)

    context = cut(data, np.arange(len(data)), np.zeros(len(data), int), last.numpy() + 1)
    draws = posterior.sample(context, count, max(PARAMETER_DRAWS, _GROUP_STEPS // within.shape[1]))
    span = span.apply(lambda part: part.to(draws.z))
    draws = draws._replace(z=draws.z[:, rows[:, 0], last])
    if follows_effects(posterior.model.initial):
        # Without a reading, the effects range too widely for a Gaussian to keep a first state on its formula.
        unread, batch = ~draws.batch.mask.any((1, 2))[:, None], draws.batch
        fresh = draws.each(lambda bound, z: bound.first_states([len(z)], batch))
        draws = draws._replace(z=torch.where(unread, fresh, draws.z))
    path = draws.each(lambda bound, z: rollout(bound, z, span, True)[:, rows, gap + steps])
    return draws._replace(z=drop_runaways(posterior.bound, path)).each(observe)


def forecast(
    posterior: Posterior, data: Any, steps: int, count: int, controls: Any, times: Any
) -> xr.DataArray:
    """See `Fit.forecast`."""
    check_count("steps", steps)
    data, units = posterior.model.observations(data), posterior.model.units
    future = future_times(data, steps, times, units.dt)
    # The data's last row begins the first step, and a spline needs some before that.
    recent = (
        torch.arange(len(data))[:, None],
        (data.lengths[:, None] + torch.arange(-_SPLINE_ROWS, 0)).clamp(min=0),
    )
    inputs = torch.cat([data.controls[recent], given_controls(posterior, controls, len(data), steps)], 1)
    span = span_through(
        torch.cat([data.times[recent], torch.from_numpy(future)], 1), inputs, data.interpolation
    )
    x = _ahead(posterior, data, span.apply(lambda part: part[:, -steps:]), count)
    report_divergence(x)
    return label(x, data, "channel", units.channel_names, future)


def _origins(lengths: np.ndarray, horizons: np.ndarray, start: int | None, stride: int | None) -> np.ndarray:
    """`(origin, 2)`: the sequence, and how many of its steps are known."""
    if horizons[-1] >= lengths.max():
        raise ValueError(
            f"A horizon of {horizons[-1]} steps leaves nothing to start from: the longest sequence has "
            f"{lengths.max()}. Use shorter horizons."
        )
    if start is not None and start + horizons[-1] > lengths.max():
        raise ValueError(
            f"start={start} leaves no room for a horizon of {horizons[-1]} in {lengths.max()} steps. "
            f"Use start={lengths.max() - horizons[-1]} or less."
        )
    first = np.minimum(lengths // 2, lengths - horizons[-1]).clip(1) if start is None else start + 0 * lengths
    stop = lengths - horizons[0] + 1
    stride = stride or max(1, int(np.ceil((stop - first).clip(0).sum() / ORIGINS)))
    return np.array([(row, n) for row in range(len(lengths)) for n in range(first[row], stop[row], stride)])


def _scores(x: Tensor, values: Tensor) -> Tensor:
    """Squared error, CRPS, coverage and the diverged share of draws `x`, stacked; NaN without a value."""
    error = (x.double() - values).sort(0).values  # NaN sorts last
    alive = (~x.isnan()).sum(0)
    order = torch.arange(1, len(x) + 1).view(-1, 1, 1, 1)
    # E|X - X'| / 2 from the order statistics, without the bias of a finite ensemble.
    spread = (error * (2 * order - alive - 1)).nansum(0) / (alive * (alive - 1)).clamp(min=1)
    inside = (((error < 0).sum(0) + 0.5) / (alive + 1) - 0.5).abs() <= LEVEL / 2
    losses = torch.stack([error.nanmean(0).square(), error.abs().nanmean(0) - spread])
    shares = torch.stack([(inside & (alive > 0)).double(), 1 - alive.double() / len(x)])
    return torch.cat([losses.masked_fill(alive == 0, torch.inf), shares]).masked_fill(
        values.isnan(), torch.nan
    )


def backtest(
    posterior: Posterior, data: Any, horizons: Any, start: int | None, stride: int | None, count: int
) -> pd.DataFrame:
    """See `Fit.backtest`."""
    listed = list(horizons) if np.ndim(horizons) else [horizons]
    for horizon in listed or [listed]:
        check_count("Each horizon", horizon)
    for name, value in (("start", start), ("stride", stride)):
        check_count(name, 1 if value is None else value)
    check_count("num_samples", count)
    model, data = posterior.model, posterior.model.observations(data)
    ahead, lengths = np.unique(listed), data.lengths.numpy()
    origins = _origins(lengths, ahead, start, stride)
    # The user's own prior describes the true first state, so such a context must begin there.
    memory = CONTEXT if isinstance(model.initial, InitialState) else data.shape[1]
    width = (min(memory, origins[:, 1].max()) + ahead[-1]) * max(model.state_dim, data.shape[2])
    size = max(1, _ENTRIES // (count * width))

    scores, lost = [], []
    for rows, known in (origins[first : first + size].T for first in range(0, len(origins), size)):
        past = cut(data, rows, (known - memory).clip(0), known.clip(max=memory))
        future = cut(data, rows, known - 1, np.minimum(ahead[-1], lengths[rows] - known) + 1)
        x = _ahead(posterior, past, Span.over(future.times, future.controls, future.bends), count).cpu()
        steps = np.minimum(ahead, future.shape[1] - 1)
        values = future.values[:, steps].masked_fill(torch.from_numpy(steps < ahead)[:, None], torch.nan)
        scores.append(_scores(x[:, :, steps - 1], values))
        lost.append(x[:, torch.arange(len(rows)), future.lengths - 2, :1])
    report_divergence(torch.cat(lost, 1).unsqueeze(-2), timed=False)

    each = torch.cat(scores, 1).flatten(2)
    squares, crps, coverage, diverged = each.nanmean(1).numpy()
    columns = {"rmse": np.sqrt(squares), "crps": crps, "coverage": coverage, "diverged": diverged}
    index = pd.MultiIndex.from_product([ahead, model.units.channel_names], names=["horizon", "channel"])
    return pd.DataFrame(columns | {"count": (~each[0].isnan()).sum(0).numpy()}, index=index)
