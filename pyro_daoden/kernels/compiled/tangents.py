"""The Jacobians of the flow, and the adjoint of that by the state, for one block of lanes.

The field's own Jacobian A is found at each stage. Then one row of the flow's Jacobian after the other goes back
through the stages, as dλ/dt = -λ A. On its way it gives each stage's weights: how that state's end changes with the
stage's slopes. Those also give the derivatives by the coefficients.

A has a link only where an equation reads a state, and a weight of zero is passed over. So on a ring a row costs little
more than its few neighbours.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from . import implicit
from .field import Field, Links, Sums, add_up_adjoint, fill_tape_adjoint, link_at, nodes
from .flow import take_block
from .instructions import run
from .jit import helper, kernel
from .lanes import LANES, load, pick, pull, push, scratch, silence, store
from .runge_kutta import Intervals, Scratch, Tableau, advance, finish_step, reach, retreat, weigh_stage


class Slopes(NamedTuple):
    """Each term of an equation's `sums` is a part of its derivative by one column of θ. They need more `code`."""

    code: np.ndarray
    sums: Sums


class Tangents(NamedTuple):
    """Buffers. `links` and `weights` have a part for each stage, and `jacobian` is the flow's, row by row."""

    links: np.ndarray
    weights: np.ndarray
    jacobian: np.ndarray


def make_tangents(field: Field, method: Tableau, work: Scratch, kept_rows: int = 1) -> Tangents:
    """Buffers for as many steps as `work` holds, and for the weights of so many rows."""
    states = len(work.state)
    stages = len(method.b) * len(work.steps)
    sizes = stages * len(field.links.reads), kept_rows * stages * states, states * states
    return Tangents(*scratch(sizes, work.state.dtype))


@helper
def differentiate(field: Field, tape: np.ndarray, stages: int, out: np.ndarray) -> None:
    """Fill `out` with A at so many `stages` of the `tape`."""
    links = field.links
    for stage in range(stages):
        for i in range(len(field.rate)):
            for link in range(links.starts[i], links.starts[i + 1]):
                store(
                    out, stage * len(links.reads) + link, link_at(field, i, link, tape, stage * nodes(field))
                )


@helper
def pull_back(
    links: Links, method: Tableau, work: Scratch, tangents: Tangents, taken: int, row: int, kept_at: int
) -> None:
    """After `differentiate`, fill one `row` of the flow's Jacobian, and its weights from `kept_at` on."""
    states = len(work.state)
    first = row * states
    for j in range(states):
        store(tangents.jacobian, first + j, 1.0 if j == row else 0.0)
    for step in range(taken - 1, -1, -1):
        for j in range(states):
            store(work.total, j, load(tangents.jacobian, first + j))
        for stage in range(len(method.b) - 1, -1, -1):
            number, here = len(method.b) * step + stage, stage * states
            weights = tangents.weights[kept_at + number * states :]
            weigh_stage(method, work, step, stage, False, weights)
            for j in range(states):
                store(work.moves, here + j, 0.0)
            for i in range(states):
                weight = load(weights, i)
                if weight != 0:
                    for link in range(links.starts[i], links.starts[i + 1]):
                        pulled = weight * load(tangents.links, number * len(links.reads) + link)
                        place = here + np.int64(links.reads[link])
                        store(work.moves, place, load(work.moves, place) + pulled)
            for j in range(states):
                store(
                    tangents.jacobian,
                    first + j,
                    load(tangents.jacobian, first + j) + load(work.moves, here + j),
                )


@helper
def _by_coefficient(
    field: Field, slopes: Slopes, tape: np.ndarray, weights: np.ndarray, stages: int, out: np.ndarray
) -> None:
    """Fill `out` with ∂F/∂θ row by row, from the `weights` of all rows."""
    states = len(field.rate)
    columns = len(out) // states
    terms = slopes.sums.terms
    for k in range(len(out)):
        store(out, k, 0.0)
    for stage in range(
        stages - 1, -1, -1
    ):  # backward, since the further nodes overwrite those of later stages
        base = stage * nodes(field)
        run(slopes.code, field.coefficient, tape, base, nodes(field))
        for row in range(states):
            for i in range(states):
                weight = load(weights, (row * stages + stage) * states + i) * field.rate[i]
                if weight != 0:
                    for k in range(slopes.sums.starts[i], slopes.sums.starts[i + 1]):
                        slope = load(tape, base + terms[k, 0]) * pick(field.coefficient, terms[k, 1])
                        place = row * columns + terms[k, 2]
                        store(out, place, load(out, place) + weight * slope)


@kernel
def jacobian(
    field: Field,
    intervals: Intervals,
    work: Scratch,
    index: np.ndarray,
    start: int,
    stop: int,
    z: np.ndarray,
    tangents: Tangents,
    slopes: Slopes,
    columns: np.ndarray,
    forecast: np.ndarray,
    by_state: np.ndarray,
    by_coefficient: np.ndarray,
) -> None:
    """Add F(z), ∂F/∂z and, if the buffer `columns` has rows, ∂F/∂θ to the last three. A matrix is one row of those.

    For positive states, those are the derivatives of and by their values, not their logarithms.
    """
    states = z.shape[1]
    for first in range(start, stop, LANES):
        count = min(LANES, stop - first)
        take_block(index, first, count, len(intervals.table))
        pull(work.state, z, index[0], np.int64(0))
        taken = advance(field, intervals, work, index[1], np.int64(0))
        push(work.state, forecast, index[0], np.int64(0), count)
        stages = len(intervals.method.b) * taken
        differentiate(field, work.tape, stages, tangents.links)
        for row in range(states):
            pull_back(
                field.links,
                intervals.method,
                work,
                tangents,
                taken,
                row,
                row * stages * states if len(columns) else 0,
            )
        push(tangents.jacobian, by_state, index[0], np.int64(0), count)
        if len(columns):
            _by_coefficient(field, slopes, work.tape, tangents.weights, stages, columns)
            push(columns, by_coefficient, index[0], np.int64(0), count)


@helper
def _pull_back_adjoint(
    links: Links, method: Tableau, work: Scratch, tangents: Tangents, taken: int, link_grad: np.ndarray
) -> None:
    """From the gradient in `work.state` of the last row, which goes forward as a tangent, add to `link_grad`."""
    states = len(work.state)
    for step in range(taken):
        h = load(work.steps, step)
        for stage in range(len(method.b)):
            number = len(method.b) * step + stage
            own_links = number * len(links.reads)
            reach(method, work, stage, load(work.flows, step), work.total)
            if len(work.factors):
                implicit.solve(work.factors[number * states**2 :], work.total)
            for i in range(states):
                weight = load(tangents.weights, number * states + i)
                slope = h * 0.0
                for link in range(links.starts[i], links.starts[i + 1]):
                    slope = slope + load(tangents.links, own_links + link) * load(
                        work.total, links.reads[link]
                    )
                store(work.moves, stage * states + i, h * slope)
                if weight != 0:
                    for link in range(links.starts[i], links.starts[i + 1]):
                        share = weight * load(work.total, links.reads[link])
                        store(link_grad, own_links + link, load(link_grad, own_links + link) + share)
        finish_step(method, work)


@helper
def _differentiate_adjoint(field: Field, work: Scratch, stages: int, link_grad: np.ndarray) -> None:
    """From `link_grad`, which is left at zero, to `work.coefficient_grad` and `work.sources`."""
    links, states = field.links, len(field.rate)
    for stage in range(stages):
        base = stage * nodes(field)
        for i in range(states):
            for link in range(links.starts[i], links.starts[i + 1]):
                place = stage * len(links.reads) + link
                seed = load(link_grad, place) * (field.rate[i] * field.gain[links.reads[link]])
                store(link_grad, place, 0.0)
                add_up_adjoint(
                    links.sums,
                    link,
                    field.coefficient,
                    work.tape,
                    base,
                    seed,
                    work.node_grad,
                    work.coefficient_grad,
                )
        sources = work.sources[stage * states :]
        fill_tape_adjoint(field, work.tape, base, work.node_grad, work.coefficient_grad, sources)


@kernel
def jacobian_adjoint(
    field: Field,
    intervals: Intervals,
    work: Scratch,
    index: np.ndarray,
    start: int,
    stop: int,
    z: np.ndarray,
    tangents: Tangents,
    link_grad: np.ndarray,
    forecast_seed: np.ndarray,
    seeds: np.ndarray,
    out: np.ndarray,
) -> None:
    """From the gradients of F(z) and ∂F/∂z, add that of z to `out`, and add to `work.coefficient_grad`.

    `seeds` has the first row of the latter for all points, then the second, and so on.
    """
    for first in range(start, stop, LANES):
        count = min(LANES, stop - first)
        take_block(index, first, count, len(intervals.table))
        pull(work.state, z, index[0], np.int64(0))
        taken = advance(field, intervals, work, index[1], np.int64(0))
        stages = len(intervals.method.b) * taken
        differentiate(field, work.tape, stages, tangents.links)
        for row in range(z.shape[1]):
            pull_back(field.links, intervals.method, work, tangents, taken, row, np.int64(0))
            pull(work.state, seeds, index[0], row * len(z))
            silence(work.state, count)
            _pull_back_adjoint(field.links, intervals.method, work, tangents, taken, link_grad)
        _differentiate_adjoint(field, work, stages, link_grad)
        pull(work.state, forecast_seed, index[0], np.int64(0))
        silence(work.state, count)
        retreat(field, intervals.method, work, taken)
        push(work.state, out, index[0], np.int64(0), count)
