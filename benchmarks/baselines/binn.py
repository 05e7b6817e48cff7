"""Plain BiNN (Fablet et al., 2018): regress observations on RK4 steps from an earlier one.

A linear plus a bilinear layer spans the quadratic fields, so the coefficients are fitted directly, shared
over a five-site stencil on a ring. Gauss–Newton stands in for gradient descent, so that no error is due to
stopping early. Gaps are interpolated linearly. Noise in the regression's inputs biases the field toward
contraction, however much data there is.

Grid: training horizons of 1, 2, 4 and 8 steps;
weight decay 0, 1e-4, 1e-2 and 0.1, relative to each coefficient's curvature.
Budget: at most 8 iterations each, on at most 400,000 values, drawn at random.
"""

from __future__ import annotations

from collections.abc import Iterator

import numpy as np

from .problem import Model, Problem, interpolate
from .quadratic import Quadratic
from .tuning import choose

DECAYS, ITERATIONS, MAX_VALUES = (0, 1e-4, 1e-2, 0.1), 8, 400_000
HORIZONS = 1, 2, 4, 8
_NUDGE, _CHUNK = 1e-6, 250


def _forecasts(model: Quadratic, z: np.ndarray, horizon: int) -> np.ndarray:
    path = [z]
    for _ in range(horizon):
        path.append(model.step(path[-1]))
    return np.stack(path[1:], 1)


def _normal_equations(model: Quadratic, runs: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """For `runs` `(run, time, state)`, each forecast from its first time."""
    theta, horizon = model.coefficients.ravel(), runs.shape[1] - 1
    nudged = [model.having(theta + nudge) for nudge in _NUDGE * np.eye(len(theta))]
    curvature, gradient = np.zeros((len(theta), len(theta))), np.zeros(len(theta))
    for first in range(0, len(runs), _CHUNK):
        z, target = runs[first : first + _CHUNK, 0], runs[first : first + _CHUNK, 1:]
        forecast = _forecasts(model, z, horizon)
        jacobian = np.stack([(_forecasts(other, z, horizon) - forecast).ravel() for other in nudged]) / _NUDGE
        curvature += jacobian @ jacobian.T
        gradient += jacobian @ (forecast - target).ravel()
    return curvature, gradient


def _descend(model: Quadratic, runs: np.ndarray, decay: float) -> Quadratic:
    for _ in range(ITERATIONS):
        curvature, gradient = _normal_equations(model, runs)
        if not np.isfinite(curvature).all():
            break
        theta, penalty = model.coefficients.ravel(), decay * np.diag(curvature.diagonal())
        change = np.linalg.solve(curvature + penalty, gradient + penalty @ theta)
        model = model.having(theta - change)
        if change @ curvature @ change < 1e-5 * (theta @ curvature @ theta):
            break
    return model


def _candidates(problem: Problem) -> Iterator[tuple[str, Model]]:
    filled, rng = interpolate(problem.train), np.random.default_rng(problem.seed)
    states, start = filled.shape[-1], Quadratic(problem, discrete=True)
    for horizon in HORIZONS:
        windows = np.lib.stride_tricks.sliding_window_view(filled, horizon + 1, axis=1)
        picks = rng.permutation(windows[..., 0, 0].size)[: MAX_VALUES // (states * horizon)]
        runs = windows[np.unravel_index(picks, windows.shape[:2])].swapaxes(1, 2)
        start = model = _descend(start, runs, 0)  # the next horizon starts from this one's fit
        for decay in DECAYS:
            model = _descend(model, runs, decay)
            yield f"horizon {horizon}, weight decay {decay:g}", model


def fit(problem: Problem) -> tuple[Model, list[str]]:
    return choose(_candidates(problem), problem)
