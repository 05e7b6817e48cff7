"""A field that is a sum of terms, on NumPy arrays. See `compiled.terms`."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from .compiled import terms as compiled
from .compiled.instructions import COEFFICIENT
from .compiled.lanes import LANES, scratch
from .compiled.terms import Field, Sums, Work
from .door import expect, expect_indices


class Intervals(NamedTuple):
    """Row k leads to time k. `curves` `(time, power, input)` are the inputs on the way, as in `Span.curves`."""

    dt: np.ndarray
    curves: np.ndarray


class Flow(NamedTuple):
    """By interval: its `reaches`, which is its length times the fastest rate, and what `Regression` takes."""

    reaches: np.ndarray
    jacobian: np.ndarray
    shifts: np.ndarray

    def counts(self, longest: float) -> np.ndarray:
        """The steps that each interval needed."""
        accurate = (self.reaches / longest).clip(max=compiled.ACCURATE_STEPS)
        return 1 + np.maximum(accurate, self.reaches / compiled.STABLE_REACH).astype(np.int64)


class TermField:
    """A `field` of so many `states`. θ has `size` places, and derivatives are by the first `free` of those."""

    def __init__(self, field: Field, states: int, size: int, free: int) -> None:
        self.field, self.states, self.size, self.free = field, states, size, free
        self.nodes, self.inputs = field.first + len(field.code), field.first - len(field.places) - 1 - states
        numbers = field.code[:, 0] == COEFFICIENT
        expect_indices("The numbers", field.code[numbers, 1], len(field.numbers))
        expect_indices("The instructions' nodes", field.code[~numbers, 1:], self.nodes)
        expect_indices("The constants' places", field.places, size)
        for sums, width in ((field.rates, 1), (field.links, states), (field.slopes, free)):
            self._check(sums, width)
        self._work: dict[int, Work] = {}

    def _check(self, sums: Sums, width: int) -> None:
        expect("the entries", sums.entries, [len(sums.factors), 4])
        if not ((sums.entries >= 0) & (sums.entries < (self.states, width, self.nodes, self.size))).all():
            raise ValueError("An entry of the terms lies outside the states, the nodes or θ.")

    def _buffers(self, theta: np.ndarray, powers: int) -> Work:
        """With `theta`, which is one vector or `(place, lane)`."""
        if powers not in self._work:
            states, square = self.states, self.states**2
            sizes = self.size, 4 * self.nodes, states, 1, powers * self.inputs, 4 * states
            matrices = 4 * square, 4 * square, square, square, states * (states + self.free)
            self._work[powers] = Work(*scratch([*sizes, *matrices], np.float64))
        self._work[powers].theta[:] = theta.reshape(self.size, -1)
        return self._work[powers]

    def _curves(self, intervals: Intervals) -> np.ndarray:
        expect("the inputs", intervals.curves, [len(intervals.dt), intervals.curves.shape[1], self.inputs])
        return intervals.curves.reshape(len(intervals.dt), -1)

    def linearise(
        self, theta: np.ndarray, z: np.ndarray, intervals: Intervals, scale: np.ndarray, longest: float
    ) -> Flow:
        """Along the path `z`. Steps of RK4 aim at the reach `longest`. Too stiff a field gives NaN."""
        steps, states = len(intervals.dt), self.states
        expect("the path", z, [steps, states])
        expect("the states' scales", scale, [states])
        flow = Flow(
            np.zeros(steps), np.empty((steps, states, states)), np.empty((steps, states, self.free + 1))
        )
        work = self._buffers(theta, intervals.curves.shape[1])
        compiled.linearise(self.field, work, z, intervals.dt, self._curves(intervals), scale, longest, *flow)
        return flow

    def values(self, theta: np.ndarray, points: np.ndarray, nodes: np.ndarray) -> np.ndarray:
        """`(node, point)`, for `points` of states and inputs."""
        expect("the points", points, [len(points), self.states + self.inputs])
        expect_indices("The nodes", nodes, self.nodes)
        out = np.empty((len(nodes), len(points)))
        compiled.values(self.field, self._buffers(theta, 1), points, np.ascontiguousarray(nodes), out)
        return out

    def run_freely(
        self,
        thetas: np.ndarray,
        starts: np.ndarray,
        rows: np.ndarray,
        intervals: Intervals,
        counts: np.ndarray,
        noise: tuple[Sums, np.ndarray, np.ndarray],
    ) -> np.ndarray:
        """`(lane, step, state)`, each lane with its row of `thetas` and `starts`, and its column of `rows`.

        The `noise` is a law, the variances, and standard normal draws `(step, state, lane)`.
        """
        law, variance, white = noise
        self._check(law, 1)
        expect("the variances", variance, [self.states])
        expect("the draws", white, [len(rows), self.states, LANES])
        expect("the rows", rows, [len(rows), LANES])
        expect("the counts of steps", counts, [len(intervals.dt)])
        expect_indices("The rows", rows, len(intervals.dt))
        work, out = self._buffers(thetas.T, intervals.curves.shape[1]), np.empty_like(white)
        work.state[:] = starts.T
        given = rows, intervals.dt, self._curves(intervals), counts, white.reshape(-1, LANES)
        compiled.run_freely(self.field, work, law, variance, *given, out.reshape(-1, LANES))
        return out.transpose(2, 0, 1)
