"""The Jacobians of the RK4 flow, and the adjoint of that by the state, for one block of lanes.

The field's own Jacobian A is found at each stage. Then one row of the flow's Jacobian after the other goes back
through the stages, as dλ/dt = -λ A. On its way it gives each stage's weights: how that state's end changes with the
stage's slopes. Those also give the derivatives by the coefficients.

A has a link only where an equation reads a state, and a weight of zero is passed over. So on a ring a row costs little
more than its few neighbours.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from .field import Field, Sums, add_up, add_up_adjoint, fill_tape_adjoint, nodes
from .flow import take_block
from .instructions import run
from .jit import helper, kernel
from .lanes import LANES, load, pick, pull, push, scratch, silence, store
from .rk4 import REACH, WEIGHT, Intervals, Scratch, advance, retreat


class Links(NamedTuple):
    """The entries of A, each by the state that it `reads`. Equation i has those from `starts[i]` on."""

    starts: np.ndarray
    reads: np.ndarray
    sums: Sums


class Slopes(NamedTuple):
    """Each term of an equation's `sums` is a part of its derivative by one column of θ. They need more `code`."""

    code: np.ndarray
    sums: Sums


class Tangents(NamedTuple):
    """Buffers. `links` and `weights` have a part for each stage, and `jacobian` is the flow's, row by row."""

    links: np.ndarray
    weights: np.ndarray
    jacobian: np.ndarray


def make_tangents(links: Links, work: Scratch, kept_rows: int = 1) -> Tangents:
    """Buffers for as many steps as `work` holds, and for the weights of so many rows."""
    states = len(work.state)
    stages = 4 * len(work.steps)
    sizes = stages * len(links.reads), kept_rows * stages * states, states * states
    return Tangents(*scratch(sizes, work.state.dtype))


@helper
def differentiate(field: Field, links: Links, tape: np.ndarray, stages: int, out: np.ndarray) -> None:
    """Fill `out` with A at so many `stages` of the `tape`."""
    for stage in range(stages):
        for i in range(len(field.rate)):
            for link in range(links.starts[i], links.starts[i + 1]):
                total = add_up(links.sums, link, field.coefficient, tape, stage * nodes(field))
                store(
                    out,
                    stage * len(links.reads) + link,
                    total * (field.rate[i] * field.gain[links.reads[link]]),
                )


@helper
def pull_back(links: Links, work: Scratch, tangents: Tangents, taken: int, row: int, kept_at: int) -> None:
    """After `differentiate`, fill one `row` of the flow's Jacobian, and its weights from `kept_at` on."""
    states = len(work.state)
    first = row * states
    for j in range(states):
        store(tangents.jacobian, first + j, 1.0 if j == row else 0.0)
    for step in range(taken - 1, -1, -1):
        h = load(work.steps, step)
        for j in range(states):
            store(work.total, j, load(tangents.jacobian, first + j))
            store(work.slope, j, 0.0)
        for stage in range(3, -1, -1):
            here = kept_at + (4 * step + stage) * states
            own_links = (4 * step + stage) * len(links.reads)
            for j in range(states):
                weight = load(work.total, j) * WEIGHT[stage] + load(work.slope, j) * REACH[stage + 1]
                store(tangents.weights, here + j, h * weight)
                store(work.slope, j, 0.0)
            for i in range(states):
                weight = load(tangents.weights, here + i)
                if weight != 0:
                    for link in range(links.starts[i], links.starts[i + 1]):
                        pulled = weight * load(tangents.links, own_links + link)
                        store(work.slope, links.reads[link], load(work.slope, links.reads[link]) + pulled)
            for j in range(states):
                store(tangents.jacobian, first + j, load(tangents.jacobian, first + j) + load(work.slope, j))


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
    links: Links,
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
        differentiate(field, links, work.tape, 4 * taken, tangents.links)
        for row in range(states):
            pull_back(links, work, tangents, taken, row, row * 4 * taken * states if len(columns) else 0)
        push(tangents.jacobian, by_state, index[0], np.int64(0), count)
        if len(columns):
            _by_coefficient(field, slopes, work.tape, tangents.weights, 4 * taken, columns)
            push(columns, by_coefficient, index[0], np.int64(0), count)


@helper
def _pull_back_adjoint(
    links: Links, work: Scratch, tangents: Tangents, taken: int, link_grad: np.ndarray
) -> None:
    """From the gradient in `work.state` of the last row, which goes forward as a tangent, add to `link_grad`."""
    states = len(work.state)
    for step in range(taken):
        h = load(work.steps, step)
        for j in range(states):
            store(work.point, j, load(work.state, j))
            store(work.total, j, load(work.state, j))
        for stage in range(4):
            own_links = (4 * step + stage) * len(links.reads)
            for i in range(states):
                weight = load(tangents.weights, (4 * step + stage) * states + i)
                slope = h * 0.0
                for link in range(links.starts[i], links.starts[i + 1]):
                    slope = slope + load(tangents.links, own_links + link) * load(
                        work.point, links.reads[link]
                    )
                store(work.slope, i, h * slope)
                if weight != 0:
                    for link in range(links.starts[i], links.starts[i + 1]):
                        share = weight * load(work.point, links.reads[link])
                        store(link_grad, own_links + link, load(link_grad, own_links + link) + share)
            for j in range(states):
                store(work.point, j, load(work.total, j) + load(work.slope, j) * REACH[stage + 1])
                store(work.state, j, load(work.state, j) + load(work.slope, j) * WEIGHT[stage])


@helper
def _differentiate_adjoint(
    field: Field, links: Links, work: Scratch, stages: int, link_grad: np.ndarray
) -> None:
    """From `link_grad`, which is left at zero, to `work.coefficient_grad` and `work.sources`."""
    states = len(field.rate)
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
    links: Links,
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
        differentiate(field, links, work.tape, 4 * taken, tangents.links)
        for row in range(z.shape[1]):
            pull_back(links, work, tangents, taken, row, np.int64(0))
            pull(work.state, seeds, index[0], row * len(z))
            silence(work.state, count)
            _pull_back_adjoint(links, work, tangents, taken, link_grad)
        _differentiate_adjoint(field, links, work, 4 * taken, link_grad)
        pull(work.state, forecast_seed, index[0], np.int64(0))
        silence(work.state, count)
        retreat(field, work, taken)
        push(work.state, out, index[0], np.int64(0), count)
