"""RK4 on a polynomial field, a user's equations or their sum, and its adjoint, for one block of lanes."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from . import logarithms
from .instructions import run, run_adjoint
from .jit import helper, inlined
from .lanes import LANES, load, scratch, store

REACH = (0.0, 0.5, 0.5, 1.0, 0.0)
WEIGHT = (1 / 6, 1 / 3, 1 / 3, 1 / 6)


class Polynomial(NamedTuple):
    """dz_i/dt = rate_i · (Σ_j coefficient[slot_ij] · monomial[term_ij] + node[output_i]).

    Monomial 0 is 1. Then come the variables, `(state or control - shift) · gain`. Every later one is
    the product of two earlier ones, `left` and `right`. The nodes are the monomials, and then the results of
    the instructions in `code`. Without any, `output` is empty. So is `logs` without positive states.
    """

    coefficient: np.ndarray
    slot: np.ndarray
    term: np.ndarray
    left: np.ndarray
    right: np.ndarray
    code: np.ndarray
    output: np.ndarray
    shift: np.ndarray
    gain: np.ndarray
    rate: np.ndarray
    logs: np.ndarray


class Intervals(NamedTuple):
    """What each forecast spans, as `(forecast, interval)`; `controls` adds a last dimension.

    That has the controls at the interval's start, and then their coefficients for each power of its elapsed share.
    """

    step: np.ndarray
    substeps: np.ndarray
    controls: np.ndarray


class Scratch(NamedTuple):
    """Buffers of one block. `tape` keeps each stage's nodes, and `steps` each h, for the adjoint.

    `sources`, if it has rows, holds gradients that reach each stage's point by another way than its slope.
    """

    state: np.ndarray
    point: np.ndarray
    slope: np.ndarray
    total: np.ndarray
    tape: np.ndarray
    steps: np.ndarray
    monomial_grad: np.ndarray
    coefficient_grad: np.ndarray
    sources: np.ndarray
    ends: np.ndarray


def make_scratch(field: Polynomial, intervals: Intervals, sources: bool = False) -> Scratch:
    """Buffers that fit the longest forecast."""
    states, monomials = len(field.rate), len(field.left) + len(field.code)
    steps = int(intervals.substeps.max(0, initial=0).sum())
    sizes = states, len(field.shift), states, states, 4 * steps * monomials, steps, monomials
    rest = len(field.coefficient), 4 * steps * states * sources, 2 * states
    return Scratch(*scratch((*sizes, *rest), field.rate.dtype))


@inlined
def nodes(field: Polynomial) -> int:
    """How many rows of the tape one stage takes."""
    return len(field.left) + len(field.code)


@inlined
def _evaluate(field: Polynomial, work: Scratch, base: int) -> None:
    tape, variables = work.tape, len(field.shift)
    store(tape, base, 1.0)
    for j in range(variables):
        store(tape, base + 1 + j, (load(work.point, j) - field.shift[j]) * field.gain[j])
    for k in range(1 + variables, len(field.left)):
        store(tape, base + k, load(tape, base + field.left[k]) * load(tape, base + field.right[k]))
    if len(field.code):
        run(field.code, field.coefficient, tape, base, len(field.left))
    for i in range(len(field.rate)):
        total = load(tape, base + field.output[i]) if len(field.code) else load(tape, base) * 0.0
        for j in range(field.term.shape[1]):
            total = total + load(tape, base + field.term[i, j]) * field.coefficient[field.slot[i, j]]
        store(work.slope, i, total * field.rate[i])


@inlined
def monomials_adjoint(field: Polynomial, work: Scratch, base: int) -> None:
    """From the gradient in `monomial_grad`, which is used up, to that in `point`."""
    tape, grad = work.tape, work.monomial_grad
    if len(field.code):
        run_adjoint(field.code, tape, base, len(field.left), grad, work.coefficient_grad)
    for k in range(len(field.left) - 1, len(field.shift), -1):
        a, b, seed = field.left[k], field.right[k], load(grad, k)
        store(grad, a, load(grad, a) + seed * load(tape, base + b))
        store(grad, b, load(grad, b) + seed * load(tape, base + a))
    for j in range(len(field.rate)):
        store(work.point, j, load(grad, 1 + j) * field.gain[j])


@inlined
def _evaluate_adjoint(field: Polynomial, work: Scratch, base: int) -> None:
    """From the gradient in `slope` to those in `point` and `coefficient_grad`."""
    tape, grad, sums = work.tape, work.monomial_grad, work.coefficient_grad
    for k in range(len(grad)):
        store(grad, k, 0.0)
    for i in range(len(field.rate)):
        seed = load(work.slope, i) * field.rate[i]
        if len(field.code):
            store(grad, field.output[i], load(grad, field.output[i]) + seed)
        for j in range(field.term.shape[1]):
            k, slot = field.term[i, j], field.slot[i, j]
            store(sums, slot, load(sums, slot) + seed * load(tape, base + k))
            store(grad, k, load(grad, k) + seed * field.coefficient[slot])
    monomials_adjoint(field, work, base)


@helper
def _interpolate(
    intervals: Intervals, inputs: np.ndarray, rows: np.ndarray, offset: int, interval: int, elapsed: float
) -> None:
    """Fill `inputs` with the controls after `elapsed` RK4 steps."""
    for lane in range(LANES):
        row = np.uint64(rows[lane] + offset)
        share = min(1.0, elapsed / max(1, intervals.substeps[row, interval]))
        for j in range(len(inputs)):
            value = 0.0
            for k in range(intervals.controls.shape[2] - len(inputs) + j, -1, -len(inputs)):
                value = value * share + intervals.controls[row, interval, k]
            inputs[j, lane] = value


@helper
def advance(field: Polynomial, intervals: Intervals, work: Scratch, rows: np.ndarray, offset: int) -> int:
    """Carry `work.state` over the intervals `rows + offset`. Returns the RK4 steps on the tape."""
    states, taken = len(field.rate), 0
    controls = len(field.shift) - states
    if len(field.logs):
        logarithms.to_values(field.logs, work.state, work.ends)
    for interval in range(intervals.step.shape[1]):
        longest = 0
        for lane in range(LANES):
            row = np.uint64(rows[lane] + offset)
            longest = max(longest, intervals.substeps[row, interval])
            for j in range(controls):
                work.point[states + j, lane] = intervals.controls[row, interval, j]
        for substep in range(longest):
            for lane in range(LANES):
                row = np.uint64(rows[lane] + offset)
                running = substep < intervals.substeps[row, interval]
                work.steps[taken, lane] = intervals.step[row, interval] if running else 0
            h = load(work.steps, taken)
            for i in range(states):
                store(work.point, i, load(work.state, i))
                store(work.total, i, 0.0)
            for stage in range(4):
                if stage % 2 and intervals.controls.shape[2] > controls:  # time moves on at these two stages
                    _interpolate(
                        intervals, work.point[states:], rows, offset, interval, substep + REACH[stage]
                    )
                _evaluate(field, work, (4 * taken + stage) * nodes(field))
                for i in range(states):
                    move = h * load(work.slope, i)
                    store(work.total, i, load(work.total, i) + move * WEIGHT[stage])
                    store(work.point, i, load(work.state, i) + move * REACH[stage + 1])
            for i in range(states):
                store(work.state, i, load(work.state, i) + load(work.total, i))
            taken += 1
    if len(field.logs):
        logarithms.to_logarithms(field.logs, work.state, work.ends)
    return taken


@helper
def retreat(field: Polynomial, work: Scratch, taken: int) -> None:
    """The adjoint of the last `advance`: `work.state` turns from the output's gradient into the input's."""
    states = len(field.rate)
    if len(field.logs):
        logarithms.to_logarithms_adjoint(field.logs, work.state, work.ends)
    for step in range(taken - 1, -1, -1):
        h = load(work.steps, step)
        for i in range(states):
            store(work.total, i, load(work.state, i))
            store(work.point, i, 0.0)
        for stage in range(3, -1, -1):
            for i in range(states):
                seed = load(work.total, i) * WEIGHT[stage] + load(work.point, i) * REACH[stage + 1]
                store(work.slope, i, h * seed)
            _evaluate_adjoint(field, work, (4 * step + stage) * nodes(field))
            for i in range(states):
                if len(work.sources):
                    source = load(work.sources, (4 * step + stage) * states + i)
                    store(work.point, i, load(work.point, i) + source)
                store(work.state, i, load(work.state, i) + load(work.point, i))
    if len(field.logs):
        logarithms.to_values_adjoint(field.logs, work.state, work.ends)
