"""What a model's one-step errors say of it. Those of a right one are independent."""

from __future__ import annotations

import math

import numpy as np
from scipy.special import chdtrc

from .refit import Fitted

CORRELATED = 0.2  # a weaker correlation widens error bars by less than a quarter
_LAGS, _BY_CHANCE = 10, 1e-3
_EXACT = 0.5  # errors this far below the predicted ones are those of noise-free data, and harmless
_MOST_CORRELATION = 0.98


def _by_channel(fitted: Fitted) -> list[np.ndarray]:
    """Without each sequence's first readings, which only tell where it starts."""
    record, found = fitted.library.record, []
    sequences = record.starts.searchsorted(record.times, "right")
    firsts = math.ceil(fitted.z.shape[1] / record.values.shape[1])
    for channel in range(record.values.shape[1]):
        own = record.channels == channel
        places = np.arange(own.sum()) - sequences[own].searchsorted(sequences[own])
        errors = fitted.innovations[own][places >= firsts]
        found.append(errors[~np.isnan(errors)].clip(-3, 3))
    return [errors for errors in found if len(errors) and errors.std() > _EXACT]


def _autocorrelations(errors: np.ndarray) -> np.ndarray:
    """From the lag 1 on. They are zero if chance explains them (Box and Pierce, 1970)."""
    lags = range(1, max(1, min(_LAGS, len(errors) // 4)) + 1)
    found = np.array([errors[lag:] @ errors[:-lag] for lag in lags]) / (errors @ errors + 1e-300)
    return found * (chdtrc(len(lags), len(errors) * found @ found) < _BY_CHANCE)


def dependence(fitted: Fitted) -> float:
    """The strongest autocorrelation of a channel's errors, or of their sizes."""
    series = [own for errors in _by_channel(fitted) for own in (errors, abs(errors) - abs(errors).mean())]
    return max((float(abs(_autocorrelations(own)).max()) for own in series), default=0.0)


def memory(fitted: Fitted) -> float:
    """How many errors in a row say as much as an independent one, if each follows the last alone."""
    correlation = min(
        max((_autocorrelations(own)[0] for own in _by_channel(fitted)), default=0), _MOST_CORRELATION
    )
    return float((1 + correlation) / (1 - correlation)) if correlation > CORRELATED else 1.0
