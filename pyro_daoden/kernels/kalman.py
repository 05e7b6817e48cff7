"""The Kalman filter and smoother of a linear model, on NumPy arrays.

    z_0 = c_0 + w_0          z_t = J_t z_{t-1} + c_t + w_t          y_ti = h_tiᵀ z_t + e_ti

The shocks w_t have the covariances Q_t, which may be full, singular or zero. The readings are whitened, so each e has
the variance 1. A reading whose slope h is zero is missing.

The covariances depend on neither c nor y, and the means are linear in both. So one filter serves any number of
columns of them, such as one per parameter (de Jong, 1991). A column may also have scores g, each of which adds g_tᵀ z_t
to the log-density. Going back, the multiplier r_t is the slope of the log-likelihood by c_t, and the smoothed shock is
Q_t r_t. With N_t the variance of r_t, C_t the filtered covariance and ẑ_t the smoothed mean, the other slopes are

    by Q_t:  (r_t r_tᵀ - N_t) / 2          by J_t:  r_t ẑ_{t-1}ᵀ - N_t J_t C_{t-1}

Arrays are float64 and `(sequence, time, ...)`. Those of steps have one time less.
"""

from __future__ import annotations

from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from . import threads
from .compiled import kalman as compiled
from .door import expect, expect_indices


class Filtered(NamedTuple):
    """By column: the `means` given the readings so far, and each reading's one-step error. `scores` are as given."""

    means: np.ndarray
    innovations: np.ndarray
    scores: np.ndarray

    def combined(self, weights: np.ndarray) -> Filtered:
        """The one column that is the sum of these with such `weights`."""
        sums = (part.reshape(-1, len(weights)) @ weights for part in self)
        return Filtered(*(total.reshape(*part.shape[:-1], 1) for total, part in zip(sums, self)))


class Smoothed(NamedTuple):
    """By column: the `means` given all readings, the `multipliers` r, and the readings' `residuals`."""

    means: np.ndarray
    multipliers: np.ndarray
    residuals: np.ndarray


class Moments(NamedTuple):
    """The smoothed `covariance`, N as `information`, N J C of each step, and the variance of each residual."""

    covariance: np.ndarray
    information: np.ndarray
    by_jacobian: np.ndarray
    residual_variance: np.ndarray


class Filter:
    """Of the model with these J, Q, h and `first` covariances, for sequences of these `lengths`.

    Args:
        jacobian: `(sequence, step, state, state)`.
        noise: the same, or `(sequence, step, state, 1)` for diagonals.
        slope: `(sequence, time, reading, state)`.
        first: `(sequence, state, state)`.

    Attributes:
        covariance: that of each state, given the readings so far.
        variance: that of each innovation; infinite where the reading is missing.
    """

    def __init__(
        self,
        jacobian: np.ndarray,
        noise: np.ndarray,
        slope: np.ndarray,
        first: np.ndarray,
        lengths: np.ndarray,
    ) -> None:
        sequences, times, _, states = slope.shape
        expect("the Jacobians", jacobian, [sequences, times - 1, states, states])
        expect(
            "the process noise", noise, [sequences, times - 1, states, 1 if noise.shape[-1] == 1 else states]
        )
        expect("the lengths", lengths, [sequences])
        expect_indices("The last times", lengths - 1, times)
        self.covariance = np.zeros((sequences, times, states, states))
        self.covariance[:, 0] = first
        self.variance = np.full(slope.shape[:3], np.inf)
        given = (np.ascontiguousarray(part, float) for part in (jacobian, noise, slope))
        filled = self.covariance, np.zeros(slope.shape), self.variance
        self._arrays = compiled.Arrays(*given, np.ascontiguousarray(lengths, np.int64), *filled)  # type: ignore[call-arg,arg-type]
        self._padding = np.nonzero(np.arange(times) >= lengths[:, None])
        self._run(compiled.covariances, states)

    def _run(self, kernel: Any, columns: int, *others: np.ndarray, **options: bool) -> None:
        """On all sequences, which threads share. Each has scratch for two matrices of so many `columns`."""

        def share(start: int, stop: int) -> None:
            arrays = compiled.Arrays(*(part[start:stop] for part in self._arrays))
            spare = np.zeros((2, self.covariance.shape[-1], columns))
            kernel(arrays, *(part[start:stop] for part in others), *options.values(), spare)

        work = 8 * (columns + 2) * self.covariance.size
        # The kernels multiply small matrices, for which BLAS threads only contend with torch's.
        with threads.blas_threads(1):
            threads.run(share, threads.shares(len(self.covariance), work))

    @cached_property
    def time_log_det(self) -> np.ndarray:
        """Of the covariance of each time's readings, given the earlier ones."""
        return np.log(self.variance, where=self.variance != np.inf, out=np.zeros_like(self.variance)).sum(2)

    @property
    def log_det(self) -> np.ndarray:
        """Of the covariance of each sequence's readings."""
        return self.time_log_det.sum(1)

    def forward(
        self, shifts: np.ndarray, readings: np.ndarray | None = None, scores: np.ndarray | None = None
    ) -> Filtered:
        """For columns `(sequence, time, state or reading, column)` of c, y and g. It uses them up."""
        columns = shifts.shape[-1]
        readings = np.zeros((*self.variance.shape, columns)) if readings is None else readings
        expect("the shifts", shifts, [*self.covariance.shape[:3], columns])
        expect("the readings", readings, [*self.variance.shape, columns])
        if scores is None:
            scores = shifts[:, :0]
        else:
            expect("the scores", scores, shifts.shape)
        found = Filtered(*(np.ascontiguousarray(part, float) for part in (shifts, readings, scores)))
        self._run(compiled.forward, columns, *found, scored=bool(scores.size))
        found.means[self._padding] = 0.0
        return found

    def whitened(self, filtered: Filtered) -> np.ndarray:
        """`(reading, column)`: the innovations of the readings that are not missing, over their deviations.

        Their sums of squares and products are the information about the columns' weights.
        """
        present = np.flatnonzero(self.variance != np.inf)
        innovations = filtered.innovations.reshape(self.variance.size, -1)[present]
        innovations /= np.sqrt(self.variance.ravel()[present, None])
        return innovations

    def backward(self, filtered: Filtered) -> Smoothed:
        """From what `forward` gave, which it uses up."""
        means, innovations, scores = filtered
        multipliers = scores if scores.size else np.zeros_like(means)
        self._run(
            compiled.backward, means.shape[-1], means, innovations, multipliers, scored=bool(scores.size)
        )
        return Smoothed(means, multipliers, innovations)

    @cached_property
    def moments(self) -> Moments:
        """What does not depend on the columns."""
        like = self.covariance, self.covariance, self._arrays.jacobian, self.variance
        found = Moments(*(np.zeros(own.shape) for own in like))
        self._run(compiled.second_moments, self.covariance.shape[-1], *found)
        return found
