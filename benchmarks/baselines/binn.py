"""Plain BiNN (Fablet et al., 2018): regress each observation on one RK4 step from the one before.

A linear plus a bilinear layer spans the quadratic fields, so the coefficients are fitted directly, shared
over a five-site stencil on a ring. Gauss–Newton stands in for gradient descent, so that no error is due to
stopping early. Gaps are interpolated linearly. Noise in the regression's inputs biases the field toward
contraction, however much data there is.

Grid: weight decay 0, 1e-4, 1e-2 and 0.1, relative to each coefficient's curvature.
Budget: at most 8 iterations each, on at most 400,000 values (a random third of Lorenz-96's pairs).
"""

from __future__ import annotations

from collections.abc import Iterator

import numpy as np

from .problem import Model, Problem, interpolate, rows
from .quadratic import Quadratic
from .tuning import choose

DECAYS, ITERATIONS, MAX_VALUES = (0, 1e-4, 1e-2, 0.1), 8, 400_000
_NUDGE, _CHUNK = 1e-6, 250


def _normal_equations(
    model: Quadratic, before: np.ndarray, after: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    theta = model.coefficients.ravel()
    nudged = [model.having(theta + nudge) for nudge in _NUDGE * np.eye(len(theta))]
    curvature, gradient = np.zeros((len(theta), len(theta))), np.zeros(len(theta))
    for first in range(0, len(before), _CHUNK):
        z, target = before[first : first + _CHUNK], after[first : first + _CHUNK]
        forecast = model.step(z)
        jacobian = np.stack([(other.step(z) - forecast).ravel() for other in nudged]) / _NUDGE
        curvature += jacobian @ jacobian.T
        gradient += jacobian @ (forecast - target).ravel()
    return curvature, gradient


def _candidates(problem: Problem) -> Iterator[tuple[str, Model]]:
    filled = interpolate(problem.train)
    before, after = rows(filled[:, :-1]), rows(filled[:, 1:])
    kept = np.random.default_rng(problem.seed).permutation(len(before))[: MAX_VALUES // before.shape[1]]
    before, after, model = before[kept], after[kept], Quadratic(problem, discrete=True)
    for decay in DECAYS:
        for _ in range(ITERATIONS):
            curvature, gradient = _normal_equations(model, before, after)
            theta, penalty = model.coefficients.ravel(), decay * np.diag(curvature.diagonal())
            change = np.linalg.solve(curvature + penalty, gradient + penalty @ theta)
            model = model.having(theta - change)
            if change @ curvature @ change < 1e-5 * (theta @ curvature @ theta):
                break
        yield f"weight decay {decay:g}", model


def fit(problem: Problem) -> tuple[Model, list[str]]:
    return choose(_candidates(problem), problem)
