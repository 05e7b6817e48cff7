"""The guides' sampling recurrence and its adjoint.

With `f` the forecast from a trajectory's parent state, clipped to ±`LIMIT`:

    (push, lift) = w_out · relu(w_in · f + drive)
    ratio = squareplus(lift)
    z = f + gain · (target - f)[neighbours] + width · (push + ratio · noise)
    spread = Σ log(width · ratio)

A trajectory is a row; row `r` belongs to sequence `r % sequences`. All arrays are flat over their
leading dimensions: `z` has `(row, time)`, per-step arrays have `(row or sequence, time - 1)`.
"""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np

from .field import Field
from .jit import helper, inlined, kernel
from .lanes import LANES, LOWEST_LIFT, if_positive, load, pull, push, scratch, silence, squareplus, store
from .runge_kutta import Intervals, Scratch, advance, retreat

LIMIT = 50.0


class Analysis(NamedTuple):
    """The recurrence's inputs, or their gradients, or one block of either.

    Where `tangent` has columns, it and `anchor` give the forecast, `anchor + tangent · parent`.
    """

    target: np.ndarray
    gain: np.ndarray
    width: np.ndarray
    drive: np.ndarray
    anchor: np.ndarray
    tangent: np.ndarray
    w_in: np.ndarray
    w_out: np.ndarray


class Plan(NamedTuple):
    """Who follows whom. `source[t - 1]` is the time of the parent; `parents` its row, unless empty."""

    neighbours: np.ndarray
    source: np.ndarray
    parents: np.ndarray
    rows: int
    sequences: int


class Block(NamedTuple):
    """Buffers of one block. The rows of `places` point into z, per-row arrays, per-sequence ones, parents."""

    analysis: Analysis
    places: np.ndarray
    parent: np.ndarray
    forecast: np.ndarray
    hidden: np.ndarray
    out: np.ndarray
    noise: np.ndarray
    ratio: np.ndarray
    value: np.ndarray
    spread: np.ndarray


def make_block(analysis: Analysis) -> Block:
    """Buffers that fit `analysis`."""
    dtype, (units, states) = analysis.target.dtype, analysis.w_in.shape
    sizes = [part.shape[1] for part in analysis[:6]] + [analysis.w_in.size, analysis.w_out.size]
    lanes = scratch([*sizes, states, states, units, 2 * states, states, states, states, 1], dtype)
    return Block(Analysis(*lanes[: len(sizes)]), np.zeros((4, LANES), np.int64), *lanes[len(sizes) :])


@helper
def propose(
    field: Field,
    intervals: Intervals,
    work: Scratch,
    analysis: Analysis,
    plan: Plan,
    block: Block,
    noise: np.ndarray,
    z: np.ndarray,
    first: int,
    step: int,
) -> int:
    """Fill `block` for time `step + 1` of the rows from `first` on. Returns what `advance` did."""
    index, here, steps = block.places, block.analysis, len(plan.source)
    (units, states), reach = analysis.w_in.shape, plan.neighbours.shape[1]
    sequence = first % plan.sequences
    for lane in range(LANES):
        row = min(first + lane, plan.rows - 1)
        index[0, lane], index[1, lane], index[2, lane] = row * (steps + 1), row * steps, sequence * steps
        sequence += row + 1 < plan.rows
        sequence = 0 if sequence == plan.sequences else sequence
        index[3, lane] = (plan.parents[row, step] if len(plan.parents) else row) * (steps + 1)
    pull(block.parent, z, index[3], plan.source[step])
    pull(block.noise, noise, index[1], step)
    pull(here.target, analysis.target, index[2], step)
    pull(here.gain, analysis.gain, index[2], step)
    pull(here.width, analysis.width, index[2], step)
    pull(here.drive, analysis.drive, index[2], step)

    taken = 0
    if analysis.tangent.shape[1]:
        pull(work.state, analysis.anchor, index[2], step)
        pull(here.tangent, analysis.tangent, index[2], step)
        for i in range(states):
            total = load(work.state, i)
            for j in range(states):
                total = total + load(here.tangent, i * states + j) * load(block.parent, j)
            store(work.state, i, total)
    else:
        for i in range(states):
            store(work.state, i, load(block.parent, i))
        taken = advance(field, intervals, work, index[2], step)
    for i in range(states):
        f = load(work.state, i)
        f = if_positive(LIMIT - f, f, LIMIT)
        store(block.forecast, i, if_positive(f + LIMIT, f, -LIMIT))

    for k in range(units):
        total = load(here.drive, k)
        for i in range(states):
            total = total + load(block.forecast, i) * analysis.w_in[k, i]
        store(block.hidden, k, if_positive(total, total, 0.0))
    for i in range(2 * states):
        total = load(block.forecast, 0) * 0.0
        for k in range(units):
            total = total + load(block.hidden, k) * analysis.w_out[i, k]
        store(block.out, i, total)
    for i in range(states):
        store(block.ratio, i, load(block.out, states + i))
        squareplus(block.ratio, i)
        total = load(here.width, i) * (load(block.out, i) + load(block.ratio, i) * load(block.noise, i))
        for k in range(reach):
            j = plan.neighbours[i, k]
            total = total + load(here.gain, i * reach + k) * (load(here.target, j) - load(block.forecast, j))
        store(block.value, i, load(block.forecast, i) + total)
    return taken


@inlined
def _spread(block: Block, lane: int) -> float:
    total, product, states = 0.0, 1.0, len(block.ratio)
    for i in range(states):
        product *= block.ratio[i, lane] * block.analysis.width[i, lane]
        if i % 8 == 7 or i == states - 1:  # one logarithm serves several states
            total, product = total + math.log(product), 1.0
    return total


@kernel
def forward(
    field: Field,
    intervals: Intervals,
    work: Scratch,
    analysis: Analysis,
    plan: Plan,
    block: Block,
    noise: np.ndarray,
    z: np.ndarray,
    start: int,
    stop: int,
    loc: np.ndarray,
    scale: np.ndarray,
    path: np.ndarray,
    spread: np.ndarray,
) -> None:
    """Fill these rows of `spread`, of `z`, whose first time is set, and of `path`, which is `loc + scale · z`."""
    group, times = (
        stop if len(plan.parents) else LANES,
        len(plan.source) + 1,
    )  # resampled rows advance together
    for leader in range(start, stop, group):
        for step in range(times - 1):
            for first in range(leader, min(leader + group, stop), LANES):
                count = min(LANES, stop - first)
                propose(field, intervals, work, analysis, plan, block, noise, z, first, step)
                push(block.value, z, block.places[0], step + 1, count)
                for lane in range(count):
                    spread[np.uint64(block.places[1, lane] + step), 0] = _spread(block, lane)
    for point in range(np.uint64(start * times), np.uint64(stop * times)):
        for i in range(len(loc)):
            path[point, i] = loc[i] + scale[i] * z[point, i]


@helper
def _reverse(analysis: Analysis, plan: Plan, block: Block, grad: Block) -> None:
    """From `grad.value` and `grad.spread` back to the clipped forecast and the analysis's inputs."""
    here, there = block.analysis, grad.analysis
    (units, states), reach = analysis.w_in.shape, plan.neighbours.shape[1]
    for i in range(states):
        store(there.target, i, 0.0)
    for i in range(states):
        seed, ratio, noise = load(grad.value, i), load(block.ratio, i), load(block.noise, i)
        width, by_spread = load(here.width, i), load(grad.spread, 0)
        wide, by_width = seed * width, if_positive(width, by_spread / width, 0.0)  # padding has no width
        store(there.width, i, seed * (load(block.out, i) + ratio * noise) + by_width)
        store(grad.noise, i, wide * ratio)
        store(grad.out, i, wide)
        lift = (by_spread + wide * noise * ratio) / (ratio + 1.0 / ratio)
        store(grad.out, states + i, if_positive(load(block.out, states + i) - LOWEST_LIFT, lift, 0.0))
        for k in range(reach):
            j = plan.neighbours[i, k]
            store(there.gain, i * reach + k, seed * (load(here.target, j) - load(block.forecast, j)))
            store(there.target, j, load(there.target, j) + seed * load(here.gain, i * reach + k))
    for i in range(states):
        store(grad.forecast, i, load(grad.value, i) - load(there.target, i))
    for k in range(units):
        hidden = load(block.hidden, k)
        total = hidden * 0.0
        for i in range(2 * states):
            total = total + load(grad.out, i) * analysis.w_out[i, k]
            store(there.w_out, i * units + k, load(there.w_out, i * units + k) + load(grad.out, i) * hidden)
        total = if_positive(hidden, total, 0.0)
        store(there.drive, k, total)
        for i in range(states):
            store(grad.forecast, i, load(grad.forecast, i) + total * analysis.w_in[k, i])
            store(
                there.w_in, k * states + i, load(there.w_in, k * states + i) + total * load(block.forecast, i)
            )


@kernel
def backward(
    field: Field,
    intervals: Intervals,
    work: Scratch,
    analysis: Analysis,
    plan: Plan,
    block: Block,
    noise: np.ndarray,
    z: np.ndarray,
    start: int,
    stop: int,
    scale: np.ndarray,
    path_grad: np.ndarray,
    spread_grad: np.ndarray,
    grad: Block,
    analysis_grad: Analysis,
    noise_grad: np.ndarray,
    z_grad: np.ndarray,
) -> None:
    """Add to the last three. Gradients of weights stay in the lanes' buffers."""
    index, there, states = block.places, grad.analysis, z.shape[1]
    group, times = stop if len(plan.parents) else LANES, len(plan.source) + 1
    for point in range(np.uint64(start * times), np.uint64(stop * times)):
        for i in range(states):
            z_grad[point, i] = scale[i] * path_grad[point, i]
    for leader in range(start, stop, group):
        for step in range(times - 2, -1, -1):
            for first in range(leader, min(leader + group, stop), LANES):
                count = min(LANES, stop - first)
                taken = propose(field, intervals, work, analysis, plan, block, noise, z, first, step)
                pull(grad.value, z_grad, index[0], step + 1)
                pull(grad.spread, spread_grad, index[1], step)
                silence(grad.value, count)
                silence(grad.spread, count)
                _reverse(analysis, plan, block, grad)
                push(grad.noise, noise_grad, index[1], step, count)
                push(there.target, analysis_grad.target, index[2], step, count)
                push(there.gain, analysis_grad.gain, index[2], step, count)
                push(there.width, analysis_grad.width, index[2], step, count)
                push(there.drive, analysis_grad.drive, index[2], step, count)
                for i in range(states):
                    f = load(block.forecast, i)
                    store(work.state, i, if_positive(LIMIT * LIMIT - f * f, load(grad.forecast, i), 0.0))
                if analysis.tangent.shape[1]:
                    push(work.state, analysis_grad.anchor, index[2], step, count)
                    for j in range(states):
                        parent = load(block.parent, j)
                        total = parent * 0.0
                        for i in range(states):
                            total = total + load(work.state, i) * load(block.analysis.tangent, i * states + j)
                            store(there.tangent, i * states + j, load(work.state, i) * parent)
                        store(grad.parent, j, total)
                    push(there.tangent, analysis_grad.tangent, index[2], step, count)
                    push(grad.parent, z_grad, index[3], plan.source[step], count)
                else:
                    retreat(field, intervals.method, work, taken)
                    push(work.state, z_grad, index[3], plan.source[step], count)
