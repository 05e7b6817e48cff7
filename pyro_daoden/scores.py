"""Scores of forecasts and of errors, on NumPy arrays. Checks, backtests and the choice of models all use these."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
from scipy.special import chdtrc, ndtr

FEWEST = 8  # values that a statistic needs
CORRELATED = 0.2  # a weaker autocorrelation widens error bars by less than a quarter
BY_CHANCE = 1e-3  # the chance of taking independent errors for correlated ones
# Errors over the predicted ones. So small, as on data without noise, their pattern does no harm.
OVERSTATED = 0.5
RUNAWAY = 20.0  # times the usual distance from the data's mean, which no tail of a bounded system reaches
_LAGS = 5
_PARTNERS = 8  # later channels that each is compared with, so that the cost stays linear in them


def diverged(distance: np.ndarray, usual: np.ndarray) -> np.ndarray:
    """Whether each run has diverged by each step, given its `distance` `(run, step)` from the data's mean.

    That and the `usual` distance are in standard deviations. A run that has left, or is NaN, does not come back.
    """
    within = distance <= RUNAWAY * np.maximum(usual, 1)
    return (~within).cumsum(-1) > 0


def crps(errors: np.ndarray) -> np.ndarray:
    """The continuous ranked probability score of draws along the first axis, given as their `errors`.

    It is E|X - x| - E|X - X'| / 2, without the bias of a finite ensemble. NaN draws do not count.
    """
    errors, count = np.sort(errors, 0), (~np.isnan(errors)).sum(0)  # NaN sorts last
    order = np.arange(1, len(errors) + 1).reshape(-1, *[1] * (errors.ndim - 1))
    spread = np.nansum(errors * (2 * order - count - 1), 0) / np.maximum(count * (count - 1), 1)
    return np.where(count > 0, np.nansum(np.abs(errors), 0) / np.maximum(count, 1) - spread, np.inf)


class Whiteness(NamedTuple):
    """The `autocorrelations` of errors from the lag 1 on, and the chance `p` that independent ones have as large."""

    autocorrelations: np.ndarray
    p: float

    @classmethod
    def of(cls, errors: np.ndarray, sequence: np.ndarray) -> Whiteness:
        """By the test of Box and Pierce (1970). `sequence` says in which one each error lies.

        Lags count the errors, and not the rows: innovations are independent however far apart they are.
        """
        found, squares = [], 0.0
        centred = errors - errors.mean() if len(errors) else errors
        for lag in range(1, _LAGS + 1):
            products = (centred[lag:] * centred[:-lag])[sequence[lag:] == sequence[:-lag]]
            if len(products) >= FEWEST and centred.any():
                found.append(products.mean() / centred.var())
                squares += len(products) * found[-1] ** 2
        return cls(np.array(found), float(chdtrc(len(found), squares)) if found else 1.0)

    @property
    def strongest(self) -> float:
        """The autocorrelation that is furthest from zero."""
        return float(max(self.autocorrelations, key=abs, default=0.0))

    @property
    def persistent(self) -> bool:
        """Whether the errors clearly stay on one side for some time."""
        return self.p < BY_CHANCE and self.strongest > 0


def by_channel(errors: np.ndarray, seen: np.ndarray) -> list[Whiteness]:
    """Of those `errors` `(sequence, time, channel)` that are `seen`."""
    channels = zip(np.moveaxis(errors, -1, 0), np.moveaxis(seen, -1, 0))
    return [Whiteness.of(own[present], present.nonzero()[0]) for own, present in channels]


class Pair(NamedTuple):
    """The `correlation` of two channels' errors, and the chance `p` that independent ones have as large a one."""

    channel: int
    other: int
    correlation: float
    p: float


def _fisher(pairs: np.ndarray) -> float:
    """His transform of the correlation of `(..., 2)`, whose error is Gaussian."""
    return float(np.arctanh(np.corrcoef(pairs.reshape(-1, 2).T)[0, 1] * (1 - 1e-9)))


def between_channels(errors: np.ndarray, replicates: np.ndarray | None = None) -> list[Pair]:
    """For each channel, the clearest pair with a later one. `errors` are `(time, channel)`, and NaN where missing.

    With `replicates` `(draw, time, channel)` of them, the correlations are what they have beyond those.
    """
    found = []
    for channel in range(errors.shape[1] - 1):
        pairs = []
        for other in range(channel + 1, min(channel + 1 + _PARTNERS, errors.shape[1])):
            seen = ~np.isnan(errors[:, [channel, other]]).any(1)
            both = errors[:, [channel, other]][seen]
            if len(both) >= FEWEST and both.std(0).all():
                excess, variance = _fisher(both), 1 / (len(both) - 3)
                if replicates is not None:
                    excess -= _fisher(replicates[..., [channel, other]][:, seen])
                    variance *= 1 + 1 / len(replicates)
                pairs.append(Pair(channel, other, np.tanh(excess), 2 * ndtr(-abs(excess) / variance**0.5)))
        if pairs:
            clearest = min(pairs, key=lambda pair: pair.p)
            found.append(clearest._replace(p=min(1.0, len(pairs) * clearest.p)))
    return found
