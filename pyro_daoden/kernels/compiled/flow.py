"""The flow of a polynomial field at many points at once.

Points are rows of `z`. Point `p` spans the intervals of row `p % len(intervals.step)`, so leading
particle dimensions share them.
"""

from __future__ import annotations

import numpy as np

from .jit import helper, kernel
from .lanes import LANES, pull, push, silence
from .polynomial import Intervals, Polynomial, Scratch, advance, retreat


@helper
def advance_block(
    field: Polynomial,
    intervals: Intervals,
    work: Scratch,
    index: np.ndarray,
    z: np.ndarray,
    first: int,
    count: int,
    forecasts: int,
) -> int:
    """Advance `count` points from `first` on. `index` gets their rows in `z`, and among so many `forecasts`."""
    shared = first % forecasts
    for lane in range(LANES):
        index[0, lane], index[1, lane] = first + min(lane, count - 1), shared
        shared += lane + 1 < count
        shared = 0 if shared == forecasts else shared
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

    `out` and `intervals` may have the rows of several steps, one after the other. Each step then goes on from the sum
    in `out`, so what that held is a shock.
    """
    steps = max(1, len(out) // max(1, len(z)))
    forecasts = len(intervals.step) // steps
    for first in range(start, stop, LANES):
        count = min(LANES, stop - first)
        taken = advance_block(field, intervals, work, index, z, first, count, forecasts)
        if len(seed):
            pull(work.state, seed, index[0], np.int64(0))
            silence(work.state, count)
            retreat(field, work, taken)
        push(work.state, out, index[0], np.int64(0), count)
        for step in range(1, steps):
            pull(work.state, out, index[0], (step - 1) * len(z))
            advance(field, intervals, work, index[1], step * forecasts)
            push(work.state, out, index[0], step * len(z), count)
