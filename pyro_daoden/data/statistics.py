"""The scales of a data set, from which models take their units and starting values."""

from __future__ import annotations

import warnings
from typing import NamedTuple

import numpy as np

from ..callers import user_level
from .interpolation import Interpolation, candidates
from .observations import Observations
from .outliers import spikes

_MAX_ENTRIES = 4_000_000
_ROUNDING = 1e-6  # of the other channels' scale: about what float32 resolves


class Scales(NamedTuple):
    """Per channel: mean, standard deviation and a rough noise level as a fraction of it.

    `time` is how long the signal takes to lose half of its autocorrelation. A `constant` channel is so up to rounding.
    """

    loc: np.ndarray
    scale: np.ndarray
    noise: np.ndarray
    time: float
    constant: np.ndarray


def sample(data: Observations, entries: int = _MAX_ENTRIES) -> Observations:
    """Evenly spread sequences with at most about this many entries, so that memory stays bounded."""
    _, steps, channels = data.shape
    count = max(1, entries // (steps * channels))
    if count >= len(data) and steps * channels <= entries:
        return data
    rows = np.unique(np.linspace(0, len(data) - 1, min(count, len(data))).round().astype(int))
    return data[rows, : max(2, entries // channels)]


def small_sample(data: Observations, entries: int) -> Observations:
    """`sample`, within both its own limit and `entries`."""
    return sample(sample(data), entries)


def spread(values: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Mean and standard deviation of each column; a constant column gets its size, or 1, as scale."""
    flat = values.reshape(values[..., :1].size if values.shape[-1] else 1, -1).astype(np.float64)
    loc, scale = np.nanmean(flat, 0), np.nanstd(flat, 0)
    return loc, np.where(scale > 1e-12 * np.abs(loc), scale, np.where(loc == 0, 1, np.abs(loc)))


def _variogram(values: np.ndarray, lag: int) -> np.ndarray:
    """Half the mean squared change over `lag` steps, per channel; NaN without any pair."""
    squares = (values[:, lag:] - values[:, :-lag]) ** 2
    pairs = np.isfinite(squares).sum((0, 1))
    return np.where(pairs > 0, np.nansum(squares, (0, 1)) / np.maximum(2 * pairs, 1), np.nan)


def _half_life(values: np.ndarray) -> tuple[float, np.ndarray]:
    steps = values.shape[1]
    lags = np.unique(np.geomspace(1, max(1, steps // 2), 30).round().astype(int))
    curves = np.array([_variogram(values, lag) for lag in lags])
    known = np.isfinite(curves).any(1)
    if not known.any():
        return 10.0, np.full(values.shape[-1], 0.3)
    lags, curves = lags[known], curves[known]
    mean = np.nanmean(curves, 1)
    # A smooth signal's variogram grows like lag², so its first two points give the noise.
    growth = (mean[1] - mean[0]) / (lags[1] ** 2 - lags[0] ** 2) if len(lags) > 1 else 0.0
    nugget = np.clip(mean[0] - max(growth, 0) * lags[0] ** 2, 0, 0.9)
    noise = np.sqrt(np.nan_to_num(curves[0], nan=mean[0]) * nugget / max(mean[0], 1e-12))
    lost = np.maximum.accumulate(np.r_[0, (mean - nugget) / (1 - nugget)])
    return max(1.0, float(np.interp(0.5, lost, np.r_[0, lags]))), noise


def _is_rounding(values: np.ndarray, loc: np.ndarray, scale: np.ndarray, typical: float) -> np.ndarray:
    """Whether a channel is tiny beside the `typical` scale, and has no course. One in small units has."""
    change = _variogram((values - loc) / scale, 1)
    return (scale < _ROUNDING * typical) & ((change == 0) | (change > 0.5))


def warn_of_constants(data: Observations, scales: Scales) -> None:
    """If there are any."""
    if names := [repr(name) for name, constant in zip(data.names, scales.constant) if constant]:
        subject = f"Channel {names[0]} is" if len(names) == 1 else f"Channels {', '.join(names)} are"
        warnings.warn(
            f"{subject} constant, which says nothing about the dynamics. Consider leaving it out.",
            stacklevel=user_level(),
        )


def measure(data: Observations) -> Scales:
    """The scales of `data`, or of a bounded sample of it."""
    values = sample(data).values.numpy().astype(np.float64)
    unseen = np.isnan(values).all((0, 1))
    if unseen.any():
        raise ValueError(
            f"Channel {data.names[int(unseen.argmax())]!r} is never observed, so nothing can be learned "
            "about it. Drop it, and raise state_dim to fit a hidden state."
        )
    values = np.where(
        spikes(values), np.nan, values
    )  # they would inflate the scale, and pass for fast dynamics
    loc, scale = spread(values)
    constant = np.nanmin(values, (0, 1)) == np.nanmax(values, (0, 1))
    if not constant.all():
        typical = float(np.median(scale[~constant]))
        rounding = _is_rounding(values, loc, scale, typical) & ~constant
        scale = np.where(rounding, typical, scale)  # other data may be rounded otherwise
        constant |= rounding
    varying = ~constant | constant.all()
    noise = np.zeros(len(scale))
    lag, noise[varying] = _half_life(((values - loc) / scale)[..., varying])
    return Scales(loc, scale, noise, lag * data.dt, constant)


def interpolations(data: Observations) -> tuple[Interpolation, ...]:
    """Those to choose among, the likeliest first. There are none if the user has named one, or no control changes."""
    if data.interpolation_given or not data.control_names:
        return ()
    part = sample(data)
    return candidates(part.controls.numpy(), part.lengths.numpy())
