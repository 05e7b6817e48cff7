"""Whether a model, left to itself, goes on as the data did.

The likelihood looks one step ahead, where the data are. It does not see that a field blows up a little way off, or
loses a limit cycle. So runs start at the data's first states and, if the data have settled, go on for
twice as long as they have been so.
"""

from __future__ import annotations

import numpy as np
import torch
from torch import Tensor

from ...model.batch import Batch
from ...model.bound import BoundModel
from ...model.rollout import rollout
from ...scores import diverged
from ...seeding import seeded

LEAST_SHARE = 0.25  # of the runs; chaos or noise may take some away from a right model too
_MOST_DIVERGED = 0.25  # of the runs; of sixteen, more are clearly not none
_ALIKE = 0.5  # standard deviations, between the means of the two halves of a settled stretch
_WANDERING = 0.5  # standard deviations; data that move less than this have come to rest
_TREND = 0.1  # in the spread, between those halves; a swing that fades faster has not settled
_TAILS = 0.5, 0.25
_FEWEST = 3  # steps of each sequence in a half; fewer cannot show a trend
_RUNS, _LONGEST = 16, 1_500  # of a Pyro model, each of whose steps is a call from Python
_FACTOR = 2.0  # in the distance from the data's centre or in the spread, beyond which a run is elsewhere


class Course:
    """Of the smoothed states `z` `(time, state)`, in sequences of these `lengths` that are joined end to end."""

    def __init__(self, z: np.ndarray, lengths: np.ndarray) -> None:
        self.z, self.lengths, self.starts = z, lengths, lengths.cumsum() - lengths
        self.scale = np.where(z.std(0) > 0, z.std(0), np.inf)
        share = (np.arange(len(z)) - self.starts.repeat(lengths) + 1) / lengths.repeat(lengths)
        #: The share of each sequence, at its end, in which the data have settled. It is 0 if they have not.
        self.settled = next((tail for tail in _TAILS if self._is_steady((share - 1) / tail + 1)), 0.0)
        end = z[share > 1 - (self.settled or 1)]
        self.centre = end.mean(0)
        own = (
            z[start : start + length][int(length * (1 - (self.settled or 1))) :]
            for start, length in zip(self.starts, lengths)
        )
        self.size = np.median([self._sizes(path[None]) for path in own], 0)

    def _is_steady(self, share: np.ndarray) -> bool:
        """Whether the data keep moving within one region, in both halves of where `share` is from 0 to 1."""
        first, second = (self.z[(share > low) & (share <= low + 0.5)] / self.scale for low in (0, 0.5))
        if min(len(first), len(second)) < _FEWEST * len(self.lengths):
            return False
        spread = _size(second.std(0))
        alike = (
            _size(first.mean(0) - second.mean(0)) < _ALIKE
            and abs(_size(first.std(0)) - spread) < _TREND * spread
        )
        return alike and spread > _WANDERING

    def _sizes(self, paths: np.ndarray) -> np.ndarray:
        """Of each path: how far it is from the data's centre, and how far from its own."""
        centres = self.centre, paths.mean(1, keepdims=True)
        return np.sqrt([(((paths - centre) / self.scale) ** 2).mean((1, 2)) for centre in centres])

    def _distance(self, z: np.ndarray) -> np.ndarray:
        """From the data's mean, in standard deviations."""
        with np.errstate(all="ignore"):
            return np.abs((z - self.z.mean(0)) / self.scale).max(-1)

    def plan(self, runs: int) -> tuple[np.ndarray, np.ndarray]:
        """Each run's first time, and the times `(step, run)` whose intervals it then goes through."""
        longest = np.flatnonzero(2 * self.lengths > self.lengths.max())
        sequences = longest[np.arange(runs) * len(longest) // runs]
        steps = np.arange(1, self.lengths[sequences].min())
        again = [steps[int(len(steps) * (1 - self.settled)) :]] * 2
        return self.starts[sequences], np.concatenate([steps, *again])[:, None] + self.starts[sequences]

    def bounded(self, paths: np.ndarray) -> np.ndarray:
        """Which of the runs `(run, step, state)` do not diverge."""
        return ~diverged(self._distance(paths), self._distance(self.z).max())[:, -1]

    def share_kept(self, paths: np.ndarray) -> float:
        """Of the runs that follow the `plan`."""
        with np.errstate(all="ignore"):
            kept = self.bounded(paths)
            if self.settled:
                last = max(2, int(paths.shape[1] * self.settled / (1 + 2 * self.settled)))
                ratios = self._sizes(paths[:, -last:]) / self.size
                kept &= ((ratios > 1 / _FACTOR) & (ratios < _FACTOR)).all(0)
        return float(kept.mean())


def _size(vector: np.ndarray) -> float:
    return float(np.sqrt(np.mean(vector**2)))


def stays(bound: BoundModel, batch: Batch, z: Tensor) -> bool:
    """Whether enough runs of a model do, for the data `batch` with the standardised path `z`."""
    z, lengths = bound.natural(z[:, :_LONGEST]), batch.lengths.clamp(max=_LONGEST).numpy()
    course = Course(z[batch.inside[:, :_LONGEST]].numpy(), lengths)
    firsts, rows = course.plan(_RUNS)
    sequences = course.starts.searchsorted(firsts)
    where = torch.from_numpy(sequences)[:, None], torch.from_numpy(rows - firsts - 1).T
    with seeded(0):
        paths = rollout(
            bound, z[sequences, 0], batch.span(1).apply(lambda part: part[where]), stochastic=True
        )
    runs = paths.numpy()
    return course.share_kept(runs) >= LEAST_SHARE and bool(course.bounded(runs).mean() >= 1 - _MOST_DIVERGED)
