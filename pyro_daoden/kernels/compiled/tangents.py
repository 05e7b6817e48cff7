"""The Jacobians of the RK4 flow, carried forward, and the adjoint of that by the state.

The field's own Jacobian A is found at each stage, for a block of points at once. Then each point carries
columns T of the flow's Jacobian through the same stages, as dT/dt = A T, with one column in each lane.
A has entries only where an equation reads a state, so on a ring the cost grows with the square of the sites.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from .flow import advance_block
from .jit import helper, inlined, kernel
from .lanes import LANES, across, entry, load, pull, push, scratch, silence, store
from .polynomial import REACH, WEIGHT, Intervals, Polynomial, Scratch, monomials_adjoint, nodes, retreat


class Derivative(NamedTuple):
    """The derivative of a `Polynomial` by the m-th state that equation i reads, which is `reads[i, m]`.

    That state times the equation's term k is its term `raised[m, k]`, in which it has the power `power[m, k]`.
    The derivatives of the equation's `output` are nodes: `by_state[i, m]`, and `by_parameter[i, p]` for the p-th
    coefficient after those of the monomials.
    """

    reads: np.ndarray
    raised: np.ndarray
    power: np.ndarray
    by_state: np.ndarray
    by_parameter: np.ndarray


class Tangents(NamedTuple):
    """Buffers. The lanes of `entries`, which are those of each stage's A, are points; all others are columns."""

    entries: np.ndarray
    entry_grad: np.ndarray
    stages: np.ndarray
    state: np.ndarray
    point: np.ndarray
    slope: np.ndarray
    total: np.ndarray


def make_tangents(derivative: Derivative, work: Scratch) -> Tangents:
    """Buffers for as many RK4 steps as `work` holds."""
    states, stages = len(derivative.reads), 4 * len(work.steps)
    entries = stages * derivative.reads.size
    return Tangents(*scratch((entries, entries, (stages + 1) * states, *[states] * 4), work.state.dtype))


@helper
def _differentiate(
    field: Polynomial, derivative: Derivative, work: Scratch, tangents: Tangents, taken: int
) -> None:
    """Fill `entries` from the monomials on the tape."""
    states, width = derivative.reads.shape
    for stage in range(4 * taken):
        base = stage * nodes(field)
        for i in range(states):
            for m in range(width):
                total = load(work.tape, base) * 0.0
                if len(field.code):
                    total = load(work.tape, base + derivative.by_state[i, m])
                for k in range(derivative.raised.shape[1]):
                    weight = (
                        field.coefficient[field.slot[i, derivative.raised[m, k]]] * derivative.power[m, k]
                    )
                    total = total + load(work.tape, base + field.term[i, k]) * weight
                unit = field.rate[i] * field.gain[derivative.reads[i, m]]
                store(tangents.entries, (stage * states + i) * width + m, total * unit)


@helper
def _differentiate_adjoint(
    field: Polynomial, derivative: Derivative, work: Scratch, tangents: Tangents, taken: int
) -> None:
    """From `entry_grad`, which is used up, to `work.coefficient_grad` and `work.sources`."""
    (states, width), grad, sums = derivative.reads.shape, work.monomial_grad, work.coefficient_grad
    for stage in range(4 * taken):
        base = stage * nodes(field)
        for k in range(len(grad)):
            store(grad, k, 0.0)
        for i in range(states):
            for m in range(width):
                row, unit = (
                    (stage * states + i) * width + m,
                    field.rate[i] * field.gain[derivative.reads[i, m]],
                )
                seed = load(tangents.entry_grad, row) * unit
                store(tangents.entry_grad, row, 0.0)
                if len(field.code):
                    node = derivative.by_state[i, m]
                    store(grad, node, load(grad, node) + seed)
                for k in range(derivative.raised.shape[1]):
                    slot, term = field.slot[i, derivative.raised[m, k]], field.term[i, k]
                    share = seed * derivative.power[m, k]
                    store(sums, slot, load(sums, slot) + share * load(work.tape, base + term))
                    store(grad, term, load(grad, term) + share * field.coefficient[slot])
        monomials_adjoint(field, work, base)
        for i in range(states):
            store(work.sources, stage * states + i, load(work.point, i))


@inlined
def _add_coefficient_slopes(
    field: Polynomial,
    derivative: Derivative,
    work: Scratch,
    tangents: Tangents,
    lane: int,
    stage: int,
    first: int,
) -> None:
    """Add ∂f/∂coefficient to `slope`, for the coefficients from `first` on. An equation's slots are adjacent."""
    for i in range(len(field.rate)):
        shift = field.slot.size - first
        for p in range(max(0, -shift), min(derivative.by_parameter.shape[1], LANES - shift)):
            node = work.tape[stage * nodes(field) + derivative.by_parameter[i, p], lane]
            tangents.slope[i, shift + p] += field.rate[i] * node
        shift = int(np.int64(field.slot[i, 0])) - first if field.slot.size else 0
        for j in range(max(0, -shift), min(field.term.shape[1], LANES - shift)):
            monomial = work.tape[stage * nodes(field) + field.term[i, j], lane]
            tangents.slope[i, shift + j] += field.rate[i] * monomial


@helper
def _carry_columns(
    field: Polynomial,
    derivative: Derivative,
    work: Scratch,
    tangents: Tangents,
    lane: int,
    taken: int,
    first: int,
    by_coefficient: bool,
) -> None:
    """Fill `stages` with the columns from `first` on, of the point in `lane`. The result is the last stage."""
    (states, width), stages = derivative.reads.shape, tangents.stages
    for i in range(states):
        store(stages, i, 0.0)
        if first <= i < first + LANES and not by_coefficient:
            stages[i, i - first] = 1.0
    for stage in range(4 * taken):
        h, here, start = work.steps[stage // 4, lane], stage * states, stage // 4 * 4 * states
        for i in range(states):
            slope = load(stages, here) * 0.0
            for m in range(width):
                a = entry(tangents.entries, ((here + i) * width + m) * LANES + lane)
                slope = slope + load(stages, here + derivative.reads[i, m]) * a
            store(tangents.slope, i, slope)
        if by_coefficient:
            _add_coefficient_slopes(field, derivative, work, tangents, lane, stage, first)
        weight, reach = h * WEIGHT[stage % 4], h * REACH[stage % 4 + 1]
        for i in range(states):
            state, slope = load(stages, start + i), load(tangents.slope, i)
            total = (load(tangents.total, i) if stage % 4 else state) + slope * weight
            store(tangents.total, i, total)
            store(stages, here + states + i, total if stage % 4 == 3 else state + slope * reach)


@helper
def _carry_columns_adjoint(
    derivative: Derivative, work: Scratch, tangents: Tangents, lane: int, taken: int
) -> None:
    """From the gradient in `tangents.state` of the columns that were carried last, add to `entry_grad`."""
    (states, width), point = derivative.reads.shape, tangents.point
    for stage in range(4 * taken - 1, -1, -1):
        h, here = work.steps[stage // 4, lane], stage * states
        weight, reach = h * WEIGHT[stage % 4], h * REACH[stage % 4 + 1]
        for i in range(states):
            if stage % 4 == 3:
                store(tangents.total, i, load(tangents.state, i))
                store(point, i, 0.0)
            store(tangents.slope, i, load(tangents.total, i) * weight + load(point, i) * reach)
            store(point, i, 0.0)
        for i in range(states):
            seed = load(tangents.slope, i)
            for m in range(width):
                j, row = derivative.reads[i, m], (here + i) * width + m
                store(point, j, load(point, j) + seed * entry(tangents.entries, row * LANES + lane))
                tangents.entry_grad[row, lane] += across(seed * load(tangents.stages, here + j))
        for i in range(states):
            store(tangents.state, i, load(tangents.state, i) + load(point, i))


@kernel
def jacobian(
    field: Polynomial,
    intervals: Intervals,
    work: Scratch,
    index: np.ndarray,
    start: int,
    stop: int,
    z: np.ndarray,
    derivative: Derivative,
    tangents: Tangents,
    by_coefficient: bool,
    forecast: np.ndarray,
    out: np.ndarray,
) -> None:
    """Add F(z) to `forecast`. `out`, as `(point, state, column)`, gets ∂F/∂z or ∂F/∂coefficient.

    For positive states, those are the derivatives of and by their values, not their logarithms.
    """
    states, columns = out.shape[1:]
    for first in range(start, stop, LANES):
        count = min(LANES, stop - first)
        taken = advance_block(field, intervals, work, index, z, first, count, len(intervals.step))
        push(work.state, forecast, index[0], np.int64(0), count)
        _differentiate(field, derivative, work, tangents, taken)
        for lane in range(count):
            for column in range(0, columns, LANES):
                _carry_columns(field, derivative, work, tangents, lane, taken, column, by_coefficient)
                for i in range(states):
                    row, result = out[first + lane, i, column:], tangents.stages[4 * taken * states + i]
                    for k in range(min(LANES, len(row))):
                        row[k] = result[k]


@kernel
def jacobian_adjoint(
    field: Polynomial,
    intervals: Intervals,
    work: Scratch,
    index: np.ndarray,
    start: int,
    stop: int,
    z: np.ndarray,
    derivative: Derivative,
    tangents: Tangents,
    forecast_seed: np.ndarray,
    seed: np.ndarray,
    out: np.ndarray,
) -> None:
    """From the gradients of F(z) and ∂F/∂z, add that of z to `out`, and add to `work.coefficient_grad`."""
    states = z.shape[1]
    for first in range(start, stop, LANES):
        count = min(LANES, stop - first)
        taken = advance_block(field, intervals, work, index, z, first, count, len(intervals.step))
        _differentiate(field, derivative, work, tangents, taken)
        for lane in range(count):
            for column in range(0, states, LANES):
                _carry_columns(field, derivative, work, tangents, lane, taken, column, np.bool_(False))
                for i in range(states):
                    store(tangents.state, i, 0.0)
                    row = seed[first + lane, i, column:]
                    for k in range(min(LANES, len(row))):
                        tangents.state[i, k] = row[k]
                _carry_columns_adjoint(derivative, work, tangents, lane, taken)
        _differentiate_adjoint(field, derivative, work, tangents, taken)
        pull(work.state, forecast_seed, index[0], np.int64(0))
        silence(work.state, count)
        retreat(field, work, taken)
        push(work.state, out, index[0], np.int64(0), count)
