"""A field and its flow at many points at once.

Points are rows of `z`. Point `p` makes the forecast `p % forecasts`, so leading particle dimensions share those.
"""

from __future__ import annotations

import numpy as np

from .field import Field, Sums, add_up, fill_tape
from .jit import helper, kernel
from .lanes import LANES, exponential, load, pull, push, silence, store
from .runge_kutta import Intervals, Scratch, advance, retreat


@helper
def take_block(index: np.ndarray, first: int, count: int, forecasts: int) -> None:
    """`index` gets the rows of `count` points from `first` on, and their forecasts. The last point fills up."""
    shared = first % forecasts
    for lane in range(LANES):
        index[0, lane] = first + min(lane, count - 1)
        index[1, lane] = shared
        shared += lane + 1 < count
        shared = 0 if shared == forecasts else shared


@kernel
def carry(
    field: Field,
    intervals: Intervals,
    work: Scratch,
    index: np.ndarray,
    start: int,
    stop: int,
    z: np.ndarray,
    shocks: np.ndarray,
    law: Sums,
    out: np.ndarray,
) -> None:
    """Add F(z) of these points to `out`.

    `out` and `intervals` may have the rows of several steps, one after the other. Any `shocks` are added after each,
    times the exponential of any `law` at the step's start.
    """
    steps = len(out) // max(1, len(z))
    forecasts = len(intervals.table) // max(1, steps)
    for first in range(start, stop, LANES):
        count = min(LANES, stop - first)
        take_block(index, first, count, forecasts)
        pull(work.state, z, index[0], np.int64(0))
        for step in range(steps):
            advance(field, intervals, work, index[1], step * forecasts)
            if len(shocks):
                pull(work.slope, shocks, index[0], step * len(z))
                for i in range(len(work.state)):
                    shock = load(work.slope, i)
                    if len(law.terms):
                        shock = shock * exponential(add_up(law, i, field.coefficient, work.tape, 0))
                    store(work.state, i, load(work.state, i) + shock)
            push(work.state, out, index[0], step * len(z), count)


@kernel
def carry_adjoint(
    field: Field,
    intervals: Intervals,
    work: Scratch,
    index: np.ndarray,
    start: int,
    stop: int,
    z: np.ndarray,
    seed: np.ndarray,
    out: np.ndarray,
) -> None:
    """Add seedᵀ ∂F/∂z of these points to `out`, and seedᵀ ∂F/∂coefficient to `work.coefficient_grad`."""
    for first in range(start, stop, LANES):
        count = min(LANES, stop - first)
        take_block(index, first, count, len(intervals.table))
        pull(work.state, z, index[0], np.int64(0))
        taken = advance(field, intervals, work, index[1], np.int64(0))
        pull(work.state, seed, index[0], np.int64(0))
        silence(work.state, count)
        retreat(field, intervals.method, work, taken)
        push(work.state, out, index[0], np.int64(0), count)


@kernel
def sums_at(
    field: Field, sums: Sums, point: np.ndarray, tape: np.ndarray, points: np.ndarray, out: np.ndarray
) -> None:
    """`out` `(sum, point)` gets these `sums` at `points`, which have the states and then the inputs.

    It has whole blocks of lanes. `point` and `tape` are buffers.
    """
    blocks = out.shape[1] // LANES
    for block in range(blocks):
        for lane in range(LANES):
            for j in range(len(point)):
                point[j, lane] = points[min(block * LANES + lane, len(points) - 1), j]
        fill_tape(field, point, tape, 0)
        for number in range(len(out)):
            store(out, number * blocks + block, add_up(sums, number, field.coefficient, tape, 0))
