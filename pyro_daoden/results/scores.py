"""The paper's four scores. They need the true states, so they serve benchmarks only."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np


class Scores(NamedTuple):
    """Means over test sequences, in data units; `docs/benchmarks/setup.md` defines each.

    `pi` is in Lyapunov times, and `rec_all` is `rec` with the ends included.
    """

    e4: float
    rec: float
    rec_all: float
    pi: float
    lambda1: float


def running_error(forecast: np.ndarray, states: np.ndarray) -> np.ndarray:
    """`(sequence, step)`: the RMSE over steps 1..k of a rollout from `states[:, 0]`; infinite once it diverged."""
    squares = ((forecast - states[:, 1 : forecast.shape[1] + 1]) ** 2).mean(-1)
    return np.sqrt(
        np.where(np.isnan(squares), np.inf, squares).cumsum(1) / np.arange(1, squares.shape[1] + 1)
    )


def horizon(error: np.ndarray, spread: float, dt: float, lambda1: float) -> float:
    """π½: when the running error first exceeds half the `spread`. One that never does counts its length."""
    crossed = error > spread / 2
    return float(np.where(crossed.any(1), crossed.argmax(1) + 1, error.shape[1] + 1).mean() * dt * lambda1)


def reconstruction_error(mean: np.ndarray, states: np.ndarray, ends: int = 0) -> float:
    """The RMSE per sequence, averaged, without `ends` steps at each end."""
    squares = (mean - states[:, : mean.shape[1]])[:, ends : mean.shape[1] - ends] ** 2
    return float(np.sqrt(squares.mean((1, 2))).mean())
