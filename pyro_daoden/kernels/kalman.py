"""The Kalman smoother's three sweeps. `smoothing.kalman` explains them, and has them in plain torch."""

from __future__ import annotations

import math
from collections.abc import Callable
from contextlib import AbstractContextManager
from functools import cache
from typing import Any

import numpy as np
from threadpoolctl import ThreadpoolController
from torch import Tensor

from . import threads
from .compiled import kalman as compiled
from .compiled.lanes import LANES
from .door import array, expect, expect_indices

#: `jacobian`, `q`, `lengths`, `inverse` and `ahead`.
Factors = tuple[Tensor, ...]


@cache
def _pools() -> ThreadpoolController:
    import scipy.linalg  # noqa: F401  (loads the BLAS that the kernels call)

    return ThreadpoolController()


def _serial_blas() -> AbstractContextManager[Any]:
    """The kernels multiply small matrices, for which BLAS threads only contend with torch's."""
    return _pools().limit(limits=1, user_api="blas")


def _sweep(kernel: Any, scratch: Callable[[], Any], cost: int, factors: Factors, *results: Tensor) -> None:
    """Run a kernel on all sequences, each thread with its own `scratch`.

    One step takes about `cost` matrix-vector products.
    """
    jacobian, q, lengths, inverse, ahead = factors
    sequences, steps, states = q.shape
    expect("the Jacobians", jacobian, [sequences, steps, states, states])
    expect("the information ahead", ahead, jacobian.shape)
    expect("the information", inverse, [sequences, steps + 1, states, states])
    expect("the lengths", lengths, [sequences])
    expect_indices("The last times", lengths - 1, steps + 1)
    arrays = [array(tensor) for tensor in (*factors, *results)]
    with _serial_blas():
        ranges = threads.shares(sequences, cost * inverse.numel())
        threads.run(lambda start, stop: kernel(*(each[start:stop] for each in arrays), *scratch()), ranges)


def factor(
    jacobian: Tensor, q: Tensor, lengths: Tensor, information: Tensor
) -> tuple[Tensor, Tensor, Tensor]:
    """`inverse`, which overwrites `information`, then `ahead` and `log_det`."""
    inverse = information.contiguous()
    ahead, log_det = jacobian.new_zeros(jacobian.shape), q.new_zeros(inverse.shape[:2])
    states = q.shape[-1]

    def scratch() -> tuple[np.ndarray, ...]:
        padded = np.zeros((states, math.ceil(states / LANES) * LANES))
        return np.zeros((2, states, states)), np.zeros(states), padded, padded.reshape(-1, LANES)

    _sweep(compiled.factor, scratch, 8 * states, (jacobian, q, lengths, inverse, ahead), log_det)
    return inverse, ahead, log_det


def solve(factors: Factors, offset: Tensor, score: Tensor) -> tuple[Tensor, Tensor]:
    """The step, which overwrites `score`, and the multipliers."""
    (sequences, steps, states), columns = factors[1].shape, offset.shape[-1]
    expect("the offsets", offset, [sequences, steps, states, columns])
    expect("the scores", score, [sequences, steps + 1, states, columns])
    delta, multiplier = score.contiguous(), offset.new_zeros(offset.shape)

    def scratch() -> tuple[np.ndarray, ...]:
        return np.zeros((states, columns)), np.zeros((states, columns))

    _sweep(compiled.solve, scratch, 20 + 10 * columns, factors, offset, delta, multiplier)
    return delta, multiplier


def covariances(factors: Factors, first: Tensor) -> tuple[Tensor, Tensor]:
    """The covariance at each time, from that of the `first`, and how far the data resolve each shock."""
    covariance, resolved = first.new_zeros(factors[3].shape), first.new_zeros(factors[1].shape)
    covariance[:, 0] = first
    states = first.shape[-1]

    def scratch() -> tuple[np.ndarray, ...]:
        return np.zeros((3, states, states)), np.zeros(states)

    _sweep(compiled.spread, scratch, 8 * states, factors, covariance, resolved)
    return covariance, resolved
