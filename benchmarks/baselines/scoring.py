"""Score a baseline as `dd.score` scores a fit."""

from __future__ import annotations

import numpy as np

from pyro_daoden.results.scores import horizon, reconstruction_error, running_error
from pyro_daoden.results.scoring import RECONSTRUCTED

from .problem import Model

_NUDGE, _INTERVAL, _LEG = 1e-7, 10, 10


def lyapunov(model: Model, z: np.ndarray, dt: float, steps: int) -> np.ndarray:
    """Each run's largest exponent by Benettin's method, as in `Fit.lyapunov`; NaN if the run diverged."""
    offset = np.random.default_rng(0).standard_normal(z.shape)
    growth, alive = np.zeros(len(z)), np.ones(len(z), dtype=bool)
    settling, rounds = min(500, steps // 10) // _INTERVAL, max(1, steps // _INTERVAL)
    for number in range(settling + rounds):
        twins = np.stack(
            [z, z + _NUDGE * model.scale * offset / np.linalg.norm(offset, axis=1, keepdims=True)]
        )
        for _ in range(_INTERVAL):
            twins = model.step_twins(twins)
        alive &= model.in_range(twins[0])
        if not alive.any():
            break
        z = np.where(alive[:, None], twins[0], model.loc)
        # Twins that merge to rounding get the smallest offset that rounding can show.
        offset = np.where(alive[:, None], twins[1] - twins[0], 1) / model.scale / _NUDGE
        offset[~offset.any(1)] = np.finfo(float).eps / _NUDGE
        if number >= settling:
            growth += np.log(np.linalg.norm(offset, axis=1))
    return np.where(alive, growth / (rounds * _INTERVAL * dt), np.nan)


def _forecast_error(model: Model, states: np.ndarray, spread: float) -> np.ndarray:
    """`running_error`, but a rollout stops once it is past its horizon, after which no score reads it."""
    forecast = np.full_like(states[:, 1:], np.nan)
    z, active = states[:, 0].copy(), np.ones(len(states), dtype=bool)
    for first in range(0, forecast.shape[1], _LEG):
        last = min(first + _LEG, forecast.shape[1])
        forecast[active, first:last] = model.rollout(z[active], last - first)
        z = forecast[:, last - 1]
        active = (running_error(forecast[:, :last], states) <= spread / 2).all(1)
        if not active.any():
            break
    return running_error(forecast, states)


def score(
    model: Model,
    values: np.ndarray,
    states: np.ndarray,
    dt: float,
    *,
    lambda1: float,
    spread: float,
    ends: int,
    lyapunov_steps: int,
    lyapunov_starts: int,
) -> dict[str, float | None]:
    """The fields of `Scores`, with None for those that the method does not give."""
    error, mean = _forecast_error(model, states, spread), model.reconstruct(values[:, :RECONSTRUCTED])
    starts = states[:lyapunov_starts, 0]
    return {
        "e4": float(error[:, 3].mean()),
        "rec": None if mean is None else reconstruction_error(mean, states, ends),
        "rec_all": None if mean is None else reconstruction_error(mean, states),
        "pi": horizon(error, spread, dt, lambda1),
        "lambda1": float(lyapunov(model, starts, dt, lyapunov_steps).mean()) if model.long_runs else None,
    }
