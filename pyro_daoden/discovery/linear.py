"""A model, linearised along a path."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from .. import kernels
from .first_states import FirstStates, other_sequences
from .library import Layout, Library
from .noise import Noise
from .regression import Noises, Regression

_LONGEST_REACH = 0.6  # of an RK4 step, however noisy the data
#: Steps of RK4 in one interval. Beyond the first number, what is fast has died away, and only stability calls for more.
ACCURATE_STEPS, _MOST_STEPS = 50, 400
_STABLE_REACH = 1.5


class Flow(NamedTuple):
    """By interval: its length times the fastest rate, the number of its RK4 steps, and what `Regression` takes."""

    reaches: np.ndarray
    counts: np.ndarray
    jacobian: np.ndarray
    shifts: np.ndarray


class Linear(NamedTuple):
    """The log-likelihood near θ: that of the `regression`, plus `volume_slope` · step.

    `spreads` are the variances of its scores, and `counts` the RK4 steps of each interval.
    """

    regression: Regression
    volume_slope: np.ndarray
    spreads: Noises
    counts: np.ndarray


def _longest_reach(noise: Noise) -> float:
    """RK4's error goes with the fourth power of a step's reach, and so stays a hundredth of the noise."""
    return min(_LONGEST_REACH, noise.smallest() ** 0.25)


def _reaches(field: kernels.CompiledField, library: Library, z: np.ndarray) -> np.ndarray:
    """Each interval times a bound on the fastest rate at its ends. That from J² is far tighter than that from J."""
    links, scale = field.links_at(library.points(z)), library.states.scale
    squared = np.einsum("imt,mjt->ijt", links, links) * (scale / scale[:, None])[..., None]
    rates = np.sqrt(np.sqrt(np.einsum("ijt,ijt->t", squared, squared)))
    rates[1:] = np.maximum(rates[1:], rates[:-1])
    return np.where(library.record.dt > 0, rates * library.record.dt, 0.0)


def flow_along(layout: Layout, theta: np.ndarray, z: np.ndarray, noise: Noise) -> Flow:
    """The steps of the field from each state of the path `z`. No step leads to a first state.

    Raises `FloatingPointError` where the field is too stiff.
    """
    library, record, field = noise.library, noise.library.record, layout.at(theta)
    reaches = _reaches(field, library, z)
    if not reaches.max() < _MOST_STEPS * _STABLE_REACH:
        raise FloatingPointError("the field is too stiff")
    accurate = np.minimum(reaches / _longest_reach(noise), ACCURATE_STEPS)
    counts = 1 + np.maximum(accurate, reaches / _STABLE_REACH).astype(np.int64)
    steps = kernels.intervals(
        record.dt[:, None], counts[:, None], record.curves(noise.kind.interpolation)[:, None]
    )
    forecast, jacobian, shifts = field.linearise(
        steps, np.concatenate([z[:1], z[:-1]]), layout.program.columns + 1
    )
    jacobian[record.starts] = shifts[record.starts] = 0.0
    forecast[record.starts] = library.first_mean
    shifts[..., -1] = forecast - z
    return Flow(reaches, counts, jacobian, shifts)


def _volume_slope(
    layout: Layout, theta: np.ndarray, z: np.ndarray, noise: Noise, flow: Flow, sensitivity: np.ndarray
) -> np.ndarray:
    """The slope of the log-likelihood through the innovations' variances."""
    library, record = noise.library, noise.library.record
    if other_sequences(record):
        sensitivity -= FirstStates(flow.jacobian, z, noise).sensitivity(flow.jacobian)
    # Its trapezoid rule fails over an interval in which the state moves far.
    sensitivity /= 1 + np.maximum(flow.reaches, np.roll(flow.reaches, -1))[:, None, None] ** 4
    column, state, by = layout.shares.T
    shares = layout.at(theta).others_at(library.points(z))
    sums = np.einsum("st,st->s", shares, np.moveaxis(sensitivity, 0, -1)[by, state])
    return -np.bincount(column, sums, layout.program.columns)


def linearised(layout: Layout, theta: np.ndarray, z: np.ndarray, noise: Noise) -> Linear:
    """Raises `FloatingPointError` where the field overflows, or is too stiff."""
    record, flow = noise.library.record, flow_along(layout, theta, z, noise)
    if not np.isfinite(flow.shifts[..., -1].sum()):
        raise FloatingPointError("the field overflows")
    residual = record.values - z[:, : record.values.shape[1]]
    correlation = noise.correlation
    if correlation is not None:  # not those of the first states
        correlation = np.where(record.dt[:, None, None] > 0, correlation, np.eye(len(correlation)))
    regression = Regression(flow.jacobian, flow.shifts, *noise.variances(z), residual, correlation)
    volume_slope = np.zeros(layout.program.columns)
    # Without process noise, the variances depend on the field through the first states alone.
    if noise.kind.stochastic and len(layout.shares):
        volume_slope = _volume_slope(layout, theta, z, noise, flow, regression.sensitivity(record.dt))
    return Linear(regression, volume_slope, regression.spreads(), flow.counts)
