"""Free runs of a fitted model: whether they stay where the data do, and how well they forecast."""

from __future__ import annotations

import numpy as np

from ..data.span import SLACK
from ..inference.refinement.free_runs import Course
from ..kernels import LANES, intervals
from ..scores import crps
from .library import Library
from .linear import ACCURATE_STEPS
from .record import Record
from .refit import Fitted

_HORIZONS = 1, 4, 16, 64  # in time scales of the data, as far as the record has room
_SHORTEST = 8  # steps; the smoothed state that a forecast starts from has seen the next few readings
_ORIGINS, _FEWEST_ORIGINS = 400, 6
_LOST = 10.0  # standard deviations: the error of a run that diverged
_ROUNDS = 8  # of as many runs as there are lanes
_CLEARLY = 2.0  # standard errors of a difference


class Runner:
    """Runs `fitted` in all lanes at once. If `uncertain`, each lane has its own draw of θ."""

    def __init__(self, fitted: Fitted, random: np.random.Generator, uncertain: bool = True) -> None:
        record, self.z = fitted.library.record, fitted.z
        process, law = fitted.noise.law()
        white = random.standard_normal((LANES, len(fitted.theta)))
        self.field = fitted.library.layout(fitted.choice, law=law).at(fitted.draws(white * uncertain))
        dt = record.dt
        self.std = np.sqrt(dt[:, None] * process)
        # A run meets its fast stretches at other times than the data did.
        pace = np.quantile(fitted.counts[dt > 0] / dt[dt > 0], 0.99)
        counts = np.maximum(fitted.counts, np.ceil(pace * dt - SLACK).clip(max=ACCURATE_STEPS))
        curves = record.curves(fitted.noise.kind.interpolation)
        self.integration = self.field.over(intervals(dt[:, None], counts[:, None], curves[:, None]))

    def run(self, firsts: np.ndarray, rows: np.ndarray, white: np.ndarray) -> np.ndarray:
        """`(lane, step, state)`, from the path at the times `firsts` through the intervals `rows` `(step, lane)`.

        `white` `(step, state, lane)` are standard normal draws.
        """
        steps = self.integration.intervals
        integration = self.integration._replace(
            intervals=steps._replace(table=steps.table.take(rows.ravel(), 0))
        )
        shocks = self.std.take(rows, 0)
        shocks *= white.swapaxes(1, 2)
        return self.field.carry(integration, self.z[firsts], shocks).swapaxes(0, 1)


class Stability:
    """The test of `free_runs`, for the models of one `library`."""

    def __init__(self, library: Library, random: np.random.Generator) -> None:
        self.course, self.random = Course(library.path, library.record.lengths), random
        self.firsts, self.rows = self.course.plan(LANES)
        self.white = random.standard_normal((len(self.rows), library.path.shape[1], LANES))

    def share_kept(self, fitted: Fitted) -> float:
        """Of its runs."""
        # Without process noise a transient can hang on its first state, which is not drawn along with θ.
        runner = Runner(fitted, self.random, fitted.noise.kind.stochastic or self.course.settled > 0)
        return self.course.share_kept(runner.run(self.firsts, self.rows, self.white))


def careful_share(fitted: Fitted, seed: int) -> float:
    """The share of free runs that stay, from enough of them to tell models apart that both lose a few."""
    random = np.random.default_rng(seed)
    return float(np.mean([Stability(fitted.library, random).share_kept(fitted) for _ in range(_ROUNDS)]))


def _origins(record: Record, horizon: int) -> np.ndarray:
    """Times from which forecasts do not overlap."""
    spans = zip(record.starts, record.starts + record.lengths - horizon)
    origins = np.concatenate([np.arange(start, stop, horizon) for start, stop in spans])
    return origins[:: 1 + len(origins) // _ORIGINS]


def forecast_losses(fitted: Fitted, seed: int) -> list[np.ndarray]:
    """By horizon and origin: the CRPS in standard deviations, over the later half of the forecast."""
    record, random = fitted.library.record, np.random.default_rng(seed)
    runner, noise = Runner(fitted, random), np.sqrt(fitted.noise.variances(fitted.z)[1])

    def errors_from(origin: int, horizon: int) -> np.ndarray:
        rows = origin + 1 + np.arange(horizon)
        later = rows[horizon // 2 :]
        white = random.standard_normal((horizon, fitted.z.shape[1], LANES))
        runs = runner.run(np.full(LANES, origin), rows[:, None].repeat(LANES, 1), white)
        runs = runs[:, -len(later) :, : record.values.shape[1]]
        readings = runs + noise[later] * random.standard_normal(runs.shape)
        errors = ((readings - record.values[later]) / record.scales.scale)[:, record.seen[later]]
        return np.nan_to_num(errors, nan=_LOST).clip(-_LOST, _LOST)

    longest, losses = len(record) // (_FEWEST_ORIGINS + 1), []
    unit = max(_SHORTEST, round(record.scales.time / record.data.dt))
    for horizon in np.unique(np.clip(np.multiply(_HORIZONS, unit), 1, max(1, longest))):
        each = (errors_from(origin, horizon) for origin in _origins(record, horizon))
        losses.append(np.array([crps(errors).mean() for errors in each if errors.size]))
    return losses


def compare(losses: list[np.ndarray], others: list[np.ndarray]) -> int:
    """1 if the `others` are clearly lower, and -1 if clearly higher. Else 0. Each horizon counts alike."""
    # Logarithms, so that a few hard origins do not drown the rest.
    excess = [np.log(own / other) for own, other in zip(losses, others) if len(own) >= _FEWEST_ORIGINS]
    total, variance = sum(own.mean() for own in excess), sum(own.var(ddof=1) / len(own) for own in excess)
    return _clear_sign(total, variance)


def compare_shares(kept: float, other: float) -> int:
    """Likewise, 1 if the `other` `careful_share` is clearly higher."""
    pooled = (kept + other) / 2
    return _clear_sign(other - kept, 2 * pooled * (1 - pooled) / (_ROUNDS * LANES))


def _clear_sign(difference: float, variance: float) -> int:
    return int(np.sign(difference)) if difference**2 > _CLEARLY**2 * variance else 0
