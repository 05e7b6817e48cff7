"""A model, linearised along a path."""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np

from ..kernels import Flow
from .first_states import FirstStates, other_sequences
from .library import Layout, padded
from .noise import Noise
from .regression import Noises, Regression

_LONGEST_REACH = 0.6  # of an RK4 step, however noisy the data


class Linear(NamedTuple):
    """The log-likelihood near θ: that of the `regression`, plus `tilt` · step. `spreads` are its scores' variances."""

    regression: Regression
    tilt: np.ndarray
    spreads: Noises
    counts: np.ndarray


def _longest_reach(noise: Noise) -> float:
    """RK4's error goes with the fourth power of a step's reach, and so stays a hundredth of the noise."""
    return min(_LONGEST_REACH, noise.smallest() ** 0.25)


def flow_along(layout: Layout, theta: np.ndarray, z: np.ndarray, noise: Noise) -> Flow:
    """The steps of the field from each state of the path `z`. No step leads to a first state."""
    library, starts = noise.library, noise.library.record.starts
    intervals = library.record.intervals(noise.kind.interpolation)
    flow = layout.field.linearise(padded(theta), z, intervals, library.states.scale, _longest_reach(noise))
    flow.jacobian[starts] = flow.shifts[starts] = 0.0
    flow.shifts[starts, :, -1] = library.first_mean - z[starts]
    return flow


def _tilt(
    layout: Layout, theta: np.ndarray, z: np.ndarray, noise: Noise, flow: Flow, lean: np.ndarray
) -> np.ndarray:
    """The slope of the log-likelihood through the innovations' variances."""
    library, record, bends = noise.library, noise.library.record, layout.bends
    if other_sequences(record):
        lean -= FirstStates(flow.jacobian, z, noise).lean(flow.jacobian)
    # Its trapezoid rule fails over an interval in which the state moves far.
    lean /= 1 + np.maximum(flow.reaches, np.roll(flow.reaches, -1))[:, None, None] ** 4
    column, state, by, node = bends.entries.T
    nodes, rows = np.unique(node, return_inverse=True)
    sums = layout.field.values(padded(theta), library.points(z), nodes) @ lean.reshape(len(z), -1)
    return -np.bincount(column, bends.factors * sums[rows, by * z.shape[1] + state], layout.field.free)


def linearised(layout: Layout, theta: np.ndarray, z: np.ndarray, noise: Noise) -> Linear:
    """Raises `FloatingPointError` where the field overflows, or is too stiff."""
    record, flow = noise.library.record, flow_along(layout, theta, z, noise)
    if not (np.isfinite(flow.shifts[..., -1].sum()) and flow.reaches.max() < math.inf):
        raise FloatingPointError("the field overflows")
    residual = record.values - z[:, : record.values.shape[1]]
    regression = Regression(flow.jacobian, flow.shifts, *noise.variances(z), residual)
    tilt = np.zeros(layout.field.free)
    # Without process noise, the variances depend on the field through the first states alone.
    if noise.kind.stochastic and len(layout.bends.factors):
        tilt = _tilt(layout, theta, z, noise, flow, regression.lean(record.dt))
    return Linear(regression, tilt, regression.spreads(), flow.counts(_longest_reach(noise)))
