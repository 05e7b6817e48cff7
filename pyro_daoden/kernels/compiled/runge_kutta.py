"""A Runge–Kutta method and its adjoint, for one block of lanes. Each lane has its own intervals.

A jump is a step of the length 1 whose stages all stay at its start, which makes it z + f(z). So it needs no
derivatives of its own.
"""

from __future__ import annotations

import math
from typing import Any, NamedTuple

import numpy as np

from . import implicit, logarithms
from .field import Field, add_up, add_up_adjoint, fill_tape, fill_tape_adjoint, nodes
from .jit import helper, inlined
from .lanes import if_positive, load, pull, scratch, store

#: The entries of an interval.
STEP, COUNT, FLOWS, CURVES = range(4)
NEWTON_ITERATIONS = 40  # from far off, each only halves the distance to the root of a square
NEWTON_TOLERANCE = 1e-7  # relative, of the last correction; the error is about its square
FAILED = 1e-3  # a last correction of this relative size means that there is no root nearby


class Tableau(NamedTuple):
    """Butcher's; see `kernels.tableaux`. The diagonal of `a` is constant, and zero if the method is explicit."""

    a: np.ndarray
    b: np.ndarray
    c: np.ndarray


class Intervals(NamedTuple):
    """A row of the `table` is one forecast, with `width` entries for each of its intervals.

    They are the mean length of a step, the number of steps, 1 for a flow or 0 for a jump, and then the coefficients
    `(power, input)` of the inputs as polynomials in the interval's elapsed share. No forecast takes more than
    `most_steps` of the `method`.
    """

    table: np.ndarray
    width: int
    most_steps: int
    method: Tableau


class Scratch(NamedTuple):
    """Buffers of one block. `moves` has a part for each stage of one step.

    For the adjoint, `tape` keeps each stage's nodes and `factors` its LU factors, if it has any. `steps` and `flows`
    keep those entries of each step. `sources`, if it has rows, holds gradients that reach each stage's point by
    another way than its slope.
    """

    state: np.ndarray
    point: np.ndarray
    slope: np.ndarray
    total: np.ndarray
    moves: np.ndarray
    spans: np.ndarray
    ends: np.ndarray
    steps: np.ndarray
    flows: np.ndarray
    tape: np.ndarray
    factors: np.ndarray
    node_grad: np.ndarray
    coefficient_grad: np.ndarray
    sources: np.ndarray


def make_scratch(
    field: Field, intervals: Intervals, sources: bool = False, further_nodes: int = 0
) -> Scratch:
    """Buffers that fit the longest forecast. The tape ends with room for so many `further_nodes`."""
    states, method = len(field.rate), intervals.method
    stages = len(method.b) * intervals.most_steps
    stage_nodes = 1 + len(field.shift) + len(field.code)
    rows = {
        "state": states,
        "point": len(field.shift),
        "slope": states,
        "total": states,
        "moves": len(method.b) * states,
        "spans": intervals.table.shape[1],
        "ends": 2 * states,
        "steps": intervals.most_steps,
        "flows": intervals.most_steps,
        "tape": max(1, stages) * stage_nodes + further_nodes,
        "factors": stages * states**2 * bool(method.a[0, 0]),
        "node_grad": stage_nodes,
        "coefficient_grad": len(field.coefficient),
        "sources": stages * states * sources,
    }
    return Scratch(*scratch(list(rows.values()), field.rate.dtype))


@inlined
def _set_inputs(work: Scratch, first: int, stop: int, share: Any) -> None:
    """By Horner's rule, from the curves in these rows of `spans`."""
    states = len(work.state)
    inputs = len(work.point) - states
    for j in range(inputs):
        value = share * 0.0
        for row in range(stop - inputs + j, first - 1, -inputs):
            value = value * share + load(work.spans, row)
        store(work.point, states + j, value)


@inlined
def reach(method: Tableau, work: Scratch, stage: int, flows: Any, out: np.ndarray) -> None:
    """`out` gets `work.state` plus the earlier `moves`, as this `stage` weighs them."""
    states = len(work.state)
    for i in range(states):
        store(out, i, load(work.state, i))
    for earlier in range(stage):
        if method.a[stage, earlier]:
            weight = flows * method.a[stage, earlier]
            for i in range(states):
                store(out, i, load(out, i) + load(work.moves, earlier * states + i) * weight)


@inlined
def finish_step(method: Tableau, work: Scratch) -> None:
    """Add the `moves` to `work.state`."""
    states = len(work.state)
    for i in range(states):
        total = load(work.moves, i) * method.b[0]
        for stage in range(1, len(method.b)):
            total = total + load(work.moves, stage * states + i) * method.b[stage]
        store(work.state, i, load(work.state, i) + total)


@helper
def _implicit_stage(field: Field, method: Tableau, work: Scratch, step: int, stage: int) -> None:
    """Newton's method for the stage's move. It starts at the stage before, whose point is in `work.point`."""
    states, number = len(work.state), step * len(method.b) + stage
    base, lu, move = number * nodes(field), work.factors[number * states**2 :], work.moves[stage * states :]
    h, flows = load(work.steps, step), load(work.flows, step)
    diagonal = flows * method.a[0, 0]
    reach(method, work, stage, flows, work.total)
    for i in range(states):
        start = load(work.point, i) if stage else load(work.state, i)
        store(move, i, (start - load(work.total, i)) * (1 / method.a[0, 0]))
    tolerance = NEWTON_TOLERANCE if work.state.itemsize == 8 else math.sqrt(NEWTON_TOLERANCE)
    change = size = h * 0.0
    for _ in range(NEWTON_ITERATIONS):
        for i in range(states):
            store(work.point, i, load(work.total, i) + load(move, i) * diagonal)
        fill_tape(field, work.point, work.tape, base)
        implicit.factorise(field, work.tape, base, h * diagonal, lu)
        for i in range(states):
            slope = add_up(field.sums, i, field.coefficient, work.tape, base) * field.rate[i]
            store(work.slope, i, h * slope - load(move, i))
        implicit.solve(lu, work.slope)
        change = size = open_states = h * 0.0
        for i in range(states):
            store(move, i, load(move, i) + load(work.slope, i))
            moved, point, before = load(work.slope, i) * diagonal, load(work.point, i), load(work.state, i)
            own_size = point * point + before * before
            open_states = open_states + if_positive(moved * moved - own_size * tolerance**2, 1.0, 0.0)
            change, size = change + moved * moved, size + own_size
        if not open_states > 0:
            return
    for i in range(states):
        store(move, i, if_positive(change - size * FAILED**2, math.nan, load(move, i)))


@helper
def advance(field: Field, intervals: Intervals, work: Scratch, rows: np.ndarray, offset: int) -> int:
    """Carry `work.state` over the forecasts `rows + offset`. Returns how many steps are on the tape."""
    states, method, graded = len(field.rate), intervals.method, len(work.factors) > 0
    taken = 0
    if len(field.logs):
        logarithms.to_values(field.logs, work.state, work.ends)
    pull(work.spans, intervals.table, rows, offset)
    for first in range(0, len(work.spans), intervals.width):
        count, flows = load(work.spans, first + COUNT), load(work.spans, first + FLOWS)
        done = 0
        while count > done:
            # Over n implicit steps, the share (k / n)² has elapsed after k. Fast transients begin at a row.
            begun, length = count * 0.0 + done, count * 0.0 + 1.0
            if graded:
                begun, length = begun * begun / count, (2 * begun + 1.0) / count
            h = if_positive(count - done, load(work.spans, first + STEP) * length, 0.0)
            store(work.steps, taken, h)
            store(work.flows, taken, flows)
            for stage in range(len(method.b)):
                if len(work.point) > states:
                    elapsed = flows * (begun + length * method.c[stage])
                    share = if_positive(count - elapsed, elapsed / count, 1.0)
                    _set_inputs(work, first + CURVES, first + intervals.width, share)
                if len(work.factors):
                    _implicit_stage(field, method, work, np.int64(taken), stage)
                    continue
                base = (len(method.b) * taken + stage) * nodes(field)
                reach(method, work, stage, flows, work.point)
                fill_tape(field, work.point, work.tape, base)
                for i in range(states):
                    slope = add_up(field.sums, i, field.coefficient, work.tape, base) * field.rate[i]
                    store(work.moves, stage * states + i, h * slope)
            finish_step(method, work)
            done += 1
            taken += 1
    if len(field.logs):
        logarithms.to_logarithms(field.logs, work.state, work.ends)
    return taken


@inlined
def weigh_stage(
    method: Tableau, work: Scratch, step: int, stage: int, sourced: bool, out: np.ndarray
) -> None:
    """`out` gets the gradient of a stage's slope.

    `work.total` has that of the step's end, and `moves` have those of the later stages' points.
    """
    states, number = len(work.state), step * len(method.b) + stage
    h = load(work.steps, step)
    inside = h * load(work.flows, step)
    for i in range(states):
        store(out, i, load(work.total, i) * (h * method.b[stage]))
    for later in range(stage + 1, len(method.b)):
        if method.a[later, stage]:
            weight = inside * method.a[later, stage]
            for i in range(states):
                store(out, i, load(out, i) + load(work.moves, later * states + i) * weight)
    if len(work.factors):
        for i in range(states if sourced else 0):
            store(out, i, load(out, i) + load(work.sources, number * states + i) * (inside * method.a[0, 0]))
        implicit.solve_transposed(work.factors[number * states**2 :], out[:states])


@helper
def retreat(field: Field, method: Tableau, work: Scratch, taken: int) -> None:
    """The adjoint of the last `advance`: `work.state` turns from the output's gradient into the input's."""
    states, sourced = len(field.rate), len(work.sources) > 0
    if len(field.logs):
        logarithms.to_logarithms_adjoint(field.logs, work.state, work.ends)
    for step in range(taken - 1, -1, -1):
        for i in range(states):
            store(work.total, i, load(work.state, i))
        for stage in range(len(method.b) - 1, -1, -1):
            number = len(method.b) * step + stage
            base = number * nodes(field)
            weigh_stage(method, work, step, stage, sourced, work.slope)
            for i in range(states):
                seed = load(work.slope, i) * field.rate[i]
                add_up_adjoint(
                    field.sums,
                    i,
                    field.coefficient,
                    work.tape,
                    base,
                    seed,
                    work.node_grad,
                    work.coefficient_grad,
                )
            fill_tape_adjoint(field, work.tape, base, work.node_grad, work.coefficient_grad, work.point)
            for i in range(states):
                by_point = load(work.point, i)
                if sourced:
                    by_point = by_point + load(work.sources, number * states + i)
                store(work.moves, stage * states + i, by_point)
                store(work.state, i, load(work.state, i) + by_point)
    if len(field.logs):
        logarithms.to_values_adjoint(field.logs, work.state, work.ends)
