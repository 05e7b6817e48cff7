"""One Gauss–Newton step of the smoother, with another θ in each lane: linearise the model, and run `kalman` on it.

Around a path z, the deviation δ follows

    δ_t = F(z_{t-1}) - z_t + J δ_{t-1} + w          log p(x | δ) ≈ density + y · hᵀδ - (hᵀδ)² / 2

for each reading, whose residual y and slope h are whitened. The filter integrates that exactly. At the mode, its
evidence is Laplace's approximation.

A path begins with one more point, the free first states, from which `Dynamics.start` gives all of z_0.
"""

from __future__ import annotations

import math
from typing import Any, NamedTuple

import numpy as np

from . import kalman
from .jit import helper, inlined
from .lanes import LANES, if_positive, load, root, store, vectors
from .logarithms import GAIN
from .sensors import Sensors, read, weigh
from .system import Dynamics, arrive

WILD = 30.0  # standard deviations in one step, beyond which the flow has exploded
CUT_NOISE = 3.0  # standard deviations: across an exploded step, any plausible state may follow
_LARGE = 1e100  # a product of variances moves into the sum of logarithms before it can overflow
#: The rows of `Sweep.tally`.
EVIDENCE, VOLUME, CUTS, SIZE, SHARE, REACH, TURN, LAST = range(8)
TALLIES = 8


class Records(NamedTuple):
    """The data, with NaN where a value is missing, and the states' typical `loc` and `scale`.

    `values` have a column for each signal. `points` `(sequence, 1)` count those of each path, which has one
    before the first time. `stretch` is the factor of the process noise, per sequence and interval.
    """

    values: np.ndarray
    points: np.ndarray
    stretch: np.ndarray
    loc: np.ndarray
    scale: np.ndarray


class Sweep(NamedTuple):
    """Buffers, with the lanes last. `path` and `delta` have a row for each state of each point.

    `step_noise` has the entries of Q over a typical step. The others are what `kalman` takes, for one sequence.
    `columns`, `innovations` and `spread` serve `first_spread`. `errors` has two rows for each reading: the whitened
    error of its one-step forecast, and that forecast's precision.
    """

    path: np.ndarray
    delta: np.ndarray
    tally: np.ndarray
    step_noise: np.ndarray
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
    errors: np.ndarray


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
def _cut_if_wild(records: Records, path: np.ndarray, forecast: np.ndarray, jacobian: np.ndarray) -> Any:
    """Where the flow explodes, a tangent means nothing. Cutting the chain there lets the data pull the path back.

    `path` begins with the step's start. The result is 1 in those lanes, and 0 in the others.
    """
    states, scale = len(forecast), records.scale
    before = after = steep = 0.0
    for i in range(states):
        back = (load(forecast, i) - load(path, i)) * (1 / scale[i])
        ahead = (load(forecast, i) - load(path, states + i)) * (1 / scale[i])
        before += back * back
        after += ahead * ahead
        for j in range(states):
            slope = load(jacobian, states * i + j) * (scale[j] / scale[i] / WILD**2)
            steep += slope * slope
    room = 1.0 - if_positive(before - after, after, before) * (1 / WILD**2) - steep
    cut = if_positive(room, 0.0, 1.0)
    if cut != 0:
        for i in range(states):
            store(forecast, i, if_positive(room, load(forecast, i), records.loc[i]))
        for k in range(states * states):
            store(jacobian, k, if_positive(room, load(jacobian, k), 0.0))
    return cut


@inlined
def _note_step(
    records: Records,
    sweep: Sweep,
    forecast: np.ndarray,
    jacobian: np.ndarray,
    sequence: int,
    time: int,
    looseness: float,
) -> None:
    """J, c and Q, from the `forecast` of this `time` and its `jacobian`."""
    states = len(forecast)
    noise = vectors(sweep.noise)[0, time]
    width = noise.shape[1]
    stretch = 0.0
    added = 0.0
    if time > 0:
        cut = _cut_if_wild(records, sweep.path[time * states :], forecast, jacobian)
        add(sweep.tally, CUTS, cut)
        stretch = records.stretch[sequence, time - 1]
        added = cut * CUT_NOISE**2 + looseness**2
    for i in range(states):
        point = (time + 1) * states + i
        store(sweep.means, point, load(forecast, i) - load(sweep.path, point))
        for j in range(states):
            store(sweep.jacobian, (time * states + i) * states + j, load(jacobian, states * i + j))
        for j in range(width):
            noise[i, j] = load(sweep.step_noise, i * width + j) * stretch**2
        noise[i, min(i, width - 1)] += added * records.scale[i] ** 2


@inlined
def _note_readings(sensors: Sensors, sweep: Sweep, sequence: int, time: int, values: np.ndarray) -> None:
    """h and y of each channel, after `read`. `EVIDENCE` gets their densities."""
    links = sensors.signals.links
    slope = vectors(sweep.slope)[0, time + 1]
    for channel in range(len(values)):
        for i in range(slope.shape[1]):
            slope[channel, i] = 0.0
        if math.isnan(values[channel]):
            continue
        weigh(sensors, sequence, time, channel, values[channel])
        weight = root(load(sensors.terms, 2))
        for link in range(len(links)):
            if links[link, 0] == channel:
                state = links[link, 1]
                by_state = load(sensors.tape, links[link, 2])
                if len(sensors.logs) and sensors.logs[GAIN, state]:
                    by_state = by_state * load(sensors.tape, 1 + state)
                slope[channel, state] = by_state * weight
        residual = if_positive(weight, load(sensors.terms, 1) / weight, 0.0)
        reading = (time + 1) * len(values) + channel
        store(sweep.readings, reading, residual)
        store(sweep.errors, 2 * reading, residual)
        store(sweep.errors, 2 * reading + 1, load(sensors.terms, 2))
        add(sweep.tally, EVIDENCE, load(sensors.terms, 0))


@helper
def linearise(
    dynamics: Dynamics,
    sensors: Sensors,
    records: Records,
    sweep: Sweep,
    sequence: int,
    prior: np.ndarray,
    looseness: float,
) -> None:
    """Along `path`. `prior` has the mean of the free first states, and then the rows of their covariance."""
    state = dynamics.work.state
    states = len(state)
    store(sweep.tally, EVIDENCE, 0.0)
    store(sweep.tally, CUTS, 0.0)
    for i in range(states):
        store(sweep.means, i, prior[0, i] - load(sweep.path, i))
        for j in range(states):
            store(sweep.covariance, i * states + j, prior[1 + i, j])
    for time in range(records.points[sequence, 0] - 1):
        for i in range(states):
            store(state, i, load(sweep.path, time * states + i))
        arrive(dynamics, sequence, time, np.bool_(True))
        _note_step(records, sweep, state, dynamics.tangents.jacobian, sequence, time, looseness)
        read(sensors, sweep.path[(time + 1) * states : (time + 2) * states], sequence, time)
        _note_readings(sensors, sweep, sequence, time, records.values[sequence, time])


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
                row = 2 * (point * readings.shape[1] + channel)
                store(sweep.errors, row, readings[point, channel, 0] / root(variance[point, channel]))
                store(sweep.errors, row + 1, load(sweep.errors, row + 1) / variance[point, channel])
                store(sweep.tally, VOLUME, load(sweep.tally, VOLUME) * variance[point, channel])
                if load(sweep.tally, VOLUME) > _LARGE:
                    _settle_volume(sweep.tally)
    if innovations:
        _settle_volume(sweep.tally)


@helper
def solve(scale: np.ndarray, sweep: Sweep, points: np.ndarray) -> None:
    """After `linearise`: replace `delta` by the step, and tally its size and how it lies to the old one."""
    arrays, tally, states = _filter(sweep, points), sweep.tally, len(scale)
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
            delta, weight = means[0, point, i, 0], 1 / (scale[i] * scale[i])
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
