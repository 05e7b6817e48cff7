"""A field that is a sum of terms: its flow, and how that changes with the first state and with θ.

    dz/dt = Σ factor · θ[place] · node(z, inputs, constants)

The nodes come from the interpreter, so a new set of terms needs no compilation. Each lane has its own interval.
"""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np

from .instructions import run
from .jit import helper, kernel
from .lanes import LANES, exponential, load, root, store

#: Steps of RK4 in one interval. Beyond the first number, what is fast has died away, and only stability calls for more.
ACCURATE_STEPS, MOST_STEPS = 50, 400
STABLE_REACH = 1.5


class Sums(NamedTuple):
    """Each of the `entries` `(row, column, node, place)` adds `factor · θ[place] · node` to a matrix."""

    entries: np.ndarray
    factors: np.ndarray


class Field(NamedTuple):
    """The tape has 1, the states, the inputs, the constants at the `places` of θ, and what the `code` writes.

    The first `plain` instructions suffice for the `rates`. `links` is their Jacobian, and `slopes` that by θ.
    """

    code: np.ndarray
    plain: int
    numbers: np.ndarray
    first: int
    places: np.ndarray
    rates: Sums
    links: Sums
    slopes: Sums


class Work(NamedTuple):
    """Buffers. `tape`, `rate`, `jacobian` and `weight` have a part for each stage of RK4."""

    theta: np.ndarray
    tape: np.ndarray
    state: np.ndarray
    step: np.ndarray
    curves: np.ndarray
    rate: np.ndarray
    jacobian: np.ndarray
    weight: np.ndarray
    carry: np.ndarray
    spare: np.ndarray
    tangent: np.ndarray


@helper
def _prepare(field: Field, work: Work) -> None:
    size, first = len(work.tape) // 4, field.first - len(field.places)
    for stage in range(4):
        store(work.tape, stage * size, 1.0)
        for c in range(len(field.places)):
            store(work.tape, stage * size + first + c, load(work.theta, field.places[c]))


@helper
def _add_up(sums: Sums, work: Work, base: int, out: np.ndarray, start: int, rows: int, width: int) -> None:
    for k in range(rows * width):
        store(out, start + k, 0.0)
    for e in range(len(sums.factors)):
        k = start + sums.entries[e, 0] * width + sums.entries[e, 1]
        term = load(work.tape, base + sums.entries[e, 2]) * load(work.theta, sums.entries[e, 3])
        store(out, k, load(out, k) + term * sums.factors[e])


@helper
def _evaluate(field: Field, work: Work, stage: int, share: float, tangents: bool) -> None:
    """The field at the states on this stage's tape, once a `share` of the interval has elapsed."""
    states, base = len(work.state), stage * (len(work.tape) // 4)
    inputs = field.first - len(field.places) - 1 - states
    for j in range(inputs):
        store(work.tape, base + 1 + states + j, 0.0)
        for k in range(len(work.curves) - inputs + j, -1, -inputs):
            row = base + 1 + states + j
            store(work.tape, row, load(work.tape, row) * share + load(work.curves, k))
    run(
        field.code[: len(field.code) if tangents else field.plain],
        field.numbers,
        work.tape,
        base,
        field.first,
    )
    _add_up(field.rates, work, base, work.rate, stage * states, states, np.int64(1))
    if tangents:
        _add_up(field.links, work, base, work.jacobian, stage * states * states, states, states)


@helper
def _advance(field: Field, work: Work, substep: int, count: int, tangents: bool) -> None:
    """One step of RK4."""
    states, size, h = len(work.state), len(work.tape) // 4, load(work.step, 0)
    for stage in range(4):
        reach = (stage + 1) // 2 / 2
        for i in range(states):
            store(work.tape, stage * size + 1 + i, load(work.state, i))
            if stage:
                move = h * reach * load(work.rate, (stage - 1) * states + i)
                store(work.tape, stage * size + 1 + i, load(work.state, i) + move)
        _evaluate(field, work, stage, (substep + reach) / count, tangents)
    for i in range(states):
        ends = load(work.rate, i) + load(work.rate, 3 * states + i)
        middle = load(work.rate, states + i) + load(work.rate, 2 * states + i)
        store(work.state, i, load(work.state, i) + h * (ends / 6 + middle / 3))


@helper
def _carry_tangents(field: Field, work: Work) -> None:
    """Through the step that `_advance` has just taken.

    A stage's `weight` is how the step's end changes with that stage's rate, and `carry` how it does with its start.
    """
    states, size, h = len(work.state), len(work.tape) // 4, load(work.step, 0)
    square = states * states
    for k in range(square):
        store(work.carry, k, 1.0 if k % (states + 1) == 0 else 0.0)
        store(work.spare, k, 0.0)
    for stage in range(3, -1, -1):
        own, onward = 1 / 3 if 0 < stage < 3 else 1 / 6, (stage + 2) // 2 / 2
        for k in range(square):
            direct = own if k % (states + 1) == 0 else 0.0
            store(work.weight, stage * square + k, h * (load(work.spare, k) * onward + direct))
        for i in range(states):
            for j in range(states):
                total = h * 0.0
                for m in range(states):
                    weight = load(work.weight, stage * square + i * states + m)
                    total = total + weight * load(work.jacobian, stage * square + m * states + j)
                store(work.spare, i * states + j, total)
                store(work.carry, i * states + j, load(work.carry, i * states + j) + total)
    for column in range(0, len(work.tangent), states):
        for i in range(states):
            total = h * 0.0
            for j in range(states):
                total = total + load(work.carry, i * states + j) * load(work.tangent, column + j)
            store(work.spare, i, total)
        for i in range(states):
            store(work.tangent, column + i, load(work.spare, i))
    entries = field.slopes.entries
    for e in range(len(entries)):
        column, factor = (
            (states + entries[e, 1]) * states,
            load(work.theta, entries[e, 3]) * field.slopes.factors[e],
        )
        for stage in range(4):
            push = factor * load(work.tape, stage * size + entries[e, 2])
            for i in range(states):
                weight = load(work.weight, stage * square + i * states + entries[e, 0])
                store(work.tangent, column + i, load(work.tangent, column + i) + weight * push)


@helper
def _take(work: Work, lane: int, dt: float, curves: np.ndarray) -> None:
    work.step[0, lane] = dt
    for k in range(len(curves)):
        work.curves[k, lane] = curves[k]


@helper
def _reach(work: Work, scale: np.ndarray, lane: int) -> float:
    """A bound on the fastest rate, times the interval. That from J² is far tighter than that from J."""
    states, total = len(scale), 0.0
    for i in range(states):
        for j in range(states):
            product = 0.0
            for m in range(states):
                product += work.jacobian[i * states + m, lane] * work.jacobian[m * states + j, lane]
            total += (product * work.step[0, lane] ** 2 * scale[j] / scale[i]) ** 2
    return math.sqrt(math.sqrt(total))


@kernel
def linearise(
    field: Field,
    work: Work,
    z: np.ndarray,
    dt: np.ndarray,
    curves: np.ndarray,
    scale: np.ndarray,
    longest: float,
    reaches: np.ndarray,
    jacobian: np.ndarray,
    shifts: np.ndarray,
) -> None:
    """Row k is the flow from `z[k - 1]` over `dt[k]`, in steps whose reach is `longest` or less if it can be.

    `shifts` `(time, state, column)` gets the derivatives by θ, and then how far the flow ends above `z[k]`.
    """
    (steps, states), columns, tangents = z.shape, shifts.shape[2] - 1, np.bool_(True)
    _prepare(field, work)
    for first in range(0, steps, LANES):
        used, most = min(LANES, steps - first), 0.0
        for back in range(2):
            for lane in range(LANES):
                k = first + min(lane, used - 1)
                _take(work, lane, dt[k], curves[k])
                for i in range(states):
                    work.state[i, lane] = work.tape[1 + i, lane] = z[max(k - back, 0), i]
            _evaluate(field, work, np.int64(0), 1.0 - back, tangents)
            for lane in range(used):
                reaches[first + lane] = max(reaches[first + lane], _reach(work, scale, lane))
                most = max(most, reaches[first + lane])
        if not most < MOST_STEPS * STABLE_REACH:
            shifts[first, 0, columns] = math.nan
            return
        count = 1 + int(max(min(most / longest, ACCURATE_STEPS), most / STABLE_REACH))
        store(work.step, 0, load(work.step, 0) / count)
        for k in range(len(work.tangent)):
            store(work.tangent, k, 1.0 if k < states * states and k % (states + 1) == 0 else 0.0)
        for substep in range(count):
            _advance(field, work, substep, count, tangents)
            _carry_tangents(field, work)
        for lane in range(used):
            for i in range(states):
                for j in range(states):
                    jacobian[first + lane, i, j] = work.tangent[j * states + i, lane]
                for j in range(columns):
                    shifts[first + lane, i, j] = work.tangent[(states + j) * states + i, lane]
                shifts[first + lane, i, columns] = work.state[i, lane] - z[first + lane, i]


@kernel
def values(field: Field, work: Work, points: np.ndarray, nodes: np.ndarray, out: np.ndarray) -> None:
    """`out` `(node, point)` gets these `nodes` at `points`, each of which has the states and then the inputs."""
    _prepare(field, work)
    for first in range(0, len(points), LANES):
        used = min(LANES, len(points) - first)
        for lane in range(LANES):
            for j in range(points.shape[1]):
                work.tape[1 + j, lane] = points[first + min(lane, used - 1), j]
        run(field.code, field.numbers, work.tape, np.int64(0), field.first)
        for n in range(len(nodes)):
            for lane in range(used):
                out[n, first + lane] = work.tape[nodes[n], lane]


@kernel
def run_freely(
    field: Field,
    work: Work,
    law: Sums,
    variance: np.ndarray,
    rows: np.ndarray,
    dt: np.ndarray,
    curves: np.ndarray,
    counts: np.ndarray,
    white: np.ndarray,
    out: np.ndarray,
) -> None:
    """From `work.state`, each lane through its own intervals `rows` `(step, lane)`, in `counts` steps each.

    The process noise has the `variance` per unit of time, times the exponential of its `law`.
    """
    states, tangents = len(work.state), np.bool_(False)
    _prepare(field, work)
    for step in range(len(rows)):
        count = 1
        for lane in range(LANES):
            _take(work, lane, dt[rows[step, lane]], curves[rows[step, lane]])
            count = max(count, counts[rows[step, lane]])
        elapsed = load(work.step, 0)
        store(work.step, 0, elapsed / count)
        for substep in range(count):
            _advance(field, work, substep, count, tangents)
            if substep == 0:
                _add_up(law, work, np.int64(0), work.spare, np.int64(0), states, np.int64(1))
        for i in range(states):
            std = root(elapsed * variance[i] * exponential(load(work.spare, i)))
            store(work.state, i, load(work.state, i) + std * load(white, step * states + i))
            store(out, step * states + i, load(work.state, i))
