"""A whole state-space model in float64 for one block of lanes, each of which has its own parameters."""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np

from . import logarithms
from .field import Field
from .instructions import run
from .jit import helper, inlined
from .lanes import LANES, load, store
from .rk4 import Intervals, Scratch, advance
from .tangents import Links, Tangents, differentiate, pull_back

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
    """Formulas in the states' values, the controls and the field's coefficients. `output` has the node of each.

    The tape has 1, those variables, and from the node `first` on what the `code` writes. A row of `links` names a
    formula, a state, and the node with that derivative.
    """

    code: np.ndarray
    first: int
    output: np.ndarray
    links: np.ndarray


class Dynamics(NamedTuple):
    """All that moves the states, with its buffers. `intervals` have a forecast for each sequence and step.

    `start` gives all first states from the free ones and the `first_controls`, and has `first_logs` as its `logs`.
    """

    field: Field
    intervals: Intervals
    work: Scratch
    links: Links
    tangents: Tangents
    start: Routine
    first_logs: np.ndarray
    first_controls: np.ndarray
    tape: np.ndarray
    same_row: np.ndarray


class Sensors(NamedTuple):
    """The emission, with its buffers. `signals` are what each channel measures.

    `coefficient` and `logs` are the field's. `edge` is that of a log-normal emission, per channel.
    """

    signals: Routine
    coefficient: np.ndarray
    logs: np.ndarray
    family: int
    edge: np.ndarray
    std: np.ndarray
    log_std: np.ndarray
    tape: np.ndarray
    terms: np.ndarray


@helper
def set_lane(sensors: Sensors, noise: np.ndarray, lane: int, row: np.ndarray) -> None:
    """`row` has the first coefficients, the entries of Q, and the noise of each channel."""
    count = len(row) - len(noise) - len(sensors.std)
    for k in range(count):
        sensors.coefficient[k, lane] = row[k]
    for i in range(len(noise)):
        noise[i, lane] = row[count + i]
    for j in range(len(sensors.std)):
        sensors.std[j, lane] = row[count + len(noise) + j]
        sensors.log_std[j, lane] = math.log(sensors.std[j, lane])


@helper
def evaluate(
    routine: Routine,
    coefficient: np.ndarray,
    logs: np.ndarray,
    z: np.ndarray,
    tape: np.ndarray,
    values: np.ndarray,
) -> None:
    """Run `routine` at the states `z`. `values` gets those of the positive ones."""
    store(tape, 0, 1.0)
    for i in range(len(z)):
        store(tape, 1 + i, load(z, i))
    if len(logs):
        logarithms.to_values(logs, tape[1 : 1 + len(z)], values)
    run(routine.code, coefficient, tape, np.int64(0), routine.first)


@inlined
def _begin(dynamics: Dynamics, sequence: int) -> None:
    start, work, jacobian = dynamics.start, dynamics.work, dynamics.tangents.jacobian
    states = len(work.state)
    for j in range(dynamics.first_controls.shape[1]):
        store(dynamics.tape, 1 + states + j, dynamics.first_controls[sequence, j])
    evaluate(start, dynamics.field.coefficient, dynamics.first_logs, work.state, dynamics.tape, work.ends)
    for i in range(states):
        store(work.state, i, load(dynamics.tape, start.output[i]))
    for k in range(len(jacobian)):
        store(jacobian, k, 0.0)
    for link in range(len(start.links)):
        store(
            jacobian,
            start.links[link, 0] * states + start.links[link, 1],
            load(dynamics.tape, start.links[link, 2]),
        )
    if len(dynamics.first_logs):
        logarithms.to_logarithms(dynamics.first_logs, work.state, work.ends)


@helper
def arrive(dynamics: Dynamics, sequence: int, time: int, with_jacobian: bool) -> None:
    """Carry `work.state` on to this `time`. At time 0 that fills in the first states that are given."""
    field, work, links, tangents = dynamics.field, dynamics.work, dynamics.links, dynamics.tangents
    if time == 0:
        _begin(dynamics, sequence)
    else:
        steps = len(dynamics.intervals.table) // len(dynamics.first_controls)
        taken = advance(field, dynamics.intervals, work, dynamics.same_row, sequence * steps + time - 1)
        if with_jacobian:
            differentiate(field, links, work.tape, 4 * taken, tangents.links)
            for row in range(len(work.state)):
                reads_states = links.starts[row + 1] > links.starts[row]
                pull_back(links, work, tangents, taken * reads_states, row, np.int64(0))
    if with_jacobian and len(field.logs):
        logarithms.to_logarithms_adjoint(field.logs, tangents.jacobian, work.ends)
        logarithms.to_values_adjoint(field.logs, tangents.jacobian, work.ends)


@inlined
def read(sensors: Sensors, z: np.ndarray) -> None:
    """Put the signals at the states `z` on the tape."""
    evaluate(sensors.signals, sensors.coefficient, sensors.logs, z, sensors.tape, sensors.tape[1:])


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
def weigh(sensors: Sensors, channel: int, value: float) -> None:
    """After `read`, fill `terms` with a reading's log-density, and its score and information about the signal."""
    node, family, terms = sensors.signals.output[channel], sensors.family, sensors.terms
    if family == GAUSSIAN:
        precision = 1.0 / load(sensors.std, channel)
        white = (value - load(sensors.tape, node)) * precision
        store(terms, 0, white * white * -0.5 - load(sensors.log_std, channel) - _LOG_ROOT_2PI)
        store(terms, 1, white * precision)
        store(terms, 2, precision * precision)
        return
    shared = 0.0 if family == STUDENT else math.log(value) if family == LOGNORMAL else math.lgamma(value + 1)
    for lane in range(LANES):
        signal, std = sensors.tape[node, lane], sensors.std[channel, lane]
        if family == STUDENT:
            miss = (value - signal) / std
            density = _STUDENT_CONSTANT - (STUDENT_DOF + 1) / 2 * math.log1p(miss * miss / STUDENT_DOF)
            score = (STUDENT_DOF + 1) * miss / (STUDENT_DOF + miss * miss) / std
            information = (STUDENT_DOF + 1) / (STUDENT_DOF + 3) / (std * std)
        elif family == LOGNORMAL:
            inside = max(signal, sensors.edge[channel])
            miss = (shared - math.log(inside) - (signal / inside - 1)) / std
            density, slope = -miss * miss / 2 - _LOG_ROOT_2PI, 1 / (std * inside)
            score, information = miss * slope, slope * slope
        else:
            density, score, information = _count_terms(family, value, signal, std)
        normaliser = sensors.log_std[channel, lane] if family in (STUDENT, LOGNORMAL) else 0.0
        terms[0, lane], terms[1, lane], terms[2, lane] = density - shared - normaliser, score, information
