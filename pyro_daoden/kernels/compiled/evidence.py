"""log p(x | θ) for many θ at once, one in each lane.

`smooth` is the iterated Kalman smoother in covariance form, which unlike the information form can have a known first
state and no process noise. Around a path z, the deviation δ follows

    δ_t = F(z_{t-1}) - z_t + J δ_{t-1} + q ε          log p(x | δ) ≈ density + score · u - information · u² / 2

with u = h · δ for each reading. The filter integrates that exactly, and the backward pass of Bryson and Frazier gives
the step to the next path. At the mode, the filter's evidence is Laplace's approximation.

A path begins with one more point, the free first states, from which `System.start` gives all of z_0.
"""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np

from .jit import helper, inlined, kernel
from .lanes import LANES, across, if_positive, load, root, store
from .system import Block, Records, System, arrive, enter, read, set_lane, weigh

_WILD = 30.0  # standard deviations in one step, beyond which the flow has exploded
_CUT_NOISE = 3.0  # standard deviations: across an exploded step, any plausible state may follow
_FIRST_REACH = 1.0  # standard deviations, of the longest step until the linearisation has proved itself
_LEAST_SHARE = 0.05  # of a step; less would stall
_LOOSE_FALL, _TIGHT = 0.6, 1e-3  # per iteration of the added noise, and where it ends
_LARGE = 1e100  # a product of variances moves into the sum of logarithms before it can overflow
#: The rows of `Sweep.tally`.
EVIDENCE, VOLUME, CUTS, SIZE, SHARE, REACH, TURN, LAST = range(8)
TALLIES = 8


class Sweep(NamedTuple):
    """Buffers. The first six have rows for every time, and the others for the present one.

    `gains` has, per reading, h, the covariance times h, and two factors. `cross` is the covariance with the free
    first states, and `spread` is their own; both may have no rows.
    """

    path: np.ndarray
    delta: np.ndarray
    means: np.ndarray
    covariances: np.ndarray
    jacobians: np.ndarray
    gains: np.ndarray
    mean: np.ndarray
    covariance: np.ndarray
    cross: np.ndarray
    spread: np.ndarray
    spare: np.ndarray
    tally: np.ndarray


class Settings(NamedTuple):
    """`looseness` is a process noise, in standard deviations, that is added at first and then fades."""

    tolerance: float
    iterations: int
    looseness: float


class Found(NamedTuple):
    """By row and sequence. `error` is the last step's length, and infinite if the flow exploded.

    `first` and `spread` are the mean and covariance of the free first states. `spread` and `paths` may be empty.
    """

    evidence: np.ndarray
    error: np.ndarray
    first: np.ndarray
    spread: np.ndarray
    paths: np.ndarray


@inlined
def _add(buffer: np.ndarray, row: int, value: float) -> None:
    store(buffer, row, load(buffer, row) + value)


@helper
def _copy(target: np.ndarray, base: int, source: np.ndarray, first: int, count: int) -> None:
    for k in range(count):
        store(target, base + k, load(source, first + k))


@helper
def _multiply(
    target: np.ndarray, jacobians: np.ndarray, base: int, matrix: np.ndarray, states: int, columns: int
) -> None:
    """`target` = J · `matrix`."""
    for i in range(states):
        for j in range(columns):
            total = load(jacobians, base + i * states) * load(matrix, j)
            for k in range(1, states):
                total = total + load(jacobians, base + i * states + k) * load(matrix, k * columns + j)
            store(target, i * columns + j, total)


@helper
def _cut_if_wild(system: System, block: Block, sweep: Sweep, time: int) -> None:
    """Where the flow explodes, a tangent means nothing. Cutting the chain there lets the data pull the path back.

    `terms[0]` becomes 1 in those lanes, and 0 in the others.
    """
    states = len(system.loc)
    before = after = steep = load(block.tape, 0) * 0.0
    for i in range(states):
        back = (load(block.state, i) - load(sweep.path, time * states + i)) * (1 / system.scale[i])
        ahead = (load(block.state, i) - load(sweep.path, (time + 1) * states + i)) * (1 / system.scale[i])
        before, after = before + back * back, after + ahead * ahead
        for j in range(states):
            slope = load(block.state, states * (1 + i) + j) * (system.scale[j] / system.scale[i] / _WILD**2)
            steep = steep + slope * slope
    room = 1.0 - if_positive(before - after, after, before) * (1 / _WILD**2) - steep
    store(block.terms, 0, if_positive(room, 0.0, 1.0))
    if across(load(block.terms, 0)) > 0:
        _add(sweep.tally, CUTS, load(block.terms, 0))
        for k in range(states * (1 + states)):
            store(
                block.state, k, if_positive(room, load(block.state, k), system.loc[k] if k < states else 0.0)
            )


@helper
def _predict(system: System, block: Block, sweep: Sweep, time: int, stretch: float, looseness: float) -> None:
    """From the forecast and its Jacobian in `state`."""
    states, base = len(system.loc), time * len(system.loc) ** 2
    if time > 0:
        _cut_if_wild(system, block, sweep, time)
    _copy(sweep.jacobians, base, block.state, states, states * states)
    _multiply(sweep.spare, sweep.jacobians, base, sweep.mean, states, np.int64(1))
    for i in range(states):
        offset = load(block.state, i) - load(sweep.path, (time + 1) * states + i)
        store(sweep.mean, i, load(sweep.spare, i) + offset)
    _multiply(sweep.spare, sweep.jacobians, base, sweep.covariance, states, states)
    for i in range(states):
        for j in range(i + 1):
            total = load(sweep.spare, i * states) * load(sweep.jacobians, base + j * states)
            for k in range(1, states):
                total = total + load(sweep.spare, i * states + k) * load(
                    sweep.jacobians, base + j * states + k
                )
            if i == j and time > 0:
                noise = load(block.process_std, i) * stretch
                added = (load(block.terms, 0) * _CUT_NOISE**2 + looseness**2) * system.scale[i] ** 2
                total = total + noise * noise + added
            store(sweep.covariance, i * states + j, total)
            store(sweep.covariance, j * states + i, total)
    if len(sweep.cross):
        _multiply(sweep.spare, sweep.jacobians, base, sweep.cross, states, states)
        _copy(sweep.cross, np.int64(0), sweep.spare, np.int64(0), states * states)


@helper
def _update(system: System, block: Block, sweep: Sweep, channel: int, base: int) -> None:
    """By one reading, whose `terms` are ready. Its `gains` start at the row `base`."""
    states, links, gains = len(system.loc), system.readings.links, sweep.gains
    for i in range(states):
        store(gains, base + i, 0.0)
    for link in range(len(links)):
        if links[link, 0] == channel:
            i = np.int64(links[link, 1])
            store(gains, base + i, load(block.tape, links[link, 2]) * load(block.state, states * (1 + i) + i))
    expected = variance = load(block.tape, 0) * 0.0
    for i in range(states):
        total = load(sweep.covariance, i * states) * load(gains, base)
        for k in range(1, states):
            total = total + load(sweep.covariance, i * states + k) * load(gains, base + k)
        store(gains, base + states + i, total)
        expected = expected + load(gains, base + i) * load(sweep.mean, i)
        variance = variance + load(gains, base + i) * total
    score, information = load(block.terms, 1), load(block.terms, 2)
    left, volume = score - information * expected, 1.0 + information * variance
    pull, shrink = left / volume, information / volume
    store(gains, base + 2 * states, pull)
    store(gains, base + 2 * states + 1, shrink)
    gain = (score + left) * expected + left * pull * variance
    _add(sweep.tally, EVIDENCE, load(block.terms, 0) + gain * 0.5)
    store(sweep.tally, VOLUME, load(sweep.tally, VOLUME) * volume)

    for i in range(states):
        _add(sweep.mean, i, load(gains, base + states + i) * pull)
        weight = load(gains, base + states + i) * shrink
        for j in range(states):
            _add(sweep.covariance, i * states + j, 0.0 - weight * load(gains, base + states + j))
    for j in range(states if len(sweep.cross) else 0):
        total = load(sweep.cross, j) * load(gains, base)
        for k in range(1, states):
            total = total + load(sweep.cross, k * states + j) * load(gains, base + k)
        store(sweep.spare, j, total)
    for i in range(states if len(sweep.cross) else 0):
        own, first = load(gains, base + states + i) * shrink, load(sweep.spare, i) * shrink
        for j in range(states):
            _add(sweep.cross, i * states + j, 0.0 - own * load(sweep.spare, j))
            _add(sweep.spread, i * states + j, 0.0 - first * load(sweep.spare, j))


@helper
def _settle_volume(tally: np.ndarray) -> None:
    for lane in range(LANES):
        tally[EVIDENCE, lane] -= math.log(tally[VOLUME, lane]) / 2
        tally[VOLUME, lane] = 1.0


@helper
def _keep(sweep: Sweep, point: int) -> None:
    states = len(sweep.mean)
    _copy(sweep.means, point * states, sweep.mean, np.int64(0), states)
    _copy(sweep.covariances, point * states * states, sweep.covariance, np.int64(0), states * states)


@helper
def _filter(
    system: System,
    records: Records,
    block: Block,
    sweep: Sweep,
    sequence: int,
    prior: np.ndarray,
    looseness: float,
    white: np.ndarray,
) -> None:
    """`prior` has the mean of the free first states, and then the rows of their covariance.

    `white` `(point, state or channel, lane)`, unless empty, perturbs every term so that the step is a posterior draw.
    """
    states, channels, tangents = len(system.loc), records.values.shape[2], np.bool_(True)
    store(sweep.tally, EVIDENCE, 0.0)
    store(sweep.tally, VOLUME, 1.0)
    store(sweep.tally, CUTS, 0.0)
    for i in range(states):
        store(sweep.mean, i, prior[0, i] - load(sweep.path, i))
        if len(white):
            _add(sweep.mean, i, load(white[0], i))
        for j in range(states):
            store(sweep.covariance, i * states + j, prior[1 + i, j])
    _copy(sweep.cross, np.int64(0), sweep.covariance, np.int64(0), len(sweep.cross))
    _copy(sweep.spread, np.int64(0), sweep.covariance, np.int64(0), len(sweep.spread))
    _keep(sweep, np.int64(0))
    enter(system, block, sweep.path, np.int64(0), tangents)
    for time in range(records.lengths[sequence]):
        stretch = records.stretch[sequence, time - 1] if time else 0.0
        arrive(system, records, block, sequence, time, tangents)
        _predict(system, block, sweep, time, stretch, looseness)
        for i in range(states if len(white) else 0):
            _add(sweep.mean, i, load(white[time + 1], i) * load(block.process_std, i) * stretch)
        _keep(sweep, time + 1)
        enter(system, block, sweep.path, (time + 1) * states, tangents)
        read(system, block, tangents)
        for channel in range(channels):
            if not math.isnan(records.values[sequence, time, channel]):
                weigh(system, block, channel, records.values[sequence, time, channel])
                if len(white):
                    _add(block.terms, 1, load(white[time + 1], states + channel) * root(load(block.terms, 2)))
                _update(system, block, sweep, channel, (time * channels + channel) * (2 * states + 2))
                if not across(load(sweep.tally, VOLUME)) < _LARGE:
                    _settle_volume(sweep.tally)
    _settle_volume(sweep.tally)


@helper
def _look_back(system: System, records: Records, sweep: Sweep, sequence: int) -> None:
    """Replace `delta` by mean + covariance · λ, and tally its size and how it lies to the old one."""
    states, channels, gains, tally = len(system.loc), records.values.shape[2], sweep.gains, sweep.tally
    multiplier = sweep.mean
    for i in range(states):
        store(multiplier, i, 0.0)
    for row in (SIZE, TURN, LAST):
        store(tally, row, 0.0)
    for time in range(records.lengths[sequence] - 1, -2, -1):
        for channel in range(channels - 1 if time >= 0 else -1, -1, -1):
            if not math.isnan(records.values[sequence, time, channel]):
                base = (time * channels + channel) * (2 * states + 2)
                known = load(gains, base + states) * load(multiplier, 0)
                for i in range(1, states):
                    known = known + load(gains, base + states + i) * load(multiplier, i)
                pull = load(gains, base + 2 * states) - load(gains, base + 2 * states + 1) * known
                for i in range(states):
                    _add(multiplier, i, load(gains, base + i) * pull)
        point = (time + 1) * states
        _multiply(sweep.spare, sweep.covariances, point * states, multiplier, states, np.int64(1))
        for i in range(states):
            delta, weight = load(sweep.means, point + i) + load(sweep.spare, i), system.scale[i] ** -2.0
            last, square = load(sweep.delta, point + i), delta * delta * weight
            store(tally, SIZE, if_positive(square - load(tally, SIZE), square, load(tally, SIZE)))
            _add(tally, TURN, delta * last * weight)
            _add(tally, LAST, last * last * weight)
            store(sweep.delta, point + i, delta)
        for j in range(states if time >= 0 else 0):
            total = load(sweep.jacobians, time * states * states + j) * load(multiplier, 0)
            for i in range(1, states):
                total = total + load(sweep.jacobians, (time * states + i) * states + j) * load(multiplier, i)
            store(sweep.spare, j, total)
        _copy(multiplier, np.int64(0), sweep.spare, np.int64(0), states)
    store(tally, SIZE, root(load(tally, SIZE)))


@helper
def _choose_shares(tally: np.ndarray, fresh: bool) -> None:
    """How much of its step each lane takes.

    What is left of the last step tells how far that one overshot: the secant rule. Where it went as the
    linearisation said, the next may be longer.
    """
    for lane in range(LANES):
        overshoot = 1.0 if fresh else (1 - tally[TURN, lane] / tally[LAST, lane]) / tally[SHARE, lane]
        trusted = not fresh and abs(overshoot - 1) < 0.3
        reach = 3 * tally[REACH, lane] if trusted else _FIRST_REACH
        share = max(1 / overshoot, _LEAST_SHARE) if overshoot > 1 else 1.0
        tally[SHARE, lane], tally[REACH, lane] = min(share, reach / tally[SIZE, lane]), reach


@helper
def _report(sweep: Sweep, found: Found, row: int, lane: int, sequence: int) -> None:
    states, tally = len(sweep.mean), sweep.tally
    found.evidence[row, sequence] = tally[EVIDENCE, lane]
    found.error[row, sequence] = math.inf if tally[CUTS, lane] else tally[SIZE, lane]
    for i in range(states):
        found.first[row, sequence, i] = sweep.path[i, lane] + sweep.delta[i, lane]
        for j in range(states if len(found.spread) else 0):
            found.spread[row, sequence, i, j] = sweep.spread[i * states + j, lane]


@kernel
def smooth(
    system: System,
    records: Records,
    block: Block,
    sweep: Sweep,
    settings: Settings,
    table: np.ndarray,
    priors: np.ndarray,
    start: np.ndarray,
    white: np.ndarray,
    found: Found,
    sequences: tuple[int, int],
) -> None:
    """Smooth a range of `sequences` from the paths `start`, under each row of `table`.

    The rows of one block take the same number of iterations, so that their differences are smooth. `found.paths` gets
    the modes or, given `white` `(block, sequence, point, state or channel, lane)`, posterior draws.
    """
    states = len(system.loc)
    for first in range(0, len(table), LANES):
        count = min(LANES, len(table) - first)
        for lane in range(LANES):
            set_lane(system, block, lane, table[first + min(lane, count - 1)])
        for sequence in range(sequences[0], sequences[1]):
            steps, looseness, prior = records.lengths[sequence], settings.looseness, priors[sequence]
            for k in range((steps + 1) * states):
                store(sweep.path, k, start[sequence, max(0, k // states - 1), k % states])
            noise = white[first // LANES, sequence] if len(white) else start[:0]
            for iteration in range(settings.iterations):
                _filter(system, records, block, sweep, sequence, prior, looseness, noise[:0])
                _look_back(system, records, sweep, sequence)
                moving = across(if_positive(load(sweep.tally, SIZE) - settings.tolerance, 1.0, 0.0)) > 0
                if not (moving or looseness) or iteration == settings.iterations - 1:
                    break
                _choose_shares(sweep.tally, iteration == 0 or looseness > 0)
                for k in range((steps + 1) * states):
                    _add(sweep.path, k, load(sweep.delta, k) * load(sweep.tally, SHARE))
                looseness = looseness * _LOOSE_FALL if looseness > _TIGHT else 0.0
            for lane in range(count):
                _report(sweep, found, first + lane, lane, sequence)
            if len(noise):
                _filter(system, records, block, sweep, sequence, prior, looseness, noise)
                _look_back(system, records, sweep, sequence)
            for lane in range(count if len(found.paths) else 0):
                for k in range(steps * states):
                    value = sweep.path[states + k, lane] + sweep.delta[states + k, lane]
                    found.paths[first + lane, sequence, k // states, k % states] = value


@kernel
def shoot(
    system: System,
    records: Records,
    block: Block,
    table: np.ndarray,
    firsts: np.ndarray,
    densities: np.ndarray,
    paths: np.ndarray,
    sequences: tuple[int, int],
) -> None:
    """Without process noise: log p(x | z_0), for the free first states `firsts` `(row, sequence, node, state)`.

    `paths`, unless empty, gets each row's run from its last node.
    """
    states, nodes, tangents = len(system.loc), firsts.shape[2], np.bool_(False)
    for first in range(0, len(table) * nodes, LANES):
        count = min(LANES, len(table) * nodes - first)
        for lane in range(LANES):
            set_lane(system, block, lane, table[(first + min(lane, count - 1)) // nodes])
        for sequence in range(sequences[0], sequences[1]):
            for lane in range(LANES):
                row, node = divmod(first + min(lane, count - 1), nodes)
                for i in range(states):
                    block.state[i, lane] = firsts[row, sequence, node, i]
            enter(system, block, block.state, np.int64(0), tangents)
            total = load(block.tape, 0) * 0.0
            for time in range(records.lengths[sequence]):
                arrive(system, records, block, sequence, time, tangents)
                for lane in range(count if len(paths) else 0):
                    for i in range(states):
                        paths[(first + lane) // nodes, sequence, time, i] = block.state[i, lane]
                enter(system, block, block.state, np.int64(0), tangents)
                read(system, block, tangents)
                for channel in range(records.values.shape[2]):
                    if not math.isnan(records.values[sequence, time, channel]):
                        weigh(system, block, channel, records.values[sequence, time, channel])
                        total = total + load(block.terms, 0)
            store(block.terms, 0, total)
            for lane in range(count):
                densities[(first + lane) // nodes, sequence, (first + lane) % nodes] = block.terms[0, lane]
