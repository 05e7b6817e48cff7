"""One Gauss–Newton step of the smoother, with another θ in each lane: linearise a `System`, and run `kalman` on it.

Around a path z, the deviation δ follows

    δ_t = F(z_{t-1}) - z_t + J δ_{t-1} + w          log p(x | δ) ≈ density + y · hᵀδ - (hᵀδ)² / 2

for each reading, whose residual y and slope h are whitened. The filter integrates that exactly. At the mode, its
evidence is Laplace's approximation.

A path begins with one more point, the free first states, from which `System.start` gives all of z_0.
"""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np

from . import kalman
from .jit import helper, inlined
from .lanes import LANES, if_positive, load, root, store, vectors
from .system import Block, Records, System, arrive, enter, read, weigh

WILD = 30.0  # standard deviations in one step, beyond which the flow has exploded
CUT_NOISE = 3.0  # standard deviations: across an exploded step, any plausible state may follow
_LARGE = 1e100  # a product of variances moves into the sum of logarithms before it can overflow
#: The rows of `Sweep.tally`.
EVIDENCE, VOLUME, CUTS, SIZE, SHARE, REACH, TURN, LAST = range(8)
TALLIES = 8


class Sweep(NamedTuple):
    """Buffers, with the lanes last. `path` and `delta` have a row for each state of each point.

    The others are what `kalman` takes, for one sequence. `columns`, `innovations` and `spread` serve `first_spread`.
    """

    path: np.ndarray
    delta: np.ndarray
    tally: np.ndarray
    jacobian: np.ndarray
    noise: np.ndarray
    slope: np.ndarray
    covariance: np.ndarray
    gain: np.ndarray
    variance: np.ndarray
    means: np.ndarray
    readings: np.ndarray
    multipliers: np.ndarray
    column_spare: np.ndarray
    matrix_spare: np.ndarray
    columns: np.ndarray
    innovations: np.ndarray
    spread: np.ndarray


@inlined
def add(buffer: np.ndarray, row: int, value: float) -> None:
    """To every lane of a row."""
    store(buffer, row, load(buffer, row) + value)


@inlined
def _filter(sweep: Sweep, points: np.ndarray) -> kalman.Arrays:
    return kalman.Arrays(
        vectors(sweep.jacobian),
        vectors(sweep.noise),
        vectors(sweep.slope),
        points,
        vectors(sweep.covariance),
        vectors(sweep.gain),
        vectors(sweep.variance),
    )


@helper
def _cut_if_wild(system: System, block: Block, sweep: Sweep, time: int) -> None:
    """Where the flow explodes, a tangent means nothing. Cutting the chain there lets the data pull the path back.

    `terms[0]` becomes 1 in those lanes, and 0 in the others.
    """
    states = len(system.loc)
    before = after = steep = 0.0
    for i in range(states):
        back = (load(block.state, i) - load(sweep.path, time * states + i)) * (1 / system.scale[i])
        ahead = (load(block.state, i) - load(sweep.path, (time + 1) * states + i)) * (1 / system.scale[i])
        before += back * back
        after += ahead * ahead
        for j in range(states):
            slope = load(block.state, states * (1 + i) + j) * (system.scale[j] / system.scale[i] / WILD**2)
            steep += slope * slope
    room = 1.0 - if_positive(before - after, after, before) * (1 / WILD**2) - steep
    store(block.terms, 0, if_positive(room, 0.0, 1.0))
    if load(block.terms, 0) != 0:
        add(sweep.tally, CUTS, load(block.terms, 0))
        for k in range(states * (1 + states)):
            store(
                block.state, k, if_positive(room, load(block.state, k), system.loc[k] if k < states else 0.0)
            )


@helper
def _note_step(
    system: System, block: Block, sweep: Sweep, time: int, stretch: float, looseness: float
) -> None:
    """J, c and Q, from the forecast and its Jacobian in `state`."""
    states, noise = len(system.loc), vectors(sweep.noise)[0, time]
    jacobian, shift = vectors(sweep.jacobian)[0, time], vectors(sweep.means)[0, time + 1]
    width = noise.shape[1]
    store(block.terms, 0, 0.0)
    if time > 0:
        _cut_if_wild(system, block, sweep, time)
    added = load(block.terms, 0) * CUT_NOISE**2 + (looseness**2 if time > 0 else 0.0)
    for i in range(states):
        shift[i, 0] = load(block.state, i) - load(sweep.path, (time + 1) * states + i)
        for j in range(states):
            jacobian[i, j] = load(block.state, states * (1 + i) + j)
        for j in range(width):
            noise[i, j] = load(block.noise, i * width + j) * stretch**2
        noise[i, min(i, width - 1)] += added * system.scale[i] ** 2


@helper
def _note_readings(system: System, block: Block, sweep: Sweep, time: int, values: np.ndarray) -> None:
    """h and y of each channel, after `read`. `EVIDENCE` gets their densities."""
    states, links = len(system.loc), system.readings.links
    slope, readings = vectors(sweep.slope)[0, time + 1], vectors(sweep.readings)[0, time + 1]
    for channel in range(len(values)):
        for i in range(states):
            slope[channel, i] = 0.0
        if math.isnan(values[channel]):
            continue
        weigh(system, block, channel, values[channel])
        weight = root(load(block.terms, 2))
        for link in range(len(links)):
            if links[link, 0] == channel:
                own = np.int64(links[link, 1])
                by_state = load(block.tape, links[link, 2]) * load(block.state, states * (1 + own) + own)
                slope[channel, own] = by_state * weight
        readings[channel, 0] = if_positive(weight, load(block.terms, 1) / weight, 0.0)
        add(sweep.tally, EVIDENCE, load(block.terms, 0))


@helper
def linearise(
    system: System,
    records: Records,
    block: Block,
    sweep: Sweep,
    sequence: int,
    prior: np.ndarray,
    looseness: float,
) -> None:
    """Along `path`. `prior` has the mean of the free first states, and then the rows of their covariance."""
    states, tangents = len(system.loc), np.bool_(True)
    store(sweep.tally, EVIDENCE, 0.0)
    store(sweep.tally, CUTS, 0.0)
    for i in range(states):
        vectors(sweep.means)[0, 0, i, 0] = prior[0, i] - load(sweep.path, i)
        for j in range(states):
            vectors(sweep.covariance)[0, 0, i, j] = prior[1 + i, j]
    enter(system, block, sweep.path, np.int64(0), tangents)
    for time in range(records.lengths[sequence]):
        arrive(system, records, block, sequence, time, tangents)
        _note_step(
            system, block, sweep, time, records.stretch[sequence, time - 1] if time else 0.0, looseness
        )
        enter(system, block, sweep.path, (time + 1) * states, tangents)
        read(system, block, tangents)
        _note_readings(system, block, sweep, time, records.values[sequence, time])


@helper
def perturb(sweep: Sweep, white: np.ndarray, points: int) -> None:
    """Add `white` `(point, state or channel, lane)` to the shifts and the readings, so that the step is a draw."""
    means, readings, noise = vectors(sweep.means)[0], vectors(sweep.readings)[0], vectors(white)
    states = means.shape[1]
    for point in range(points):
        for i in range(states):
            means[point, i, 0] += noise[point, i]
        for channel in range(readings.shape[1]):
            readings[point, channel, 0] += noise[point, states + channel]


@helper
def _settle_volume(tally: np.ndarray) -> None:
    for lane in range(LANES):
        tally[EVIDENCE, lane] -= math.log(tally[VOLUME, lane]) / 2
        tally[VOLUME, lane] = 1.0


@helper
def _tally_squares(sweep: Sweep, points: int, innovations: bool) -> None:
    """Before the filter, take the residuals' squares out of `EVIDENCE`. After it, put the `innovations`' density in."""
    readings, variance = vectors(sweep.readings)[0], vectors(sweep.variance)[0]
    store(sweep.tally, VOLUME, 1.0)
    for point in range(points):
        for channel in range(readings.shape[1]):
            if variance[point, channel] != math.inf:
                half_square = readings[point, channel, 0] * readings[point, channel, 0] * 0.5
                if not innovations:
                    add(sweep.tally, EVIDENCE, half_square)
                    continue
                add(sweep.tally, EVIDENCE, 0.0 - half_square / variance[point, channel])
                store(sweep.tally, VOLUME, load(sweep.tally, VOLUME) * variance[point, channel])
                if load(sweep.tally, VOLUME) > _LARGE:
                    _settle_volume(sweep.tally)
    if innovations:
        _settle_volume(sweep.tally)


@helper
def solve(system: System, sweep: Sweep, points: np.ndarray) -> None:
    """After `linearise`: replace `delta` by the step, and tally its size and how it lies to the old one."""
    arrays, tally, states = _filter(sweep, points), sweep.tally, len(system.loc)
    means, readings, multipliers = vectors(sweep.means), vectors(sweep.readings), vectors(sweep.multipliers)
    kalman.covariances_within(arrays, vectors(sweep.matrix_spare))
    _tally_squares(sweep, points[0], np.bool_(False))
    kalman.forward_within(arrays, means, readings, multipliers, np.bool_(False), vectors(sweep.column_spare))
    _tally_squares(sweep, points[0], np.bool_(True))
    kalman.backward_within(arrays, means, readings, multipliers, np.bool_(False), vectors(sweep.column_spare))
    for row in (SIZE, TURN, LAST):
        store(tally, row, 0.0)
    for point in range(points[0]):
        for i in range(states):
            delta, weight = means[0, point, i, 0], 1 / (system.scale[i] * system.scale[i])
            last, square = load(sweep.delta, point * states + i), delta * delta * weight
            store(tally, SIZE, if_positive(square - load(tally, SIZE), square, load(tally, SIZE)))
            add(tally, TURN, delta * last * weight)
            add(tally, LAST, last * last * weight)
            store(sweep.delta, point * states + i, delta)
    store(tally, SIZE, root(load(tally, SIZE)))


@helper
def first_spread(sweep: Sweep, points: np.ndarray) -> None:
    """After `solve`: the posterior covariance P - P N P of the free first states, whose prior has P.

    P N P is a sum of squares of innovations, and so keeps more digits than the backward pass would.
    """
    arrays, spread = _filter(sweep, points), vectors(sweep.spread)
    columns, innovations = vectors(sweep.columns), vectors(sweep.innovations)
    for point in range(points[0]):
        for j in range(len(spread)):
            for i in range(len(spread)):
                columns[0, point, i, j] = 0.0
            for channel in range(innovations.shape[2]):
                innovations[0, point, channel, j] = 0.0
    for i in range(len(spread)):
        for j in range(len(spread)):
            columns[0, 0, i, j] = spread[i, j] = arrays.covariance[0, 0, i, j]
    kalman.forward_within(arrays, columns, innovations, columns, np.bool_(False), vectors(sweep.matrix_spare))
    for point in range(points[0]):
        for channel in range(innovations.shape[2]):
            if arrays.variance[0, point, channel] != math.inf:
                own, share = innovations[0, point, channel], 1 / arrays.variance[0, point, channel]
                for i in range(len(spread)):
                    for j in range(len(spread)):
                        spread[i, j] -= own[i] * share * own[j]
