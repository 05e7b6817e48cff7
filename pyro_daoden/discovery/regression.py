"""A linearised candidate as a regression on the innovations of the Kalman filter.

    z_k = jacobian_k z_{k-1} + shifts_k (step, 1) + noise        residual_k = the first states of z_k + noise

The record's sequences follow each other in time, and a Jacobian of zero begins a new one.
"""

from __future__ import annotations

from functools import cached_property
from typing import NamedTuple

import numpy as np

from ..kernels import Filter, Filtered


class Noises(NamedTuple):
    """One number for each noise: of the `process` `(time, state)`, and of each `reading` that is not missing."""

    process: np.ndarray
    reading: np.ndarray


class Regression:
    """`process` and `reading` are the noises' variances, and `residual` is NaN where a value is missing.

    The process noises of each step may have a `correlation` `(time, state, state)`.

    Attributes:
        variance: that of each innovation.
    """

    def __init__(
        self,
        jacobian: np.ndarray,
        shifts: np.ndarray,
        process: np.ndarray,
        reading: np.ndarray,
        residual: np.ndarray,
        correlation: np.ndarray | None = None,
    ) -> None:
        steps, channels = residual.shape
        self.jacobian = jacobian
        self.shifts = shifts
        self.reading = reading
        self._seen = np.flatnonzero(~np.isnan(residual))
        self._noise = reading.ravel()[self._seen]
        self._white = residual.ravel()[self._seen] / np.sqrt(self._noise)
        slope = np.zeros((steps * channels, process.shape[1]))
        slope[self._seen, self._seen % channels] = 1 / np.sqrt(self._noise)
        noise = process[..., None]
        if correlation is not None:
            noise = correlation * np.sqrt(noise * process[:, None])
        self._filter = Filter(
            jacobian[None, 1:],
            noise[None, 1:],
            slope.reshape(1, steps, channels, -1),
            np.diag(process[0]),
            np.array([steps]),
        )
        self.variance = self._noise * self._of_readings(self._filter.variance)

    def _of_readings(self, array: np.ndarray) -> np.ndarray:
        return array.reshape(-1, *array.shape[3:])[self._seen]

    @cached_property
    def _filtered(self) -> Filtered:
        columns = self.shifts.shape[-1]
        readings = np.zeros((*self._filter.variance.shape, columns))
        readings.reshape(-1, columns)[self._seen, -1] = self._white
        return self._filter.forward(self.shifts[None].copy(), readings)

    @cached_property
    def design(self) -> np.ndarray:
        """`design · (step, 1)` are the whitened innovations."""
        return self._filter.whitened(self._filtered)

    @property
    def information(self) -> np.ndarray:
        """The covariance of the scores of each step's process noise."""
        return self._filter.moments.information[0]

    def spreads(self) -> Noises:
        """The variances of the scores of `smooth`."""
        moments = self._filter.moments
        process = self.information.diagonal(axis1=1, axis2=2)
        return Noises(process, self._of_readings(moments.residual_variance) / self._noise)

    def sensitivity(self, dt: np.ndarray) -> np.ndarray:
        """A change dJ in the Jacobian of the field at time k lowers the evidence by tr(dJ · sensitivity_k).

        That is through the innovations' variances alone, and by the trapezoid rule.
        """
        weights = self._filter.moments.by_jacobian[0].swapaxes(1, 2) * (dt[1:, None, None] / 2)
        weights, out = np.ascontiguousarray(weights), np.zeros_like(self.jacobian)
        np.matmul(weights, self.jacobian[1:], out=out[:-1])
        out[1:] += self.jacobian[1:] @ weights
        return out

    def smooth(self, step: np.ndarray) -> tuple[np.ndarray, np.ndarray, Noises]:
        """After this `step`: the mean of the states given the readings so far, that given all, and the scores.

        A score is a noise over its variance.
        """
        filtered = self._filtered.combined(np.append(step, 1.0))
        so_far = filtered.means[0, ..., 0].copy()
        means, multipliers, residuals = self._filter.backward(filtered)
        reading = self._of_readings(residuals)[:, 0] / np.sqrt(self._noise)
        return so_far, means[0, ..., 0], Noises(multipliers[0, ..., 0], reading)
