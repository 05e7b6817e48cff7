"""The classical Runge–Kutta method and its adjoint, for one block of lanes. Each lane has its own intervals."""

from __future__ import annotations

from typing import Any, NamedTuple

import numpy as np

from . import logarithms
from .field import Field, add_up, add_up_adjoint, fill_tape, fill_tape_adjoint, nodes
from .jit import helper, inlined
from .lanes import if_positive, load, pull, scratch, store

#: By stage: the share of the step at which the field is evaluated, and the weight of that slope.
REACH = (0.0, 0.5, 0.5, 1.0, 0.0)
WEIGHT = (1 / 6, 1 / 3, 1 / 3, 1 / 6)
#: The entries of an interval.
STEP, COUNT, CURVES = range(3)


class Intervals(NamedTuple):
    """A row of the `table` is one forecast, with `width` entries for each of its intervals.

    They are the length of a step, the number of steps, and then the coefficients `(power, input)` of the inputs as
    polynomials in the interval's elapsed share. No forecast takes more than `most_steps`.
    """

    table: np.ndarray
    width: int
    most_steps: int


class Scratch(NamedTuple):
    """Buffers of one block. `tape` keeps each stage's nodes, and `steps` each step's length, for the adjoint.

    `sources`, if it has rows, holds gradients that reach each stage's point by another way than its slope.
    """

    state: np.ndarray
    point: np.ndarray
    slope: np.ndarray
    total: np.ndarray
    spans: np.ndarray
    ends: np.ndarray
    steps: np.ndarray
    tape: np.ndarray
    node_grad: np.ndarray
    coefficient_grad: np.ndarray
    sources: np.ndarray


def make_scratch(
    field: Field, intervals: Intervals, sources: bool = False, further_nodes: int = 0
) -> Scratch:
    """Buffers that fit the longest forecast. The tape ends with room for so many `further_nodes`."""
    states = len(field.rate)
    stages = 4 * intervals.most_steps
    stage_nodes = 1 + len(field.shift) + len(field.code)
    rows = {
        "state": states,
        "point": len(field.shift),
        "slope": states,
        "total": states,
        "spans": intervals.table.shape[1],
        "ends": 2 * states,
        "steps": intervals.most_steps,
        "tape": max(1, stages) * stage_nodes + further_nodes,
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


@helper
def advance(field: Field, intervals: Intervals, work: Scratch, rows: np.ndarray, offset: int) -> int:
    """Carry `work.state` over the forecasts `rows + offset`. Returns how many steps are on the tape."""
    states = len(field.rate)
    taken = 0
    if len(field.logs):
        logarithms.to_values(field.logs, work.state, work.ends)
    pull(work.spans, intervals.table, rows, offset)
    for first in range(0, len(work.spans), intervals.width):
        count = load(work.spans, first + COUNT)
        done = 0
        while count > done:
            h = if_positive(count - done, load(work.spans, first + STEP), 0.0)
            store(work.steps, taken, h)
            for i in range(states):
                store(work.point, i, load(work.state, i))
                store(work.total, i, 0.0)
            for stage in range(4):
                base = (4 * taken + stage) * nodes(field)
                if len(work.point) > states:
                    elapsed = done + REACH[stage]
                    share = if_positive(count - elapsed, elapsed / count, 1.0)
                    _set_inputs(work, first + CURVES, first + intervals.width, share)
                fill_tape(field, work.point, work.tape, base)
                for i in range(states):
                    move = h * (add_up(field.sums, i, field.coefficient, work.tape, base) * field.rate[i])
                    store(work.total, i, load(work.total, i) + move * WEIGHT[stage])
                    store(work.point, i, load(work.state, i) + move * REACH[stage + 1])
            for i in range(states):
                store(work.state, i, load(work.state, i) + load(work.total, i))
            done += 1
            taken += 1
    if len(field.logs):
        logarithms.to_logarithms(field.logs, work.state, work.ends)
    return taken


@helper
def retreat(field: Field, work: Scratch, taken: int) -> None:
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
            base = (4 * step + stage) * nodes(field)
            for i in range(states):
                seed = load(work.total, i) * WEIGHT[stage] + load(work.point, i) * REACH[stage + 1]
                seed = h * seed * field.rate[i]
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
                if len(work.sources):
                    source = load(work.sources, (4 * step + stage) * states + i)
                    store(work.point, i, load(work.point, i) + source)
                store(work.state, i, load(work.state, i) + load(work.point, i))
    if len(field.logs):
        logarithms.to_values_adjoint(field.logs, work.state, work.ends)
