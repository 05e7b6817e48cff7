"""Checks on forecasts from rolling origins: do their intervals hold, and do they beat the baselines?

Forecasts that overlap share their errors. So chance is judged as if there were only as many as do not overlap.
"""

from __future__ import annotations

import math
from collections.abc import Iterator

import numpy as np
import pandas as pd
import torch
from scipy import special

from ...data.observations import Observations
from ...scores import FEWEST
from ..forecasts import backtest
from ..forecasts.trial import Trial
from ..forecasts.widening import LEVEL
from ..posterior import Posterior
from ..predictive import ranks
from .findings import COVERAGE, SKILL, Finding

LEAST_COVERAGE, MOST_COVERAGE = 0.75, 0.97
_NEGLIGIBLE = 0.01  # of a channel's standard deviation
_WORSE = 1.25  # times the best baseline's error


def negligible(data: Observations) -> np.ndarray:
    """By channel, an error too small to matter."""
    return _NEGLIGIBLE * pd.DataFrame(data.values.flatten(0, 1).numpy()).std().to_numpy()


def _apart(places: np.ndarray, horizon: int) -> int:
    """How many forecasts from these origins, which are in order, do not overlap."""
    count, free = 0, (-1, 0)
    for sequence, known in places.tolist():
        if (sequence, known) >= free:
            count, free = count + 1, (sequence, known + horizon)
    return count


def _chance_of_coverage(share: float, scores: np.ndarray, count: int) -> float:
    """By the share inside, or by the size of the normal `scores`, which tells more where there are few."""
    inside, squares = share * count, count * float(np.mean(scores**2))
    if share < LEVEL:
        tails = special.betainc(count - inside, inside + 1, 1 - LEVEL), special.chdtrc(count, squares)
    else:
        tails = special.betainc(inside, count - inside + 1, LEVEL), special.chdtr(count, squares)
    return min(1.0, 4 * min(tails))  # two statistics, of two sides each


def _chance_of_losing(excess: np.ndarray, count: int) -> float:
    """That squared errors exceed a baseline's by so much (Diebold and Mariano, 1995)."""
    if not np.isfinite(excess).all():
        return 0.0
    if count < 2 or excess.std() == 0:
        return 1.0
    return float(special.stdtr(count - 1, -excess.mean() / excess.std(ddof=1) * math.sqrt(count)))


def check(posterior: Posterior, trial: Trial) -> tuple[list[Finding], pd.DataFrame]:
    """The findings, and the table of a backtest."""
    draws, values, _ = trial.rolled
    own = backtest.scores(draws, values)
    plain = backtest.baseline_forecasts(posterior, trial.data, trial.places, trial.horizons)
    squares = (torch.from_numpy(plain) - values).square()
    normal = special.ndtri(ranks(draws.double(), values.double()).numpy())
    least = negligible(trial.data)

    def findings(step: int, channel: int) -> Iterator[Finding]:
        seen, horizon = ~values[:, step, channel].isnan().numpy(), int(trial.horizons[step])
        if seen.sum() < FEWEST:
            return
        errors, _, inside, _ = own[:, seen, step, channel].numpy()
        count = _apart(trial.places[seen], horizon)
        p = _chance_of_coverage(inside.mean(), normal[seen, step, channel], count)
        yield Finding(COVERAGE, channel, inside.mean(), LEAST_COVERAGE, MOST_COVERAGE, p, horizon)
        best = min(squares[:, seen, step, channel].numpy(), key=np.mean)
        if best.mean() > 0 and errors.mean() > least[channel] ** 2:
            ratio, p = math.sqrt(errors.mean() / best.mean()), _chance_of_losing(errors - best, count)
            yield Finding(SKILL, channel, ratio, 0.0, _WORSE, p, horizon)

    found = [finding for place in np.ndindex(*values.shape[1:]) for finding in findings(*place)]
    return found, backtest.table(own, squares, trial.horizons, posterior.model.units.channel_names)
