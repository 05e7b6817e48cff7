"""One sweep of the Kalman smoother in covariance form, with another θ in each lane.

Unlike the information form, that can have a known first state and no process noise. Around a path z, the deviation δ
follows

    δ_t = F(z_{t-1}) - z_t + J δ_{t-1} + q ε          log p(x | δ) ≈ density + score · u - information · u² / 2

with u = h · δ for each reading. The filter integrates that exactly, and the backward pass of Bryson and Frazier gives
the step to the next path. At the mode, the filter's evidence is Laplace's approximation.

A path begins with one more point, the free first states, from which `System.start` gives all of z_0.
"""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np

from .jit import helper, inlined
from .lanes import LANES, across, if_positive, load, root, store
from .system import Block, Records, System, arrive, enter, read, weigh

_WILD = 30.0  # standard deviations in one step, beyond which the flow has exploded
_CUT_NOISE = 3.0  # standard deviations: across an exploded step, any plausible state may follow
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


@inlined
def add(buffer: np.ndarray, row: int, value: float) -> None:
    """To every lane of a row."""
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
        add(sweep.tally, CUTS, load(block.terms, 0))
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
            own = np.int64(links[link, 1])
            slope = load(block.tape, links[link, 2]) * load(block.state, states * (1 + own) + own)
            store(gains, base + own, slope)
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
    add(sweep.tally, EVIDENCE, load(block.terms, 0) + gain * 0.5)
    store(sweep.tally, VOLUME, load(sweep.tally, VOLUME) * volume)

    for i in range(states):
        add(sweep.mean, i, load(gains, base + states + i) * pull)
        weight = load(gains, base + states + i) * shrink
        for j in range(states):
            add(sweep.covariance, i * states + j, 0.0 - weight * load(gains, base + states + j))
    for j in range(states if len(sweep.cross) else 0):
        total = load(sweep.cross, j) * load(gains, base)
        for k in range(1, states):
            total = total + load(sweep.cross, k * states + j) * load(gains, base + k)
        store(sweep.spare, j, total)
    for i in range(states if len(sweep.cross) else 0):
        own, first = load(gains, base + states + i) * shrink, load(sweep.spare, i) * shrink
        for j in range(states):
            add(sweep.cross, i * states + j, 0.0 - own * load(sweep.spare, j))
            add(sweep.spread, i * states + j, 0.0 - first * load(sweep.spare, j))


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
def look_ahead(
    system: System,
    records: Records,
    block: Block,
    sweep: Sweep,
    sequence: int,
    prior: np.ndarray,
    looseness: float,
    white: np.ndarray,
) -> None:
    """The filter. `prior` has the mean of the free first states, and then the rows of their covariance.

    `white` `(point, state or channel, lane)`, unless empty, perturbs every term so that the step is a posterior draw.
    """
    states, channels, tangents = len(system.loc), records.values.shape[2], np.bool_(True)
    store(sweep.tally, EVIDENCE, 0.0)
    store(sweep.tally, VOLUME, 1.0)
    store(sweep.tally, CUTS, 0.0)
    for i in range(states):
        store(sweep.mean, i, prior[0, i] - load(sweep.path, i))
        if len(white):
            add(sweep.mean, i, load(white[0], i))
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
            add(sweep.mean, i, load(white[time + 1], i) * load(block.process_std, i) * stretch)
        _keep(sweep, time + 1)
        enter(system, block, sweep.path, (time + 1) * states, tangents)
        read(system, block, tangents)
        for channel in range(channels):
            if not math.isnan(records.values[sequence, time, channel]):
                weigh(system, block, channel, records.values[sequence, time, channel])
                if len(white):
                    add(block.terms, 1, load(white[time + 1], states + channel) * root(load(block.terms, 2)))
                _update(system, block, sweep, channel, (time * channels + channel) * (2 * states + 2))
                if not across(load(sweep.tally, VOLUME)) < _LARGE:
                    _settle_volume(sweep.tally)
    _settle_volume(sweep.tally)


@helper
def look_back(system: System, records: Records, sweep: Sweep, sequence: int) -> None:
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
                    add(multiplier, i, load(gains, base + i) * pull)
        point = (time + 1) * states
        _multiply(sweep.spare, sweep.covariances, point * states, multiplier, states, np.int64(1))
        for i in range(states):
            delta, weight = load(sweep.means, point + i) + load(sweep.spare, i), system.scale[i] ** -2.0
            last, square = load(sweep.delta, point + i), delta * delta * weight
            store(tally, SIZE, if_positive(square - load(tally, SIZE), square, load(tally, SIZE)))
            add(tally, TURN, delta * last * weight)
            add(tally, LAST, last * last * weight)
            store(sweep.delta, point + i, delta)
        for j in range(states if time >= 0 else 0):
            total = load(sweep.jacobians, time * states * states + j) * load(multiplier, 0)
            for i in range(1, states):
                total = total + load(sweep.jacobians, (time * states + i) * states + j) * load(multiplier, i)
            store(sweep.spare, j, total)
        _copy(multiplier, np.int64(0), sweep.spare, np.int64(0), states)
    store(tally, SIZE, root(load(tally, SIZE)))
