"""Positive states are logarithms between the times of the data, and natural values while RK4 carries them.

`logs` has the rows shift, gain and floor, and a column per state: the value is `exp(shift + gain · state)`. A gain
of zero marks a state that is not positive. `ends` keeps the values before and after the flow, for the adjoint.
"""

from __future__ import annotations

import math

import numpy as np

from .jit import helper
from .lanes import LANES


@helper
def to_values(logs: np.ndarray, state: np.ndarray, ends: np.ndarray) -> None:
    """Before the flow."""
    for i in range(len(state)):
        for lane in range(LANES if logs[1, i] else 0):
            ends[i, lane] = state[i, lane] = math.exp(logs[0, i] + logs[1, i] * state[i, lane])


@helper
def to_logarithms(logs: np.ndarray, state: np.ndarray, ends: np.ndarray) -> None:
    """After the flow. A value below the floor stays on it."""
    for i in range(len(state)):
        for lane in range(LANES if logs[1, i] else 0):
            value = ends[len(state) + i, lane] = state[i, lane]
            state[i, lane] = (math.log(logs[2, i] if value < logs[2, i] else value) - logs[0, i]) / logs[1, i]


@helper
def to_logarithms_adjoint(logs: np.ndarray, grad: np.ndarray, ends: np.ndarray) -> None:
    """From the gradient of the last logarithms to that of the last values."""
    for i in range(len(grad)):
        for lane in range(LANES if logs[1, i] else 0):
            value = ends[len(grad) + i, lane]
            grad[i, lane] = grad[i, lane] / (logs[1, i] * value) if value >= logs[2, i] else 0.0


@helper
def to_values_adjoint(logs: np.ndarray, grad: np.ndarray, ends: np.ndarray) -> None:
    """From the gradient of the first values to that of the first logarithms."""
    for i in range(len(grad)):
        for lane in range(LANES if logs[1, i] else 0):
            grad[i, lane] *= logs[1, i] * ends[i, lane]
