"""Checks on ranks, which a right model leaves uniform, independent and unrelated to the state."""

from __future__ import annotations

import itertools
import math
from collections.abc import Iterator

import numpy as np
from scipy import special

from ...scores import CORRELATED, FEWEST, OVERSTATED, Whiteness, between_channels
from .findings import CORRELATION, Finding

_MOST_FEATURES = 60


def two_sided(score: float) -> float:
    """The chance of a standard normal as far from zero."""
    return float(2 * special.ndtr(-abs(score)))


def coverage(check: str, channel: int, ranks: np.ndarray) -> Iterator[Finding]:
    """The share inside central 90 % intervals. Its range admits a spread that is off by about 30 %."""
    ranks = ranks[~np.isnan(ranks)]
    if len(ranks):
        count, inside = len(ranks), int((np.abs(ranks - 0.5) <= 0.45).sum())
        tail = min(special.bdtr(inside, count, 0.9), special.bdtr(count - inside, count, 0.1))
        yield Finding(check, channel, inside / count, 0.8, 0.97, min(1.0, 2 * tail))


def _pattern(channel: int, scores: np.ndarray, states: np.ndarray) -> Iterator[Finding]:
    """The share of variance that a cubic of the forecast explains beyond chance, with its F test.

    Errors far below the predicted ones, as on noise-free data, have a pattern that does not matter. So the share is at
    most that of the predicted variance.
    """
    inputs = 3 * np.tanh(states / 3)  # a few stray states must not carry the regression
    room = min(_MOST_FEATURES, len(scores) // 5)
    if math.comb(inputs.shape[1] + 3, 3) > room:  # too many states: keep those nearest to the channel's
        near = max((n for n in range(1, 6) if math.comb(n + 3, 3) <= room), default=0)
        inputs = inputs[:, (channel + np.arange(near) - near // 2) % inputs.shape[1]]
    padded = np.c_[np.ones(len(scores)), inputs]
    monomials = itertools.combinations_with_replacement(range(padded.shape[1]), 3)
    features = np.stack([padded[:, monomial].prod(1) for monomial in monomials], 1)
    weights, _, rank, _ = np.linalg.lstsq(features, scores, rcond=None)
    if rank > 1:
        left, free = (scores - features @ weights).var() / scores.var(), len(scores) - rank
        p = special.fdtrc(rank - 1, free, max(0, 1 / left - 1) * free / (rank - 1))
        share = (1 - left * (len(scores) - 1) / free) * min(1.0, scores.var())
        yield Finding("one-step pattern", channel, share, -math.inf, 0.03, p)


def _channels(ranks: np.ndarray) -> Iterator[tuple[int, np.ndarray, np.ndarray]]:
    """Those with enough values: the channel, where it is seen, and there its errors in standard deviations."""
    for channel in range(ranks.shape[-1]):
        seen = ~np.isnan(ranks[..., channel])
        if seen.sum() >= FEWEST:
            yield channel, seen, special.ndtri(ranks[..., channel][seen])


def overstated(ranks: np.ndarray) -> list[int]:
    """The channels whose errors are far smaller than predicted."""
    return [channel for channel, _, scores in _channels(ranks) if np.mean(scores**2) < OVERSTATED**2]


def whiteness(ranks: np.ndarray) -> Iterator[Finding]:
    """The autocorrelation of each channel's errors."""
    harmless = overstated(ranks)
    for channel, seen, scores in _channels(ranks):
        if channel not in harmless:
            found = Whiteness.of(scores, seen.nonzero()[0])
            if len(found.autocorrelations):
                yield Finding("one-step whiteness", channel, found.strongest, -0.15, 0.15, found.p)


def correlations(ranks: np.ndarray, own_ranks: np.ndarray) -> Iterator[Finding]:
    """Of each channel's errors with a later one's, beyond that in the model's own replicates."""
    scores = special.ndtri(ranks).reshape(-1, ranks.shape[-1])
    for pair in between_channels(scores, special.ndtri(own_ranks).reshape(-1, *scores.shape)):
        if math.isfinite(pair.correlation):
            yield Finding(CORRELATION, pair.channel, pair.correlation, -CORRELATED, CORRELATED, pair.p)


def _patterns(channel: int, scores: np.ndarray, states: np.ndarray, values: np.ndarray) -> Iterator[Finding]:
    """The clearer of two: by the forecast, and by the last two `values`, which a model of mere noise has forgotten."""
    standard = (values - values.mean()) / (values.std() or 1.0)
    earlier = np.c_[np.r_[0, standard[:-1]], np.r_[0, 0, standard[:-2]]]
    found = [*_pattern(channel, scores, states), *_pattern(channel, scores, earlier)]
    if found:
        clearest = min(found, key=lambda own: (own.p, -own.value))
        yield clearest._replace(p=min(1.0, len(found) * clearest.p))


def one_step(ranks: np.ndarray, states: np.ndarray, values: np.ndarray) -> Iterator[Finding]:
    """All checks on the one-step `ranks` of these `values`, both `(sequence, time, channel)`."""
    yield from whiteness(ranks)
    for channel, seen, scores in _channels(ranks):
        own, root = ranks[..., channel][seen], math.sqrt(len(scores))
        yield Finding("one-step bias", channel, scores.mean(), -0.25, 0.25, two_sided(scores.mean() * root))
        yield from coverage("one-step coverage", channel, own)
        distance = np.abs(np.sort(own) - (np.arange(len(own)) + 0.5) / len(own)).max() + 0.5 / len(own)
        yield Finding("one-step ranks", channel, distance, 0.0, 0.1, special.kolmogorov(distance * root))
        yield from _patterns(channel, scores, states[seen], values[..., channel][seen])
