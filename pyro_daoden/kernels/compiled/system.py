"""A whole state-space model for one block of lanes, each of which has its own parameters.

Everything is float64. The first state, the field and the readings are each a `Routine` of instructions, and all
three read one tape: node 0 is 1, then come the states' values, the controls, and the coefficients.
"""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np

from .instructions import run
from .jit import helper, inlined
from .lanes import LANES, exponential, if_positive, load, store
from .polynomial import REACH, WEIGHT

FAMILIES = "gaussian", "student", "lognormal", "poisson", "negbin"
GAUSSIAN, STUDENT, LOGNORMAL, POISSON, NEGBIN = range(len(FAMILIES))
STUDENT_DOF = 4.0
LEAST_RATE = 1e-6  # here a count's mean bends away from zero
LEAST_EXCESS = 0.01  # of a negative binomial; below it, its log-density loses its digits in float32
_LOG_ROOT_2PI = math.log(2 * math.pi) / 2
_STUDENT_CONSTANT = (
    math.lgamma((STUDENT_DOF + 1) / 2) - math.lgamma(STUDENT_DOF / 2) - math.log(STUDENT_DOF * math.pi) / 2
)


class Routine(NamedTuple):
    """Instructions that write the nodes from `first` on, of which `output` are the results.

    The first `steady` ones stay the same over an interval, those up to `plain` give the results, and the rest their
    derivatives. A row of `links` names a result, a state, and the node with that derivative.
    """

    code: np.ndarray
    first: int
    steady: int
    plain: int
    output: np.ndarray
    links: np.ndarray


class System(NamedTuple):
    """`positive` states are logarithms, and go no lower than `floor`, or than `first_floor` at the start.

    The `field` has no results for the last states if those are constants. `edge` is that of a log-normal emission,
    per channel.
    """

    start: Routine
    field: Routine
    readings: Routine
    constants: np.ndarray
    positive: np.ndarray
    floor: np.ndarray
    first_floor: np.ndarray
    loc: np.ndarray
    scale: np.ndarray
    family: int
    edge: np.ndarray


class Records(NamedTuple):
    """The data, with NaN where a value is missing.

    `points` `(sequence, 1)` count those of each path, which has one before the first time. Per sequence and interval
    there are `substeps` RK4 steps of the length `step`, the factor `stretch` of the process noise, and the `curves`
    `(power, control)` of the controls in the interval's elapsed share.
    """

    values: np.ndarray
    lengths: np.ndarray
    points: np.ndarray
    step: np.ndarray
    substeps: np.ndarray
    stretch: np.ndarray
    curves: np.ndarray
    first_controls: np.ndarray


class Block(NamedTuple):
    """Buffers. `state`, `point`, `slope` and `total` hold the states, and then their Jacobian row by row."""

    tape: np.ndarray
    noise: np.ndarray
    obs_std: np.ndarray
    log_obs_std: np.ndarray
    state: np.ndarray
    point: np.ndarray
    slope: np.ndarray
    total: np.ndarray
    terms: np.ndarray


@helper
def set_lane(system: System, block: Block, lane: int, row: np.ndarray) -> None:
    """`row` has the coefficients, the entries of Q, and the noise of each channel."""
    entries, channels = len(block.noise), len(block.obs_std)
    count = len(row) - entries - channels
    block.tape[0, lane] = 1.0
    for k in range(count):
        block.tape[system.start.first - count + k, lane] = row[k]
    for i in range(entries):
        block.noise[i, lane] = row[count + i]
    for j in range(channels):
        block.obs_std[j, lane] = row[count + entries + j]
        block.log_obs_std[j, lane] = math.log(row[count + entries + j])


@helper
def enter(system: System, block: Block, z: np.ndarray, base: int, tangents: bool) -> None:
    """Put the values of the states `z[base:]` into `state` and on the tape. The Jacobian is that by `z`."""
    states = len(system.loc)
    for k in range(states * states if tangents else 0):
        store(block.state, states + k, 0.0)
    for i in range(states):
        store(block.state, i, load(z, base + i))
        if system.positive[i]:
            value = exponential(load(block.state, i))
            store(block.state, i, if_positive(system.floor[i] - value, system.floor[i], value))
        store(block.tape, 1 + i, load(block.state, i))
        if tangents and system.positive[i]:
            store(block.state, states + i * states + i, load(block.state, i))
        elif tangents:
            store(block.state, states + i * states + i, 1.0)


@helper
def _leave(system: System, block: Block, least: np.ndarray, tangents: bool) -> None:
    """The inverse of `enter`, in `state`. A value at or below the floor becomes `least`."""
    states = len(system.loc)
    for i in range(states):
        if system.positive[i]:
            for lane in range(LANES):
                value = block.state[i, lane]
                low = value <= system.floor[i]
                block.state[i, lane] = math.log(least[i] if low else value)
                block.terms[0, lane] = 0.0 if low else 1 / value
            for k in range(states + i * states, states + (i + 1) * states if tangents else 0):
                store(block.state, k, load(block.state, k) * load(block.terms, 0))


@inlined
def _evaluate(
    system: System, routine: Routine, block: Block, point: np.ndarray, begin: int, tangents: bool
) -> None:
    """Run from the instruction `begin`. `slope` gets the results, and their Jacobian times that in `point`."""
    states, results, tape, slope = len(system.loc), len(routine.output), block.tape, block.slope
    end = len(routine.code) if tangents else routine.plain
    run(routine.code[begin:end], system.constants, tape, 0, routine.first + begin)
    for i in range(results):
        store(slope, i, load(tape, routine.output[i]))
    if tangents:
        for k in range(results * states):
            store(slope, states + k, 0.0)
        for link in range(len(routine.links)):
            row, j = np.int64(routine.links[link, 0]), np.int64(routine.links[link, 1])
            target, source, factor = states * (1 + row), states * (1 + j), load(tape, routine.links[link, 2])
            first, stop = (0, states) if j < results else (j, j + 1)  # a constant depends on itself alone
            for k in range(first, stop):
                store(slope, target + k, load(slope, target + k) + factor * load(point, source + k))


@inlined
def _set_controls(tape: np.ndarray, states: int, curves: np.ndarray, share: float) -> None:
    for j in range(curves.shape[1]):
        value = 0.0
        for power in range(len(curves) - 1, -1, -1):
            value = value * share + curves[power, j]
        store(tape, 1 + states + j, value)


@inlined
def _take_stage(block: Block, first: int, stop: int, step: float, stage: int) -> None:
    """Of RK4, in these rows. After the last, `state` and `point` are at the step's end."""
    for k in range(first, stop):
        move, state = load(block.slope, k) * step, load(block.state, k)
        total = (load(block.total, k) if stage else state) + move * WEIGHT[stage]
        store(block.total if stage < 3 else block.state, k, total)
        store(block.point, k, state + move * REACH[stage + 1] if stage < 3 else total)


@helper
def _integrate(
    system: System, block: Block, curves: np.ndarray, step: float, substeps: int, tangents: bool
) -> None:
    field, states, moving = system.field, len(system.loc), len(system.field.output)
    run(field.code[: field.steady], system.constants, block.tape, 0, field.first)
    for k in range(states * (1 + states) if tangents else states):
        store(block.point, k, load(block.state, k))
    for substep in range(substeps):
        for stage in range(4):
            _set_controls(block.tape, states, curves, (substep + REACH[stage]) / substeps)
            for i in range(moving):
                store(block.tape, 1 + i, load(block.point, i))
            _evaluate(system, field, block, block.point, field.steady, tangents)
            _take_stage(block, 0, moving, step, stage)
            _take_stage(block, states, states * (1 + moving * tangents), step, stage)


@helper
def arrive(system: System, records: Records, block: Block, sequence: int, time: int, tangents: bool) -> None:
    """After `enter`, carry `state` on to this `time`. At time 0 that fills in the first states that are given."""
    states = len(system.loc)
    if time > 0:
        step, substeps = records.step[sequence, time - 1], records.substeps[sequence, time - 1]
        _integrate(system, block, records.curves[sequence, time - 1], step, substeps, tangents)
        _leave(system, block, system.floor, tangents)
        return
    for j in range(records.first_controls.shape[1]):
        store(block.tape, 1 + states + j, records.first_controls[sequence, j])
    _evaluate(system, system.start, block, block.state, np.int64(0), tangents)
    for k in range(states * (1 + states) if tangents else states):
        store(block.state, k, load(block.slope, k))
    _leave(system, block, system.first_floor, tangents)


@helper
def read(system: System, block: Block, tangents: bool) -> None:
    """After `enter`, put what each channel measures on the tape."""
    routine = system.readings
    end = len(routine.code) if tangents else routine.plain
    run(routine.code[:end], system.constants, block.tape, 0, routine.first)


@inlined
def _count_terms(family: int, value: float, signal: float, std: float) -> tuple[float, float, float]:
    root = math.sqrt(signal * signal + 4 * LEAST_RATE**2)
    mean = (signal + root) / 2 if signal > 0 else 2 * LEAST_RATE**2 / (root - signal)
    if family == POISSON:
        density, variance = value * math.log(mean) - mean, mean
    else:
        size = 1 / (std * std + LEAST_EXCESS**2)
        density = math.lgamma(value + size) - math.lgamma(size) + value * math.log(mean / size)
        density, variance = density - (value + size) * math.log1p(mean / size), mean + mean * mean / size
    slope = mean / root
    return density, (value - mean) * slope / variance, slope * slope / variance


@helper
def weigh(system: System, block: Block, channel: int, value: float) -> None:
    """After `read`, fill `terms` with a reading's log-density, and its score and information about the signal."""
    node, family, terms = system.readings.output[channel], system.family, block.terms
    if family == GAUSSIAN:
        precision = 1.0 / load(block.obs_std, channel)
        white = (value - load(block.tape, node)) * precision
        store(terms, 0, white * white * -0.5 - load(block.log_obs_std, channel) - _LOG_ROOT_2PI)
        store(terms, 1, white * precision)
        store(terms, 2, precision * precision)
        return
    shared = 0.0 if family == STUDENT else math.log(value) if family == LOGNORMAL else math.lgamma(value + 1)
    for lane in range(LANES):
        signal, std = block.tape[node, lane], block.obs_std[channel, lane]
        if family == STUDENT:
            miss = (value - signal) / std
            density = _STUDENT_CONSTANT - (STUDENT_DOF + 1) / 2 * math.log1p(miss * miss / STUDENT_DOF)
            score = (STUDENT_DOF + 1) * miss / (STUDENT_DOF + miss * miss) / std
            information = (STUDENT_DOF + 1) / (STUDENT_DOF + 3) / (std * std)
        elif family == LOGNORMAL:
            inside = max(signal, system.edge[channel])
            miss = (shared - math.log(inside) - (signal / inside - 1)) / std
            density, slope = -miss * miss / 2 - _LOG_ROOT_2PI, 1 / (std * inside)
            score, information = miss * slope, slope * slope
        else:
            density, score, information = _count_terms(family, value, signal, std)
        normaliser = block.log_obs_std[channel, lane] if family in (STUDENT, LOGNORMAL) else 0.0
        terms[0, lane], terms[1, lane], terms[2, lane] = density - shared - normaliser, score, information
