"""A quadratic vector field under RK4: the model that BiNN, SINDy and Latent ODE all learn."""

from __future__ import annotations

import copy
import math

import numba
import numpy as np

from .problem import Model, Problem, neighbours

MAX_STEP = 0.025  # keeps the integrator's error far below the error of any fitted field


@numba.njit(cache=True, error_model="numpy")
def _runge_kutta(states, coefficients, index, h, substeps):
    """Advance `(state, row)` in place. Rows are innermost, so that the loops vectorise."""
    size, count = states.shape
    point, slope, total = np.empty_like(states), np.zeros_like(states), np.empty_like(states)
    for _ in range(substeps):
        for reach, weight in ((0.0, 1.0), (0.5, 2.0), (0.5, 2.0), (1.0, 1.0)):
            for i in range(size):
                for n in range(count):
                    point[i, n] = states[i, n] + reach * h * slope[i, n]
            for i in range(size):
                row, out, term = coefficients[i % len(coefficients)], slope[i], index.shape[1] + 1
                out[:] = row[0]
                for a in range(index.shape[1]):
                    first, c = point[index[i, a]], row[a + 1]
                    for n in range(count):
                        out[n] += c * first[n]
                    for b in range(a, index.shape[1]):
                        second, c = point[index[i, b]], row[term]
                        for n in range(count):
                            out[n] += c * first[n] * second[n]
                        term += 1
                for n in range(count):
                    total[i, n] = weight * out[n] + (total[i, n] if reach else 0.0)
        for i in range(size):
            for n in range(count):
                states[i, n] += h / 6 * total[i, n]


class Quadratic(Model):
    """`coefficients` is `(equation, term)`, with one shared equation on a ring.

    The terms are 1, each input, then each product of inputs a ≤ b. A `standardised` field acts on
    standardised states. A `discrete` one was trained through a single RK4 step, and is run that way.
    """

    def __init__(self, problem: Problem, *, standardised: bool = False, discrete: bool = False) -> None:
        super().__init__(problem)
        self.index = neighbours(len(self.loc), problem.ring)
        equations, width = 1 if problem.ring else len(self.loc), self.index.shape[1]
        self.coefficients = np.zeros((equations, (width + 1) * (width + 2) // 2))
        self.substeps = 1 if discrete else math.ceil(problem.dt / MAX_STEP)
        self.h, self.standardised = problem.dt / self.substeps, standardised

    def having(self, coefficients: np.ndarray) -> Quadratic:
        other = copy.copy(self)
        other.coefficients = np.array(coefficients, dtype=float, order="C").reshape(self.coefficients.shape)
        return other

    def step(self, z: np.ndarray) -> np.ndarray:
        if self.standardised:
            z = (z - self.loc) / self.scale
        states = np.array(z.reshape(-1, z.shape[-1]).T, dtype=float, order="C")
        _runge_kutta(states, self.coefficients, self.index, self.h, self.substeps)
        z = states.T.reshape(z.shape)
        return z * self.scale + self.loc if self.standardised else z
