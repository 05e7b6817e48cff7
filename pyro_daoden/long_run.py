"""Scores of a long free run, which has left the record's own path but should still look like it."""

from __future__ import annotations

from typing import Any

import numpy as np
from scipy.ndimage import gaussian_filter1d

_DIRECTIONS = 32
_LEVELS = (np.arange(100) + 0.5) / 100


def _pair(run: Any, record: Any) -> list[np.ndarray]:
    """Both as `(sequence, time, channel)`."""
    arrays = [np.asarray(getattr(each, "values", each), float) for each in (run, record)]
    shapes = [each.shape for each in arrays]
    if not all(len(shape) in (2, 3) and shape[-2] > 1 for shape in shapes) or shapes[0][-1] != shapes[1][-1]:
        raise ValueError(
            f"The run and the record have the shapes {shapes[0]} and {shapes[1]}. Pass (time, channel) or "
            "(sequence, time, channel), with the same channels in both."
        )
    for name, each in zip(("run", "record"), arrays):
        if np.isinf(each).any() or np.isnan(each).all(-1).all():
            raise ValueError(f"The {name} is infinite or has no value. Leave out the runs that diverged.")
    return [each.reshape(-1, *each.shape[-2:]) for each in arrays]


def _spectrum(x: np.ndarray, smoothing: float) -> np.ndarray:
    """Each frequency's share of a channel's power, `(frequency, channel)`. A constant has all of it at zero."""
    seen = ~np.isnan(x)
    mean = np.nansum(x, (0, 1)) / seen.sum((0, 1)).clip(1)
    power = (np.abs(np.fft.rfft(np.where(seen, x - mean, 0.0), axis=1)) ** 2).sum(0)
    power[0, ~power.any(0)] = 1.0
    power = gaussian_filter1d(power, smoothing, axis=0)
    return power / power.sum(0)


def spectral_distance(run: Any, record: Any, *, smoothing: float | None = None) -> float:
    """The Hellinger distance between power spectra, averaged over channels: 0 if alike, and 1 if they share no rhythm.

    It ignores each channel's mean and scale. Both are `(time, channel)` or `(sequence, time, channel)` at the same
    step, and the longer loses its start. A gap blurs a spectrum, so give the run the record's gaps (NaN).

    Args:
        smoothing: the width of a Gaussian that smooths the spectra, in frequency bins. By default it grows with the
            root of the length, and is 20 at 100,000 steps.
    """
    both = _pair(run, record)
    steps = min(each.shape[1] for each in both)
    if smoothing is None:
        smoothing = 20 * (steps / 100_000) ** 0.5
    if not smoothing > 0:
        raise ValueError(f"smoothing must be a positive number of frequency bins, not {smoothing!r}.")
    first, second = (np.sqrt(_spectrum(each[:, -steps:], smoothing)) for each in both)
    return float(np.sqrt(((first - second) ** 2).sum(0) / 2).mean())


def occupancy_distance(run: Any, record: Any) -> float:
    """How far the run's states must move on average to lie as the record's do, in the record's standard deviations.

    It is the Wasserstein distance along a direction, averaged over directions (Rabin et al., 2011), and ignores the
    order in time. Both are `(time, state)` or `(sequence, time, state)`. Only times without a gap (NaN) count.
    """
    rows = [each[~np.isnan(each).any(-1)] for each in _pair(run, record)]
    if not all(len(each) for each in rows):
        raise ValueError("No time has a value of every channel. Compare the states that reconstruct gives.")
    scale = rows[1].std(0)
    directions = np.random.default_rng(0).standard_normal((len(scale), _DIRECTIONS))
    directions /= np.linalg.norm(directions, axis=0) * np.where(scale > 0, scale, 1.0)[:, None]
    first, second = (np.sort(each @ directions, 0)[(_LEVELS * len(each)).astype(int)] for each in rows)
    return float(np.abs(first - second).mean())
