"""log N(after; F(before), Q(before, F(before))) at many points, with the variance network, and its adjoint."""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np

from .field import Field
from .jit import helper, kernel
from .lanes import LANES, LOWEST_LIFT, if_positive, load, pull, push, scratch, silence, squareplus, store
from .runge_kutta import Intervals, Scratch, advance, retreat


class Noise(NamedTuple):
    """std = stretch · (floor + level · squareplus(network((before, forecast) - shift) · gain))).

    `w_in` is `(unit, 2 · state + 1)` and `w_out` `(state, unit + 1)`, each with its bias last.
    """

    shift: np.ndarray
    gain: np.ndarray
    floor: np.ndarray
    level: np.ndarray
    w_in: np.ndarray
    w_out: np.ndarray
    stretch: np.ndarray


class Buffers(NamedTuple):
    """One block. `inputs` and `hidden` end in a row of ones, for the biases."""

    before: np.ndarray
    after: np.ndarray
    inputs: np.ndarray
    hidden: np.ndarray
    lift: np.ndarray
    ratio: np.ndarray
    shock: np.ndarray
    stretch: np.ndarray
    out: np.ndarray
    w_in_grad: np.ndarray
    w_out_grad: np.ndarray
    level_grad: np.ndarray


def make_buffers(noise: Noise) -> Buffers:
    """Buffers that fit `noise`."""
    d, units = len(noise.level), len(noise.w_in)
    sizes = d, d, 2 * d + 1, units + 1, d, d, d, 1, 2, noise.w_in.size, noise.w_out.size, d
    lanes = Buffers(*scratch(sizes, noise.level.dtype))
    lanes.inputs[-1], lanes.hidden[-1] = 1, 1
    return lanes


@helper
def evaluate(noise: Noise, lanes: Buffers, forecast: np.ndarray, logarithm: bool) -> None:
    """`lanes.out[0]` gets the log-density, less the normaliser at ratio and stretch 1."""
    states, units = len(noise.level), len(noise.w_in)
    zero = load(lanes.stretch, 0) * 0.0
    for i in range(states):
        store(lanes.inputs, i, (load(lanes.before, i) - noise.shift[i]) * noise.gain[i])
        store(lanes.inputs, states + i, (load(forecast, i) - noise.shift[i]) * noise.gain[i])
    for k in range(units):
        total = zero
        for j in range(2 * states + 1):
            total = total + load(lanes.inputs, j) * noise.w_in[k, j]
        store(lanes.hidden, k, if_positive(total, total, 0.0))
    product = zero + 1.0
    store(lanes.out, 0, zero)
    for i in range(states):
        total = zero
        for k in range(units + 1):
            total = total + load(lanes.hidden, k) * noise.w_out[i, k]
        store(lanes.lift, i, total)
        store(lanes.ratio, i, total)
        squareplus(lanes.ratio, i)
        std = (load(lanes.ratio, i) * noise.level[i] + noise.floor[i]) * load(lanes.stretch, 0)
        shock = (load(lanes.after, i) - load(forecast, i)) / std
        store(lanes.shock, i, shock)
        store(lanes.out, 0, load(lanes.out, 0) - shock * shock * 0.5)
        product = product * std / (noise.level[i] + noise.floor[i])
        if logarithm and (i % 8 == 7 or i == states - 1):  # one logarithm serves several states
            store(lanes.out, 1, product)
            product = zero + 1.0
            for lane in range(LANES):
                lanes.out[0, lane] -= math.log(lanes.out[1, lane])


@helper
def _reverse(noise: Noise, lanes: Buffers, forecast: np.ndarray) -> None:
    """From the seed in `lanes.out[0]`: `before`, `after` and `forecast` turn into their gradients."""
    states, units, seed = len(noise.level), len(noise.w_in), load(lanes.out, 0)
    for i in range(states):
        shock, ratio = load(lanes.shock, i), load(lanes.ratio, i)
        share = seed / (ratio * noise.level[i] + noise.floor[i])
        by_std = share * (shock * shock - 1.0)
        store(forecast, i, share * shock / load(lanes.stretch, 0))
        store(lanes.after, i, 0.0 - load(forecast, i))
        store(lanes.before, i, 0.0)
        store(lanes.level_grad, i, load(lanes.level_grad, i) + by_std * ratio)
        lift = by_std * noise.level[i] * ratio * ratio / (ratio * ratio + 1.0)
        lift = if_positive(load(lanes.lift, i) - LOWEST_LIFT, lift, 0.0)
        store(lanes.lift, i, lift)
        for k in range(units + 1):
            row = i * (units + 1) + k
            store(lanes.w_out_grad, row, load(lanes.w_out_grad, row) + lift * load(lanes.hidden, k))
    for k in range(units):
        total = seed * 0.0
        for i in range(states):
            total = total + load(lanes.lift, i) * noise.w_out[i, k]
        total = if_positive(load(lanes.hidden, k), total, 0.0)
        for j in range(2 * states + 1):
            row = k * (2 * states + 1) + j
            store(lanes.w_in_grad, row, load(lanes.w_in_grad, row) + total * load(lanes.inputs, j))
        for i in range(states):
            store(lanes.before, i, load(lanes.before, i) + total * (noise.w_in[k, i] * noise.gain[i]))
            store(forecast, i, load(forecast, i) + total * (noise.w_in[k, states + i] * noise.gain[i]))


@kernel
def log_density(
    field: Field,
    intervals: Intervals,
    work: Scratch,
    noise: Noise,
    lanes: Buffers,
    index: np.ndarray,
    z: np.ndarray,
    before: np.ndarray,
    start: int,
    stop: int,
    values: np.ndarray,
    z_grad: np.ndarray,
) -> None:
    """Add the densities of these rows to `values` `(point, 1)`; or, if `z_grad` has rows, take that as the seed.

    `z` is flat over `(row, time)`, and `before[row, step]` is the place there that time `step + 1` follows.
    """
    adjoint, zero, steps = len(z_grad) > 0, np.int64(0), before.shape[1]
    row, step, shared = start, 0, start * steps % len(intervals.table)
    for first in range(start * steps, stop * steps, LANES):
        count = min(LANES, stop * steps - first)
        for lane in range(LANES):
            point = row * steps + step
            index[0, lane], index[1, lane] = point, shared
            index[2, lane], index[3, lane] = before[row, step], point + row + 1
            if point + 1 < stop * steps:
                row, step = (row, step + 1) if step + 1 < steps else (row + 1, 0)
                shared = shared + 1 if shared + 1 < len(intervals.table) else 0
        pull(lanes.before, z, index[2], zero)
        pull(lanes.after, z, index[3], zero)
        pull(lanes.stretch, noise.stretch, index[1], zero)
        for i in range(z.shape[1]):
            store(work.state, i, load(lanes.before, i))
        taken = advance(field, intervals, work, index[1], zero)
        evaluate(noise, lanes, work.state, not adjoint)
        if not adjoint:
            push(lanes.out, values, index[0], zero, count)
            continue
        pull(lanes.out, values, index[0], zero)
        silence(lanes.out, count)
        _reverse(noise, lanes, work.state)
        retreat(field, intervals.method, work, taken)
        for i in range(z.shape[1]):
            store(lanes.before, i, load(lanes.before, i) + load(work.state, i))
        push(lanes.before, z_grad, index[2], zero, count)
        push(lanes.after, z_grad, index[3], zero, count)
