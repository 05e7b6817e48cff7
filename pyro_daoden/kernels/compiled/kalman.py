"""The Kalman filter in covariance form, and the backward passes of Bryson and Frazier. See `kernels.kalman`.

Readings enter one at a time, so nothing is ever inverted. The last argument of each pass is scratch: a kernel that
allocated would count references, which for few states costs more than the arithmetic.

The entries of the arrays are floats or, in `sweep`, lanes that each have another θ.
"""

from __future__ import annotations

import math
from typing import Any, NamedTuple

import numpy as np
from numba import types
from numba.extending import overload

from .jit import allocating_helper, helper, inlined, kernel
from .lanes import LANES

_BLAS_WORK = 1_000  # multiplications from which a BLAS call beats a loop
_LOSES_DIGITS = 1e6  # a reading that shrinks a variance by more leaves it under ten digits


class Arrays(NamedTuple):
    """Those of a `kernels.Filter`."""

    jacobian: np.ndarray
    noise: np.ndarray
    slope: np.ndarray
    lengths: np.ndarray
    covariance: np.ndarray
    gain: np.ndarray
    variance: np.ndarray


@allocating_helper
def _blas_product(a: np.ndarray, b: np.ndarray, out: np.ndarray) -> None:
    np.dot(a, b, out)


def _done_by_blas(a: np.ndarray, b: np.ndarray, out: np.ndarray) -> bool:
    """Do the product if BLAS takes these entries, and say so."""
    raise NotImplementedError("Only kernels can call this.")


@overload(_done_by_blas, strict=False)
def _by_entries(a: Any, b: Any, out: Any) -> Any:
    def of_floats(a: Any, b: Any, out: Any) -> bool:
        _blas_product(a, b, out)
        return True

    return of_floats if isinstance(a.dtype, types.Float) else lambda a, b, out: False


@inlined
def _product(a: np.ndarray, b: np.ndarray, out: np.ndarray) -> None:
    """out = a · b"""
    if a.size * b.shape[1] >= _BLAS_WORK and _done_by_blas(a, b, out):
        return
    if b.shape[1] >= LANES:  # the innermost loop is vectorised, so it should be the long one
        for i in range(a.shape[0]):
            for j in range(b.shape[1]):
                out[i, j] = 0.0
            for k in range(a.shape[1]):
                factor = a[i, k]
                for j in range(b.shape[1]):
                    out[i, j] += factor * b[k, j]
    else:
        for i in range(a.shape[0]):
            for j in range(b.shape[1]):
                total = 0.0
                for k in range(a.shape[1]):
                    total += a[i, k] * b[k, j]
                out[i, j] = total


@inlined
def _clear(vector: np.ndarray) -> None:
    for i in range(len(vector)):
        vector[i] = 0.0


@inlined
def _add(target: np.ndarray, matrix: np.ndarray) -> None:
    """target += matrix"""
    for i in range(target.shape[0]):
        for j in range(target.shape[1]):
            target[i, j] += matrix[i, j]


@inlined
def _add_rows(target: np.ndarray, sign: float, weights: np.ndarray, matrix: np.ndarray) -> None:
    """target += sign · weightsᵀ matrix"""
    if len(target) == 1:  # an inner loop of one turn would cost more than its arithmetic
        target[0] += sign * _dot(weights, matrix[:, 0])
        return
    for i in range(len(weights)):
        weight = sign * weights[i]
        if weight != 0:  # most readings see one state
            for j in range(len(target)):
                target[j] += weight * matrix[i, j]


@inlined
def _add_outer(target: np.ndarray, sign: float, left: np.ndarray, right: np.ndarray) -> None:
    """target += sign · left rightᵀ"""
    if len(right) == 1:
        factor = sign * right[0]
        for i in range(len(left)):
            target[i, 0] += left[i] * factor
        return
    for i in range(len(left)):
        weight = sign * left[i]
        if weight != 0:
            for j in range(len(right)):
                target[i, j] += weight * right[j]


@inlined
def _dot(left: np.ndarray, right: np.ndarray) -> float:
    total = 0.0
    for i in range(len(left)):
        total += left[i] * right[i]
    return total


@inlined
def _symmetrise(matrix: np.ndarray) -> None:
    for i in range(len(matrix)):
        for j in range(i):
            matrix[i, j] = matrix[j, i] = (matrix[i, j] + matrix[j, i]) / 2


@inlined
def _predict(
    jacobian: np.ndarray, before: np.ndarray, noise: np.ndarray, spare: np.ndarray, after: np.ndarray
) -> None:
    """P = J C Jᵀ + Q"""
    _product(jacobian, before, spare)
    _product(spare, jacobian.T, after)
    if noise.shape[1] == 1:
        for i in range(len(after)):
            after[i, i] += noise[i, 0]
    else:
        _add(after, noise)
    _symmetrise(after)


@helper
def _restore_digits(covariance: np.ndarray, slope: np.ndarray, gain: np.ndarray, error: np.ndarray) -> None:
    """After an update, C h = k. Take out what rounding has added to that, as Joseph's form of the update does."""
    for i in range(len(gain)):
        error[i] = _dot(covariance[i], slope) - gain[i]
    _add_outer(covariance, -1.0, gain, error)
    for i in range(len(gain)):
        error[i] = _dot(covariance[i], slope) - gain[i]
    _add_outer(covariance, -1.0, error, gain)
    _symmetrise(covariance)


@inlined
def _update(covariance: np.ndarray, slope: np.ndarray, gain: np.ndarray, spare: np.ndarray) -> float:
    """By one reading: f = 1 + hᵀ P h, k = P h / f and C = P - f k kᵀ. It returns f."""
    _clear(spare)
    _add_rows(spare, 1.0, slope, covariance)
    variance = 1 + _dot(slope, spare)
    share = 1 / variance
    for i in range(len(gain)):
        gain[i] = spare[i] * share
    _add_outer(covariance, -1.0, gain, spare)
    if variance > _LOSES_DIGITS:
        _restore_digits(covariance, slope, gain, spare)
    return variance


def _covariances(arrays: Arrays, spare: np.ndarray) -> None:
    """Fill `covariance`, whose first time comes in as the prior's, `gain` and `variance`."""
    for b in range(len(arrays.lengths)):
        for t in range(arrays.lengths[b]):
            covariance = arrays.covariance[b, t]
            if t > 0:
                before = arrays.covariance[b, t - 1]
                _predict(arrays.jacobian[b, t - 1], before, arrays.noise[b, t - 1], spare[0], covariance)
            for i in range(arrays.slope.shape[2]):
                slope, gain = arrays.slope[b, t, i], arrays.gain[b, t, i]
                if _dot(slope, slope) != 0:
                    arrays.variance[b, t, i] = _update(covariance, slope, gain, spare[0, 0])
                else:
                    arrays.variance[b, t, i] = math.inf


def _forward(
    arrays: Arrays,
    means: np.ndarray,
    readings: np.ndarray,
    scores: np.ndarray,
    scored: bool,
    spare: np.ndarray,
) -> None:
    """`means` come in as the shifts c, and `readings` leave as the innovations v. `scores` count if `scored`."""
    for b in range(len(arrays.lengths)):
        for t in range(arrays.lengths[b]):
            mean = means[b, t]
            if t > 0:
                _product(arrays.jacobian[b, t - 1], means[b, t - 1], spare[0])
                _add(mean, spare[0])
            for i in range(arrays.slope.shape[2]):
                if arrays.variance[b, t, i] != math.inf:
                    _add_rows(readings[b, t, i], -1.0, arrays.slope[b, t, i], mean)  # v = y - hᵀ m
                    _add_outer(mean, 1.0, arrays.gain[b, t, i], readings[b, t, i])  # m += k v
            if scored:
                _product(arrays.covariance[b, t], scores[b, t], spare[0])
                _add(mean, spare[0])


def _backward(
    arrays: Arrays,
    means: np.ndarray,
    readings: np.ndarray,
    multipliers: np.ndarray,
    scored: bool,
    spare: np.ndarray,
) -> None:
    """After `forward`: `means` become the smoothed ones, and `readings` their residuals.

    If `scored`, `multipliers` come in as the scores.
    """
    later, move = spare[0], spare[1]
    for b in range(len(arrays.lengths)):
        for t in range(arrays.lengths[b] - 1, -1, -1):
            multiplier = multipliers[b, t]
            for i in range(0 if scored else len(multiplier)):
                _clear(multiplier[i])
            if t < arrays.lengths[b] - 1:
                _product(arrays.jacobian[b, t].T, multipliers[b, t + 1], later)
                _product(arrays.covariance[b, t], later, move)
                _add(means[b, t], move)
                _add(multiplier, later)
            for i in range(arrays.slope.shape[2] - 1, -1, -1):
                if arrays.variance[b, t, i] != math.inf:
                    residual, share = readings[b, t, i], 1 / arrays.variance[b, t, i]
                    for column in range(len(residual)):
                        residual[column] *= share
                    _add_rows(residual, -1.0, arrays.gain[b, t, i], multiplier)  # u = v / f - kᵀ r
                    _add_outer(multiplier, 1.0, arrays.slope[b, t, i], residual)  # r += h u


# Each pass as Python calls it, and as other kernels do.
covariances, covariances_within = kernel(_covariances), helper(_covariances)
forward, forward_within = kernel(_forward), helper(_forward)
backward, backward_within = kernel(_backward), helper(_backward)


@kernel
def second_moments(
    arrays: Arrays,
    smoothed: np.ndarray,
    information: np.ndarray,
    by_jacobian: np.ndarray,
    residual_variance: np.ndarray,
    spare: np.ndarray,
) -> None:
    """Fill the zeroed arrays of a `kernels.Moments`."""
    first, second, pulled = spare[0], spare[1], spare[0, 0]
    for b in range(len(arrays.lengths)):
        for t in range(arrays.lengths[b] - 1, -1, -1):
            covariance, known = arrays.covariance[b, t], information[b, t]
            _add(smoothed[b, t], covariance)
            if t < arrays.lengths[b] - 1:
                jacobian = arrays.jacobian[b, t]
                _product(information[b, t + 1], jacobian, first)
                _product(first, covariance, by_jacobian[b, t])
                _product(jacobian.T, first, known)
                _symmetrise(known)
                _product(covariance, known, first)
                _product(first, covariance, second)
                for i in range(len(second)):
                    for j in range(len(second)):
                        smoothed[b, t, i, j] -= second[i, j]
            for i in range(arrays.slope.shape[2] - 1, -1, -1):
                if arrays.variance[b, t, i] != math.inf:
                    slope, gain = arrays.slope[b, t, i], arrays.gain[b, t, i]
                    _clear(pulled)
                    _add_rows(pulled, 1.0, gain, known)
                    variance = 1 / arrays.variance[b, t, i] + _dot(gain, pulled)
                    residual_variance[b, t, i] = variance
                    # N = (I - k hᵀ)ᵀ N (I - k hᵀ) + h hᵀ / f
                    _add_outer(known, -1.0, slope, pulled)
                    for j in range(len(slope)):
                        if slope[j] != 0:
                            for k in range(len(slope)):
                                known[k, j] += (variance * slope[k] - pulled[k]) * slope[j]
