"""Block-tridiagonal Gauss–Newton for a linearised state-space model, linear in the sequence length.

`smoothing.kalman` explains the notation, and has the same sweeps in plain torch.
Arrays are float64 and `(sequence, time, ...)`; those of steps have `time - 1`.
"""

from __future__ import annotations

import math

import numpy as np

from .jit import allocating_helper, allocating_kernel, helper

_BLAS_WORK = 1_500  # multiplications from which a BLAS call beats a loop


@allocating_helper
def _product(a: np.ndarray, b: np.ndarray, out: np.ndarray) -> None:
    if a.size * b.shape[1] >= _BLAS_WORK:
        np.dot(a, b, out)
        return
    for i in range(a.shape[0]):
        for j in range(b.shape[1]):
            total = 0.0
            for k in range(a.shape[1]):
                total += a[i, k] * b[k, j]
            out[i, j] = total


@helper
def _transpose(a: np.ndarray, out: np.ndarray) -> None:
    for i in range(len(a)):
        for j in range(len(a)):
            out[j, i] = a[i, j]


@helper
def _invert(a: np.ndarray) -> float:
    """Invert a positive definite matrix in place by Gauss–Jordan, and return its log-determinant."""
    log_det = 0.0
    for k in range(len(a)):
        row, pivot = a[k], a[k, k]
        log_det += math.log(pivot)
        row[k] = 1.0
        for j in range(len(a)):
            row[j] /= pivot
        for i in range(len(a)):
            if i != k:
                other, factor = a[i], a[i, k]
                other[k] = 0.0
                for j in range(len(a)):
                    other[j] -= factor * row[j]
    return log_det


@allocating_kernel
def factor(
    jacobian: np.ndarray,
    q: np.ndarray,
    lengths: np.ndarray,
    inverse: np.ndarray,
    ahead: np.ndarray,
    log_det: np.ndarray,
) -> None:
    """`inverse` comes in as W and leaves as M⁻¹, or S⁻¹ at time 0. `ahead` gets (S⁻¹ + q²)⁻¹."""
    states = q.shape[2]
    info, left, right = np.zeros((states, states)), np.zeros((states, states)), np.zeros((states, states))
    for b in range(len(lengths)):
        for t in range(lengths[b] - 1, 0, -1):
            m, std, seen = inverse[b, t], q[b, t - 1], ahead[b, t - 1]
            for i in range(states):
                for j in range(states):
                    info[i, j] = (m[i, j] + m[j, i]) / 2
            for i in range(states):
                for j in range(states):
                    m[i, j] = std[i] * info[i, j] * std[j] + (1.0 if i == j else 0.0)
            log_det[b, t] = _invert(m)
            for i in range(states):
                for j in range(states):
                    right[i, j] = std[i] * m[i, j] / std[j]
            _product(info, right, seen)
            _product(seen, jacobian[b, t - 1], right)
            _transpose(jacobian[b, t - 1], left)
            _product(left, right, info)
            for i in range(states):
                for j in range(states):
                    inverse[b, t - 1, i, j] += info[i, j]
        log_det[b, 0] = _invert(inverse[b, 0])


@allocating_kernel
def solve(
    jacobian: np.ndarray,
    q: np.ndarray,
    lengths: np.ndarray,
    inverse: np.ndarray,
    ahead: np.ndarray,
    c: np.ndarray,
    delta: np.ndarray,
    multiplier: np.ndarray,
) -> None:
    """Minimise, for each last-dimension column. `delta` comes in as g; `multiplier` gets ε / q."""
    states, columns = c.shape[2], c.shape[3]
    square, one, two = np.zeros((states, states)), np.zeros((states, columns)), np.zeros((states, columns))
    for b in range(len(lengths)):
        for t in range(lengths[b] - 1, 0, -1):
            std, rest = q[b, t - 1], multiplier[b, t - 1]
            for i in range(states):
                for j in range(states):
                    square[i, j] = inverse[b, t, i, j] * std[j] / std[i]
            _product(square, delta[b, t], one)
            _product(ahead[b, t - 1], c[b, t - 1], two)
            for i in range(states):
                for k in range(columns):
                    rest[i, k] = one[i, k] - two[i, k]
            _transpose(jacobian[b, t - 1], square)
            _product(square, rest, one)
            for i in range(states):
                for k in range(columns):
                    delta[b, t - 1, i, k] += one[i, k]
        _product(inverse[b, 0], delta[b, 0], one)
        for i in range(states):
            for k in range(columns):
                delta[b, 0, i, k] = one[i, k]
        for t in range(1, lengths[b]):
            rest = multiplier[b, t - 1]
            _product(jacobian[b, t - 1], delta[b, t - 1], one)
            _product(ahead[b, t - 1], one, two)
            for i in range(states):
                for k in range(columns):
                    rest[i, k] -= two[i, k]
                    delta[b, t, i, k] = one[i, k] + c[b, t - 1, i, k] + q[b, t - 1, i] ** 2 * rest[i, k]


@allocating_kernel
def spread(
    jacobian: np.ndarray,
    q: np.ndarray,
    lengths: np.ndarray,
    inverse: np.ndarray,
    ahead: np.ndarray,
    covariance: np.ndarray,
    resolved: np.ndarray,
) -> None:
    """Fill `covariance` from its time 0 on. `resolved` gets 1 - Var(ε): how much the data say about a shock."""
    states = q.shape[2]
    one, two, prior = np.zeros((states, states)), np.zeros((states, states)), np.zeros((states, states))
    for b in range(len(lengths)):
        for t in range(1, lengths[b]):
            std, seen, m, out = q[b, t - 1], ahead[b, t - 1], inverse[b, t], covariance[b, t]
            _product(jacobian[b, t - 1], covariance[b, t - 1], one)
            _transpose(jacobian[b, t - 1], two)
            _product(one, two, prior)
            _product(seen, prior, one)
            for i in range(states):
                total = seen[i, i]
                for j in range(states):
                    total -= one[i, j] * seen[i, j]
                resolved[b, t - 1, i] = std[i] ** 2 * total
            for i in range(states):
                for j in range(states):
                    two[i, j] = prior[i, j] - std[i] ** 2 * one[i, j]
                    one[i, j] = m[i, j] * std[j] / std[i]
            _product(two, one, prior)
            for i in range(states):
                for j in range(states):
                    out[i, j] = (prior[i, j] + prior[j, i]) / 2 + std[i] * m[i, j] * std[j]
