"""Whether one model explains the data better than another, from their log-evidence on each piece of the data.

A piece on which the smoother ends in a wrong mode can outweigh all others. So the totals leave out the most
extreme differences on both sides.
"""

from __future__ import annotations

import math

import numpy as np
from scipy import special
from torch import Tensor

LEVEL = 0.01  # the chance of preferring a model that is no better
_TRIMMED = 0.05  # of the pieces on each side; the smoother loses fewer
_HOPELESS = 1e6  # nats, in place of the difference where one model overflowed


def winsorised(gains: Tensor | np.ndarray) -> np.ndarray:
    """`gains` in order, with the extreme ones drawn in to the rest."""
    ordered = np.sort(np.nan_to_num(np.asarray(gains), posinf=_HOPELESS, neginf=-_HOPELESS))
    cut = int(_TRIMMED * len(ordered))
    return ordered.clip(ordered[cut], ordered[-1 - cut])


def chance_gain(parameters: float) -> float:
    """The nats that so many needless parameters gain no more often than `LEVEL`."""
    return float(special.chdtri(parameters, LEVEL)) / 2 if parameters > 0 else 0.0


def exceeds_chance(gains: Tensor | np.ndarray, parameters: float, price: float = 0.0) -> bool:
    """The likelihood-ratio test: whether `gains`, less a `price`, exceed what further `parameters` fit by chance."""
    return bool(winsorised(gains).sum() - price > chance_gain(max(parameters, 1.0)))


def has_positive_mean(terms: Tensor) -> bool:
    """Student's test, on many independent terms."""
    return bool(terms.mean() > special.ndtri(1 - LEVEL) * terms.std() / math.sqrt(len(terms)))


def clearly_positive(gains: Tensor | np.ndarray, sampled: np.ndarray, price: float) -> bool:
    """Whether `gains` and `sampled` gains together exceed a `price`, beyond chance and the latter's scatter."""
    sampled = winsorised(sampled)
    error = sampled.std(ddof=1) * math.sqrt(len(sampled)) if len(sampled) > 1 else 0.0
    total = winsorised(gains).sum() + sampled.sum() - price - special.ndtri(1 - LEVEL) * error
    return bool(total > chance_gain(1))
