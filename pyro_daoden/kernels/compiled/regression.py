"""The Kalman smoother of a model that is linear in its states and in a step of θ (de Jong, 1991).

    z_k = jacobian_k z_{k-1} + shifts_k (step, 1) + noise        residual_k = the first states of z_k + noise

The filter is linear in the shifts, so it turns each of their columns into a regressor on the innovations. That leaves
least squares for the step. A Jacobian of zero begins a new sequence.
"""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np

from .jit import helper, kernel


class Filter(NamedTuple):
    """`process` `(time, state)` and `reading` `(time, channel)` are variances; `residual` is NaN where missing.

    `whiten` fills the rest: the filtered `covariance` by time, and the `gain` and innovation `variance` by reading.
    """

    jacobian: np.ndarray
    process: np.ndarray
    reading: np.ndarray
    residual: np.ndarray
    covariance: np.ndarray
    gain: np.ndarray
    variance: np.ndarray


@helper
def _product(left: np.ndarray, right: np.ndarray, out: np.ndarray) -> None:
    for i in range(out.shape[0]):
        for j in range(out.shape[1]):
            total = 0.0
            for m in range(len(right)):
                total += left[i, m] * right[m, j]
            out[i, j] = total


@helper
def _sandwich(outer: np.ndarray, inner: np.ndarray, spare: np.ndarray, out: np.ndarray) -> None:
    """outer · inner · outerᵀ, exactly symmetric. `out` may be `inner`."""
    _product(outer, inner, spare)
    for i in range(len(out)):
        for j in range(i + 1):
            total = 0.0
            for m in range(len(out)):
                total += spare[i, m] * outer[j, m]
            out[i, j] = out[j, i] = total


@helper
def _predict_columns(jacobian: np.ndarray, shifts: np.ndarray, before: np.ndarray, after: np.ndarray) -> None:
    for i in range(len(after)):
        for c in range(after.shape[1]):
            after[i, c] = shifts[i, c]
        for j in range(len(after)):
            link = jacobian[i, j]
            for c in range(after.shape[1]):
                after[i, c] += link * before[j, c]


@kernel
def whiten(
    system: Filter, shifts: np.ndarray, means: np.ndarray, spare: np.ndarray, design: np.ndarray
) -> None:
    """`design · (step, 1)` become the innovations over their standard deviations."""
    (steps, states, columns), row = shifts.shape, 0
    for k in range(steps):
        covariance, mean = system.covariance[k], means[k % 2]
        _sandwich(system.jacobian[k], system.covariance[max(k - 1, 0)], spare, covariance)
        _predict_columns(system.jacobian[k], shifts[k], means[1 - k % 2], mean)
        for i in range(states):
            covariance[i, i] += system.process[k, i]
        for channel in range(system.residual.shape[1]):
            if math.isnan(system.residual[k, channel]):
                continue
            variance = system.variance[row] = covariance[channel, channel] + system.reading[k, channel]
            gain, line, std = system.gain[row], design[row], math.sqrt(variance)
            for c in range(columns):
                line[c] = -mean[channel, c] / std
            line[columns - 1] += system.residual[k, channel] / std
            for i in range(states):
                gain[i] = covariance[i, channel] / variance
                weight = gain[i] * std
                for c in range(columns):
                    mean[i, c] += weight * line[c]
            for i in range(states):
                for j in range(states):
                    covariance[i, j] -= gain[i] * gain[j] * variance
            row += 1


@kernel
def spreads(
    system: Filter,
    dt: np.ndarray,
    spare: np.ndarray,
    process: np.ndarray,
    reading: np.ndarray,
    lean: np.ndarray,
) -> None:
    """The variances of the scores of `smooth`, by time and state, and by reading.

    A change dJ in the Jacobian of the field at time k lowers the evidence by tr(dJ · lean_k), through the
    innovations' variances alone. That is by the trapezoid rule.
    """
    (steps, states), row = system.process.shape, len(system.variance)
    information, left, right = spare[0], spare[1], spare[2]
    for k in range(steps - 1, -1, -1):
        _product(system.covariance[k], information, right)
        for i in range(states):
            for j in range(states):
                lean[k, i, j] = right[i, j] * dt[min(k + 1, steps - 1)] / 2
        for channel in range(system.residual.shape[1] - 1, -1, -1):
            if math.isnan(system.residual[k, channel]):
                continue
            row -= 1
            reading[row] = 1 / system.variance[row]
            for i in range(states):
                left[0, i] = 0.0
                for j in range(states):
                    left[0, i] += information[i, j] * system.gain[row, j]
                reading[row] += system.gain[row, i] * left[0, i]
            for i in range(states):
                information[channel, i] -= left[0, i]
                information[i, channel] -= left[0, i]
            information[channel, channel] += reading[row]
        _sandwich(system.jacobian[k], system.covariance[max(k - 1, 0)], right, left)
        _product(left, information, right)
        for i in range(states):
            process[k, i] = information[i, i]
            for j in range(states):
                lean[k, i, j] += right[i, j] * dt[k] / 2
                left[i, j] = system.jacobian[k, j, i]
        _sandwich(left, information, right, information)


@kernel
def smooth(
    system: Filter,
    shift: np.ndarray,
    spare: np.ndarray,
    filtered: np.ndarray,
    z: np.ndarray,
    process: np.ndarray,
    reading: np.ndarray,
) -> None:
    """The means, `filtered` and smoothed, and the scores: each noise over its variance. `shift` includes the step."""
    (steps, states), row, score = z.shape, 0, spare
    for k in range(steps):
        for i in range(states):
            total = shift[k, i]
            for j in range(states if k else 0):
                total += system.jacobian[k, i, j] * z[k - 1, j]
            z[k, i] = total
        for channel in range(system.residual.shape[1]):
            if not math.isnan(system.residual[k, channel]):
                innovation = system.residual[k, channel] - z[k, channel]
                reading[row] = innovation / system.variance[row]
                for i in range(states):
                    z[k, i] += system.gain[row, i] * innovation
                row += 1
    for k in range(steps - 1, -1, -1):
        for i in range(states):
            filtered[k, i] = z[k, i]
            for j in range(states):
                z[k, i] += system.covariance[k, i, j] * score[j]
        for channel in range(system.residual.shape[1] - 1, -1, -1):
            if not math.isnan(system.residual[k, channel]):
                row -= 1
                for i in range(states):
                    reading[row] -= system.gain[row, i] * score[i]
                score[channel] += reading[row]
        for i in range(states):
            process[k, i] = score[i]
        for j in range(states):
            score[j] = 0.0
            for i in range(states):
                score[j] += system.jacobian[k, i, j] * process[k, i]
