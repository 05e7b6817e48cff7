"""Block-tridiagonal Gauss–Newton for a linearised state-space model, linear in the sequence length.

`smoothing.kalman` explains the notation, and has the same sweeps in plain torch.
Arrays are float64 and `(sequence, time, ...)`; those of steps have `time - 1`. The last arguments are zeroed
scratch: a kernel that allocated would count references, which for few states costs more than the arithmetic.
"""

from __future__ import annotations

import math

import numpy as np

from .jit import allocating_helper, helper, inlined, kernel
from .lanes import LANES, load, store

_BLAS_WORK = 1_000  # multiplications from which a BLAS call beats a loop


@allocating_helper
def _blas_product(a: np.ndarray, b: np.ndarray, out: np.ndarray) -> None:
    np.dot(a, b, out)


@inlined
def _product(a: np.ndarray, b: np.ndarray, out: np.ndarray) -> None:
    if a.size * b.shape[1] >= _BLAS_WORK:
        _blas_product(a, b, out)
    elif b.shape[1] >= LANES:  # the innermost loop is vectorised, so it should be the long one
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


@helper
def _invert(a: np.ndarray, blocks: np.ndarray) -> float:
    """Invert a positive definite matrix in place by Gauss–Jordan, and return its log-determinant.

    `a` has its rows padded to whole lanes, and `blocks` is the same memory as `(block, LANES)`.
    """
    log_det, width = 0.0, a.shape[1] // LANES
    for k in range(len(a)):
        log_det += math.log(a[k, k])
        reciprocal = 1 / a[k, k]
        for block in range(k * width, (k + 1) * width):
            store(blocks, block, load(blocks, block) * reciprocal)
        for i in range(len(a)):
            if i != k:
                factor = a[i, k]
                for j in range(width):
                    store(
                        blocks,
                        i * width + j,
                        load(blocks, i * width + j) - load(blocks, k * width + j) * factor,
                    )
                a[i, k] = -factor * reciprocal
        a[k, k] = reciprocal
    return log_det


@kernel
def factor(
    jacobian: np.ndarray,
    q: np.ndarray,
    lengths: np.ndarray,
    inverse: np.ndarray,
    ahead: np.ndarray,
    log_det: np.ndarray,
    squares: np.ndarray,
    per_std: np.ndarray,
    m: np.ndarray,
    blocks: np.ndarray,
) -> None:
    """`inverse` comes in as W and leaves as M⁻¹, or S⁻¹ at time 0. `ahead` gets (S⁻¹ + q²)⁻¹."""
    states, info, one = q.shape[2], squares[0], squares[1]
    for b in range(len(lengths)):
        one[:] = 0.0  # what later times know of this one
        for t in range(lengths[b] - 1, 0, -1):
            here, std, seen = inverse[b, t], q[b, t - 1], ahead[b, t - 1]
            for i in range(states):
                per_std[i] = 1 / std[i]
                for j in range(states):
                    info[i, j] = here[i, j] + (one[i, j] + one[j, i]) / 2
                for j in range(states):
                    m[i, j] = std[i] * info[i, j] * std[j]
                m[i, i] += 1.0
            log_det[b, t] = _invert(m, blocks)
            for i in range(states):
                for j in range(states):
                    here[i, j] = m[i, j]
                for j in range(states):
                    one[i, j] = std[i] * m[i, j] * per_std[j]
            _product(info, one, seen)
            _product(seen, jacobian[b, t - 1], info)
            _product(jacobian[b, t - 1].T, info, one)
        for i in range(states):
            for j in range(states):
                m[i, j] = inverse[b, 0, i, j] + one[i, j]
        log_det[b, 0] = _invert(m, blocks)
        for i in range(states):
            for j in range(states):
                inverse[b, 0, i, j] = m[i, j]
        m[:] = 0.0  # an overflow must not reach the next sequence through the padding


@kernel
def solve(
    jacobian: np.ndarray,
    q: np.ndarray,
    lengths: np.ndarray,
    inverse: np.ndarray,
    ahead: np.ndarray,
    c: np.ndarray,
    delta: np.ndarray,
    multiplier: np.ndarray,
    one: np.ndarray,
    two: np.ndarray,
) -> None:
    """Minimise, for each last-dimension column. `delta` comes in as g; `multiplier` gets ε / q."""
    states, columns = c.shape[2], c.shape[3]
    for b in range(len(lengths)):
        for t in range(lengths[b] - 1, 0, -1):
            std, rest = q[b, t - 1], multiplier[b, t - 1]
            for i in range(states):
                for k in range(columns):
                    two[i, k] = std[i] * delta[b, t, i, k]
            _product(inverse[b, t], two, one)
            _product(ahead[b, t - 1], c[b, t - 1], two)
            for i in range(states):
                per_std = 1 / std[i]
                for k in range(columns):
                    rest[i, k] = one[i, k] * per_std - two[i, k]
            _product(jacobian[b, t - 1].T, rest, one)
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
                variance = q[b, t - 1, i] ** 2
                for k in range(columns):
                    rest[i, k] -= two[i, k]
                    delta[b, t, i, k] = one[i, k] + c[b, t - 1, i, k] + variance * rest[i, k]


@kernel
def spread(
    jacobian: np.ndarray,
    q: np.ndarray,
    lengths: np.ndarray,
    inverse: np.ndarray,
    ahead: np.ndarray,
    covariance: np.ndarray,
    resolved: np.ndarray,
    squares: np.ndarray,
    per_std: np.ndarray,
) -> None:
    """Fill `covariance` from its time 0 on. `resolved` gets 1 - Var(ε): how much the data say about a shock."""
    states, one, two, prior = q.shape[2], squares[0], squares[1], squares[2]
    for b in range(len(lengths)):
        for t in range(1, lengths[b]):
            std, seen, m, out = q[b, t - 1], ahead[b, t - 1], inverse[b, t], covariance[b, t]
            _product(jacobian[b, t - 1], covariance[b, t - 1], one)
            _product(one, jacobian[b, t - 1].T, prior)
            _product(seen, prior, one)
            for i in range(states):
                total = seen[i, i]
                for j in range(states):
                    total -= one[i, j] * seen[i, j]
                resolved[b, t - 1, i], per_std[i] = std[i] ** 2 * total, 1 / std[i]
            for i in range(states):
                variance, own = std[i] ** 2, per_std[i]
                for j in range(states):
                    two[i, j] = prior[i, j] - variance * one[i, j]
                for j in range(states):
                    one[i, j] = own * m[i, j] * std[j]
            _product(two, one, prior)
            for i in range(states):
                for j in range(states):
                    out[i, j] = (prior[i, j] + prior[j, i]) / 2 + std[i] * m[i, j] * std[j]
