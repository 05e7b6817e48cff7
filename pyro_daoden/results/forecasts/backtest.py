"""The scores of forecasts from rolling origins, beside those of the baselines."""

from __future__ import annotations

from typing import Any

import numpy as np
import pandas as pd
import torch
from torch import Tensor
from tqdm.auto import tqdm

from ...arguments import check_count
from ...data.observations import Observations, view
from ...scores import crps
from ..posterior import Posterior
from ..rollout import report_divergence
from ..screening import screened
from . import baselines
from .ahead import Request
from .misfit import misfit_of
from .rolling import origins, rolling
from .widening import FEWEST_DRAWS, LEVEL

_SAME_STEP = 0.05  # relative; an autoregression knows only the step that it was learned at
_PATIENCE = 2.0  # seconds, before a progress bar appears


def scores(x: Tensor, values: Tensor) -> Tensor:
    """Squared error, CRPS, coverage and the diverged share of draws `x`, stacked; NaN without a value."""
    error = x.double() - values
    alive = (~x.isnan()).sum(0)
    # A count that ties with many draws lies in their middle.
    below = (error < 0).sum(0) + (error == 0).sum(0) / 2
    inside = ((below + 0.5) / (alive + 1) - 0.5).abs() <= LEVEL / 2
    losses = torch.stack([error.nanmean(0).square(), torch.from_numpy(crps(error.cpu().numpy())).to(error)])
    shares = torch.stack([(inside & (alive > 0)).double(), 1 - alive.double() / len(x)])
    return torch.cat([losses.masked_fill(alive == 0, torch.inf), shares]).masked_fill(
        values.isnan(), torch.nan
    )


def baseline_forecasts(
    posterior: Posterior, data: Observations, places: np.ndarray, horizons: np.ndarray
) -> np.ndarray:
    """They learn from the fit's training data. Without those, they take what precedes each sequence's first origin."""
    known = posterior.data
    if known is None or abs(known.dt / data.dt - 1) > _SAME_STEP:
        rows, firsts = np.unique(places[:, 0], return_index=True)
        known = view(data, rows, lengths=places[firsts, 1])
    return baselines.Baselines(known).forecasts(data, places, horizons)


def table(own: Tensor, plain: Tensor, horizons: np.ndarray, names: list[str]) -> pd.DataFrame:
    """From the fit's `scores` and the baselines' squared errors, both `(kind, origin, horizon, channel)`."""
    squares, crps, coverage, diverged = own.flatten(2).nanmean(1).numpy()
    columns = {"rmse": np.sqrt(squares), "crps": crps, "coverage": coverage, "diverged": diverged}
    columns["count"] = (~own[0].isnan()).sum(0).flatten().numpy()
    for name, errors in zip(baselines.NAMES, plain.flatten(2)):
        columns[f"rmse_{name}"] = errors.nanmean(0).sqrt().numpy()
    return pd.DataFrame(columns, pd.MultiIndex.from_product([horizons, names], names=["horizon", "channel"]))


def backtest(
    posterior: Posterior,
    data: Any,
    horizons: Any,
    start: int | None,
    stride: int | None,
    count: int,
    widen: bool,
    progress: bool,
) -> pd.DataFrame:
    """See `Fit.backtest`."""
    listed = horizons if isinstance(horizons, range) else list(horizons) if np.ndim(horizons) else [horizons]
    data = screened(posterior, data)
    listed = list(listed[: data.shape[1]] if isinstance(listed, range) else listed)  # more cannot have room
    for horizon in listed or [listed]:
        check_count("Each horizon", horizon)
    for name, value in (("start", start), ("stride", stride)):
        check_count(name, 1 if value is None else value)
    check_count("num_samples", count)
    ahead = np.unique(listed)
    places = origins(data.lengths.numpy(), ahead, start, stride)
    widening = misfit_of(posterior).widening if widen else None
    drawn = max(count, FEWEST_DRAWS) if widening else count

    own, values, lost = [], [], []
    shape = "{l_bar}{bar}| {elapsed}<{remaining}"
    with tqdm(desc="backtest", total=1.0, bar_format=shape, delay=_PATIENCE, disable=not progress) as bar:
        request = Request(
            drawn, torch.from_numpy(ahead - 1), tick=lambda done: bar.update(min(done, 1 - bar.n))
        )
        for part in rolling(posterior, data, places, request):
            x = widening(part.draws, part.elapsed) if widening else part.draws
            own.append(scores(x, part.values))
            values.append(part.values)
            lost.append(x[:, :, -1:, :1])
    report_divergence(torch.cat(lost, 1), timed=False)
    plain = torch.from_numpy(baseline_forecasts(posterior, data, places, ahead)) - torch.cat(values)
    return table(torch.cat(own, 1), plain.square(), ahead, posterior.model.units.channel_names)
