"""The flow of a polynomial field at many points at once.

Points are rows of `z`. Point `p` spans the intervals of row `p % len(intervals.step)`, so leading
particle dimensions share them.
"""

from __future__ import annotations

import numpy as np

from .jit import helper, kernel
from .lanes import LANES, pull, push, silence, store
from .polynomial import Intervals, Polynomial, Scratch, advance, retreat


@helper
def _advance_block(
    field: Polynomial,
    intervals: Intervals,
    work: Scratch,
    index: np.ndarray,
    z: np.ndarray,
    first: int,
    count: int,
) -> int:
    """Advance `count` points from `first` on. `index` gets their rows in `z` and in `intervals`."""
    shared = first % len(intervals.step)
    for lane in range(LANES):
        index[0, lane], index[1, lane] = first + min(lane, count - 1), shared
        shared += lane + 1 < count
        shared = 0 if shared == len(intervals.step) else shared
    pull(work.state, z, index[0], np.int64(0))
    return advance(field, intervals, work, index[1], np.int64(0))


@kernel
def carry(
    field: Polynomial,
    intervals: Intervals,
    work: Scratch,
    index: np.ndarray,
    start: int,
    stop: int,
    z: np.ndarray,
    seed: np.ndarray,
    out: np.ndarray,
) -> None:
    """Add F(z) of these points to `out`.

    If `seed` has rows, add seedᵀ ∂F/∂z instead, and seedᵀ ∂F/∂coefficient to `work.coefficient_grad`.
    """
    for first in range(start, stop, LANES):
        count = min(LANES, stop - first)
        taken = _advance_block(field, intervals, work, index, z, first, count)
        if len(seed):
            pull(work.state, seed, index[0], np.int64(0))
            silence(work.state, count)
            retreat(field, work, taken)
        push(work.state, out, index[0], np.int64(0), count)


@kernel
def jacobians(
    field: Polynomial,
    intervals: Intervals,
    work: Scratch,
    index: np.ndarray,
    start: int,
    stop: int,
    z: np.ndarray,
    out: np.ndarray,
    by_state: np.ndarray,
    by_coefficient: np.ndarray,
) -> None:
    """F(z) and its Jacobians, whose rows are `(point, state)`. `by_coefficient` may have no columns."""
    states = z.shape[1]
    for first in range(start, stop, LANES):
        count = min(LANES, stop - first)
        taken = _advance_block(field, intervals, work, index, z, first, count)
        push(work.state, out, index[0], np.int64(0), count)
        for lane in range(LANES):
            index[0, lane] *= states
        for i in range(states):
            for j in range(states):
                store(work.state, j, 1.0 if i == j else 0.0)
            for j in range(by_coefficient.shape[1]):
                store(work.coefficient_grad, j, 0.0)
            retreat(field, work, taken)
            push(work.state, by_state, index[0], i, count)
            push(work.coefficient_grad, by_coefficient, index[0], i, count)
