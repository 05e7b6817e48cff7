"""Positive states are logarithms between the times of the data, and natural values while the solver carries them.

`logs` has a column per state: the value is `exp(shift + gain · state)`, and a gain of zero marks a state that is not
positive. A value at or below `floor` becomes `least`. `ends` keeps the values before and after the flow, for the
derivatives.
"""

from __future__ import annotations

import math

import numpy as np

from .jit import helper
from .lanes import LANES, exponential, if_positive, load, store

#: The rows of `logs`.
SHIFT, GAIN, FLOOR, LEAST = range(4)


@helper
def to_values(logs: np.ndarray, state: np.ndarray, ends: np.ndarray) -> None:
    """Before the flow."""
    for i in range(len(state)):
        if logs[GAIN, i]:
            store(state, i, exponential(load(state, i) * logs[GAIN, i] + logs[SHIFT, i]))
            store(ends, i, load(state, i))


@helper
def to_logarithms(logs: np.ndarray, state: np.ndarray, ends: np.ndarray) -> None:
    """After the flow."""
    for i in range(len(state)):
        for lane in range(LANES if logs[GAIN, i] else 0):
            value = ends[len(state) + i, lane] = state[i, lane]
            value = logs[LEAST, i] if value <= logs[FLOOR, i] else value
            state[i, lane] = (math.log(value) - logs[SHIFT, i]) / logs[GAIN, i]


@helper
def to_logarithms_adjoint(logs: np.ndarray, grad: np.ndarray, ends: np.ndarray) -> None:
    """From the gradient of the last logarithms to that of the last values. A matrix is scaled row by row."""
    states = logs.shape[1]
    width = len(grad) // states
    for i in range(states):
        if logs[GAIN, i]:
            value = load(ends, states + i)
            for k in range(i * width, (i + 1) * width):
                store(
                    grad, k, if_positive(value - logs[FLOOR, i], load(grad, k) / (value * logs[GAIN, i]), 0.0)
                )


@helper
def to_values_adjoint(logs: np.ndarray, grad: np.ndarray, ends: np.ndarray) -> None:
    """From the gradient of the first values to that of the first logarithms. A matrix is scaled column by column."""
    states = logs.shape[1]
    for i in range(states):
        if logs[GAIN, i]:
            for k in range(i, len(grad), states):
                store(grad, k, load(grad, k) * (load(ends, i) * logs[GAIN, i]))
