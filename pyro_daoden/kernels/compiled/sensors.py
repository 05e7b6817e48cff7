"""The emission of a model in float64, for one block of lanes, each of which has its own parameters.

A *signal* is what a channel measures. Where noise levels vary, each channel has a second one, which adds to its
`std` in quadrature. The filter takes that for one more reading, which tells about the states by its size alone.
"""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np

from .jit import helper, inlined
from .lanes import LANES, load, store
from .system import Routine, evaluate

FAMILIES = "gaussian", "student", "lognormal", "poisson", "negbin"
GAUSSIAN, STUDENT, LOGNORMAL, POISSON, NEGBIN = range(len(FAMILIES))
STUDENT_DOF = 4.0
LEAST_RATE = 1e-6  # here a count's mean bends away from zero
LEAST_EXCESS = 0.01  # of a negative binomial; below it, its log-density loses its digits in float32
_LOG_ROOT_2PI = math.log(2 * math.pi) / 2
_STUDENT_CONSTANT = (
    math.lgamma((STUDENT_DOF + 1) / 2) - math.lgamma(STUDENT_DOF / 2) - math.log(STUDENT_DOF * math.pi) / 2
)
_FAR_TAIL = -25.0  # standard deviations, beyond which erfc nears its underflow
LEAST_INFORMATION = 1e-12  # of a censored reading, over that of an ordinary one


class Sensors(NamedTuple):
    """The emission, with its buffers. `coefficient` and `logs` are the field's.

    `families`, and the `edge` of a log-normal one, are per channel. `inputs` `(sequence, time, input)` are what the
    signals read besides the states. `sides`, unless empty, are -1 or 1 where a reading is censored.
    """

    signals: Routine
    coefficient: np.ndarray
    logs: np.ndarray
    families: np.ndarray
    edge: np.ndarray
    inputs: np.ndarray
    sides: np.ndarray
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


@inlined
def read(sensors: Sensors, z: np.ndarray, sequence: int, time: int) -> None:
    """Put the signals at the states `z` on the tape."""
    for j in range(sensors.inputs.shape[2]):
        store(sensors.tape, 1 + len(z) + j, sensors.inputs[sequence, time, j])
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


@inlined
def _log_normal_cdf(x: float) -> float:
    if x > _FAR_TAIL:
        return math.log(math.erfc(-x / math.sqrt(2.0)) / 2)
    return -x * x / 2 - _LOG_ROOT_2PI - math.log(-x) + math.log1p((3 / (x * x) - 1) / (x * x))


@inlined
def _white_terms(family: int, miss: float, side: float) -> tuple[float, float, float, float]:
    """Of a whitened residual: its log-density, its score, and its information about the centre and about log std."""
    if family == STUDENT:
        density = _STUDENT_CONSTANT - (STUDENT_DOF + 1) / 2 * math.log1p(miss * miss / STUDENT_DOF)
        score = (STUDENT_DOF + 1) * miss / (STUDENT_DOF + miss * miss)
        return density, score, (STUDENT_DOF + 1) / (STUDENT_DOF + 3), 2 * STUDENT_DOF / (STUDENT_DOF + 3)
    if not side:
        return -miss * miss / 2 - _LOG_ROOT_2PI, miss, 1.0, 2.0
    room = -side * miss
    density = _log_normal_cdf(room)
    hazard = math.exp(-room * room / 2 - _LOG_ROOT_2PI - density)
    information = min(max(hazard * (hazard + room), LEAST_INFORMATION), 1.0)
    return density, side * hazard, information, max((hazard * room) ** 2, LEAST_INFORMATION)


@helper
def weigh(sensors: Sensors, sequence: int, time: int, signal: int, value: float) -> None:
    """After `read`, fill `terms` with a reading's log-density, and its score and information about a `signal`."""
    channels, terms, output = len(sensors.std), sensors.terms, sensors.signals.output
    channel, varies = signal % channels, len(output) > channels
    node, family = output[channel], sensors.families[channel]
    side = sensors.sides[sequence, time, channel] if len(sensors.sides) else 0.0
    if family == GAUSSIAN and not (varies or side):
        precision = 1.0 / load(sensors.std, channel)
        white = (value - load(sensors.tape, node)) * precision
        store(terms, 0, white * white * -0.5 - load(sensors.log_std, channel) - _LOG_ROOT_2PI)
        store(terms, 1, white * precision)
        store(terms, 2, precision * precision)
        return
    counts = family in (POISSON, NEGBIN)
    shared = math.lgamma(value + 1) if counts else math.log(value) if family == LOGNORMAL else 0.0
    for lane in range(LANES):
        centre, std, log_std = (
            sensors.tape[node, lane],
            sensors.std[channel, lane],
            sensors.log_std[channel, lane],
        )
        added = sensors.tape[output[channels + channel], lane] if varies else 0.0
        if varies:
            std = math.sqrt(std * std + added * added)
            log_std = math.log(std)
        if counts:
            density, score, information = _count_terms(family, value, centre, std)
            density, by_level, about_level = density - shared, 0.0, 0.0
        else:
            miss, slope = (value - centre) / std, 1 / std
            if family == LOGNORMAL:
                inside = max(centre, sensors.edge[channel])
                miss, slope = (shared - math.log(inside) - (centre / inside - 1)) / std, slope / inside
            density, pull, about_centre, about_log_std = _white_terms(family, miss, side)
            density -= 0.0 if side else shared + log_std
            score, information, level_slope = pull * slope, about_centre * slope * slope, added / (std * std)
            by_level = (pull * miss - (0.0 if side else 1.0)) * level_slope
            about_level = about_log_std * level_slope * level_slope
        if signal >= channels:
            density, score, information = 0.0, by_level, about_level
        terms[0, lane], terms[1, lane], terms[2, lane] = density, score, information
