"""The part of the evidence that comes from not knowing the first states.

Each is integrated out under a wide Gaussian prior. A field that contracts forgets that state sooner, so more of the
prior fits, and the evidence rises. With one sequence that reward is fair. But many sequences usually start on a thin
attractor and not all over the prior, and then it is a bias that grows with their number. So we take it out for all
but one, as a modified profile likelihood does (Barndorff-Nielsen, 1983).

Without process noise, that is refinement's rule of maximising over the first states. With it, that rule would also take
out how a field amplifies the noise, which lets wrong terms win on sparse readings.
"""

from __future__ import annotations

import numpy as np

from ..model.record import Record
from .noise import LEAST_PROCESS, Noise
from .regression import Regression

_FORGOTTEN = (
    1e-3  # of a reading's weight; beyond it the first state is not followed, since chaos would overflow
)


def other_sequences(record: Record) -> float:
    """The share of all but one."""
    return 1 - 1 / len(record.starts)


def _filter(jacobian: np.ndarray, steps: np.ndarray, readings: np.ndarray, values: np.ndarray) -> Regression:
    """One without regressors, for its variances."""
    return Regression(jacobian, np.zeros((*steps.shape, 1)), steps, readings, values)


def _weights(jacobian: np.ndarray, steps: np.ndarray, readings: np.ndarray, record: Record) -> np.ndarray:
    """How much a reading still says of its first state. Each keeps one less the gain that process noise gives it."""
    steps = steps.copy()
    steps[record.starts] = 0.0
    logs = np.zeros_like(readings)
    logs[record.seen] = np.log(
        readings[record.seen] / _filter(jacobian, steps, readings, record.values).variance
    )
    totals = logs.cumsum(0)
    return np.exp(totals - totals[record.starts].repeat(record.lengths, 0))


class FirstStates:
    """The regression of the readings on the first states, under the model with these Jacobians and this `noise`.

    The process noise only sets the readings' weights. How a field amplifies that noise is no part of the reward.
    """

    def __init__(self, jacobian: np.ndarray, z: np.ndarray, noise: Noise) -> None:
        self.record, (steps, readings) = noise.library.record, noise.variances(z)
        self.share = other_sequences(self.record)
        weights = np.ones_like(readings)
        if noise.kind.stochastic:
            weights = _weights(jacobian, steps, readings, self.record)
        self.remembered = weights.min(1) > _FORGOTTEN
        self.values = np.where(self.remembered[:, None], self.record.values, np.nan)
        self.readings = readings / weights.clip(_FORGOTTEN)
        self.steps = steps
        self.steps[self.record.dt > 0] = (LEAST_PROCESS * noise.library.states.scale) ** 2

    def _under(self, jacobian: np.ndarray) -> Regression:
        return _filter(jacobian * self.remembered[:, None, None], self.steps, self.readings, self.values)

    def reward(self, jacobian: np.ndarray) -> float:
        """What the `other_sequences` would add to the log evidence under a field with these Jacobians."""
        known = self.readings[~np.isnan(self.values)]
        return self.share * float(np.log(known / self._under(jacobian).variance).sum()) / 2

    def sensitivity(self, jacobian: np.ndarray) -> np.ndarray:
        """Their part of `Regression.sensitivity`."""
        return other_sequences(self.record) * self._under(jacobian).sensitivity(self.record.dt)
