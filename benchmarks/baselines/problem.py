"""What a baseline is given, and what it gives back."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from pyro_daoden.model.rollout import DIVERGED

REACH = 2  # a site on a ring sees this many neighbours on each side


class Problem(NamedTuple):
    """Observations `(sequence, time, channel)` with NaN where missing. There are no true states.

    `ring` says that the channels are like sites on a ring. `obs_std` is for AnDA, which assumes it known.
    """

    train: np.ndarray
    validation: np.ndarray
    dt: float
    ring: bool
    obs_std: np.ndarray
    seed: int = 0
    quick: bool = False

    def moments(self) -> tuple[np.ndarray, np.ndarray]:
        """Each channel's mean and standard deviation."""
        return np.nanmean(self.train, (0, 1)), np.nanstd(self.train, (0, 1))


class Model:
    """A learned one-step map."""

    long_runs = True  # whether the runs behind λ₁ are affordable

    def __init__(self, problem: Problem) -> None:
        self.loc, self.scale = problem.moments()

    def step(self, z: np.ndarray) -> np.ndarray:
        """`(..., state)` one step later."""
        raise NotImplementedError

    def step_twins(self, z: np.ndarray) -> np.ndarray:
        """`step` for `(twin, sequence, state)`, where twins differ by a tiny nudge."""
        return self.step(z)

    def reconstruct(self, values: np.ndarray) -> np.ndarray | None:
        """The mean states behind `values`, if the method estimates them."""
        return None

    def in_range(self, z: np.ndarray) -> np.ndarray:
        """The library's own test that a state has not diverged."""
        return (np.abs(z - self.loc) < DIVERGED * self.scale).all(-1)

    def rollout(self, z: np.ndarray, steps: int) -> np.ndarray:
        """`(..., time, state)` at steps 1..`steps`; NaN after a divergence."""
        path = np.empty((*z.shape[:-1], steps, z.shape[-1]))
        for step in range(steps):
            path[..., step, :] = z = self.step(z)
        path[(~self.in_range(path)).cumsum(-1) > 0] = np.nan
        return path


def interpolate(values: np.ndarray) -> np.ndarray:
    """Fill gaps linearly in time. Ends repeat the nearest value, and an empty channel takes its mean."""
    filled, time, means = values.copy(), np.arange(values.shape[1]), np.nanmean(values, (0, 1))
    for row, channel in zip(*np.isnan(values).any(1).nonzero()):
        series = filled[row, :, channel]
        seen = ~np.isnan(series)
        series[:] = np.interp(time, time[seen], series[seen]) if seen.any() else means[channel]
    return filled


def neighbours(states: int, ring: bool) -> np.ndarray:
    """`(state, input)`: the components on which each equation may depend."""
    index = np.arange(states)
    return (index[:, None] + np.arange(-REACH, REACH + 1)) % states if ring else np.tile(index, (states, 1))


def inputs(z: np.ndarray, ring: bool) -> np.ndarray:
    """`(..., place, input)` for a regression. Each site of a ring is a place; otherwise there is one."""
    return z[..., neighbours(z.shape[-1], ring)] if ring else z[..., None, :]


def outputs(z: np.ndarray, ring: bool) -> np.ndarray:
    """`(..., place, output)`, to go with `inputs`."""
    return z[..., None] if ring else z[..., None, :]


def rows(array: np.ndarray) -> np.ndarray:
    return array.reshape(-1, array.shape[-1])
