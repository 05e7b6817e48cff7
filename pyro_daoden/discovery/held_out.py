"""How well a model simulates stretches of the record that its parameters were not fitted to."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from ..kernels import LANES
from .noise import Noise
from .record import Record
from .refit import Fitted, refit
from .runs import Runner

_STRETCHES = 4
_HORIZONS = 1, 4, 16, 64  # in time scales of the data, as far as a stretch has room
_SHORTEST = 8  # steps; the smoothed state that a run starts from has seen the next few readings
_ORIGINS = 100  # of one horizon in one stretch, at the most
_LOST = 10.0  # standard deviations: the error of a run that diverged


def with_true_noise(fitted: Fitted) -> Fitted:
    """With the path and the noise that its field has under no tolerance. θ and its error stay."""
    kind = fitted.noise.kind
    if not kind.tolerance:
        return fitted
    noise = fitted.noise.loosened(kind.tolerance).of_kind(kind._replace(tolerance=0.0))
    exact = refit(fitted.choice, fitted.theta, fitted.z, noise, free=slice(0))
    return fitted if exact is None else replace(exact, theta=fitted.theta, root=fitted.root)


def theta_without(fitted: Fitted, stretch: np.ndarray) -> np.ndarray:
    """θ with the coefficients that the rows outside this `stretch` give. It is NaN if those cannot be fitted.

    The constants inside the terms stay, since a limit that only this stretch reaches would go anywhere.
    """
    rows, known = np.delete(np.arange(len(fitted.z)), stretch), fitted.noise
    noise = Noise(
        fitted.library.on(rows), known.kind, known.levels, known.exponents, correlation=known.correlation
    )
    found = refit(fitted.choice, fitted.theta, fitted.z[rows], noise, free=slice(len(fitted.choice)))
    return fitted.theta * np.nan if found is None else found.theta


def _origins(record: Record, rows: np.ndarray, horizon: int) -> np.ndarray:
    """Those of these `rows` from which runs stay among them and in their sequence, and do not overlap."""
    firsts = record.starts.clip(rows[0])
    stops = (record.starts + record.lengths).clip(max=rows[-1] + 1) - horizon
    origins = np.concatenate([np.arange(first, stop, horizon) for first, stop in zip(firsts, stops)])
    return origins[:: 1 + len(origins) // _ORIGINS]


def _errors(
    runner: Runner, record: Record, origin: int, horizon: int, random: np.random.Generator
) -> np.ndarray:
    """Those of the mean of runs from the `origin`, at the readings in their later half. In standard deviations."""
    rows = origin + 1 + np.arange(horizon)
    later = rows[horizon // 2 :]
    white = random.standard_normal((horizon, runner.z.shape[1], LANES // 2))
    runs = runner.run(np.full(LANES, origin), rows[:, None].repeat(LANES, 1), np.dstack([white, -white]))
    mean = runs[:, -len(later) :, : record.values.shape[1]].mean(0)
    errors = ((mean - record.values[later]) / record.scales.scale)[record.seen[later]]
    return np.nan_to_num(errors, nan=_LOST).clip(-_LOST, _LOST)


def squared_errors(fitted: Fitted, seed: int) -> np.ndarray:
    """Their mean `(stretch, horizon)`; NaN where no run meets a reading."""
    record, random = fitted.library.record, np.random.default_rng(seed)
    stretches = np.array_split(np.arange(len(record)), min(_STRETCHES, len(record)))
    unit = max(_SHORTEST, round(record.scales.time / record.data.dt))
    longest = max(1, min(len(stretches[-1]), record.lengths.max()) - 1)
    horizons = np.unique(np.multiply(_HORIZONS, unit).clip(max=longest))
    found, exact = np.empty((len(stretches), len(horizons))), with_true_noise(fitted)
    for rows, squares in zip(stretches, found):
        runner = Runner(exact, theta_without(fitted, rows))
        for place, horizon in enumerate(horizons):
            each = [_errors(runner, record, own, horizon, random) for own in _origins(record, rows, horizon)]
            errors = np.concatenate([np.zeros(0), *each])
            squares[place] = errors @ errors / len(errors) if len(errors) else np.nan
    return found
