"""A linearised model as a regression on its innovations, on NumPy arrays. See `compiled.regression`."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from .compiled import regression as compiled
from .door import expect


class Noises(NamedTuple):
    """One number for each noise: of the `process` `(time, state)`, and of each `reading` that is not missing."""

    process: np.ndarray
    reading: np.ndarray


class Regression:
    """`design · (step, 1)` are the whitened innovations, and `variance` their variances before that."""

    def __init__(
        self,
        jacobian: np.ndarray,
        shifts: np.ndarray,
        process: np.ndarray,
        reading: np.ndarray,
        residual: np.ndarray,
    ) -> None:
        steps, states, columns = shifts.shape
        expect("the Jacobians", jacobian, [steps, states, states])
        expect("the process noise", process, [steps, states])
        expect("the residuals", residual, [steps, min(states, residual.shape[1])])
        expect("the readings' noise", reading, residual.shape)
        count = residual.size - np.count_nonzero(np.isnan(residual))
        self.jacobian, self.reading = jacobian, reading
        self.shifts, self.variance, self.design = shifts, np.empty(count), np.empty((count, columns))
        filled = np.zeros_like(jacobian), np.empty((count, states)), self.variance
        self._filter = compiled.Filter(jacobian, process, reading, residual, *filled)
        compiled.whiten(
            self._filter, shifts, np.zeros((2, states, columns)), np.empty((states, states)), self.design
        )

    def _noises(self) -> Noises:
        return Noises(np.empty_like(self._filter.process), np.empty_like(self.variance))

    def spreads(self, dt: np.ndarray) -> tuple[Noises, np.ndarray]:
        """The variances of the scores, and the `lean` of `compiled.regression.spreads`."""
        expect("the intervals", dt, [len(self.shifts)])
        found, lean = self._noises(), np.empty_like(self._filter.jacobian)
        compiled.spreads(self._filter, dt, np.zeros((3, *lean.shape[1:])), *found, lean)
        return found, lean

    def smooth(self, step: np.ndarray) -> tuple[np.ndarray, np.ndarray, Noises]:
        """After this `step`: the mean of the states given the readings so far, that given all, and the scores."""
        steps, states, columns = self.shifts.shape
        shift = (self.shifts.reshape(-1, columns) @ np.append(step, 1.0)).reshape(steps, states)
        filtered, z, scores = np.empty_like(shift), np.empty_like(shift), self._noises()
        compiled.smooth(self._filter, shift, np.zeros(states), filtered, z, *scores)
        return filtered, z, scores
