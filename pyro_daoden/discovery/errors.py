"""What a model's one-step errors say of it. Those of a right one are independent."""

from __future__ import annotations

import math

import numpy as np

from ..scores import BY_CHANCE, CORRELATED, OVERSTATED, Whiteness, between_channels
from .noise import CONSTANT
from .refit import Fitted


def _by_channel(fitted: Fitted) -> list[tuple[np.ndarray, np.ndarray]]:
    """The errors with their sequences, but for the first of each, which only tell where it starts."""
    record, found = fitted.library.record, []
    sequences = record.starts.searchsorted(record.times, "right")
    firsts = math.ceil(fitted.z.shape[1] / record.values.shape[1])
    for channel in range(record.values.shape[1]):
        own = record.channels == channel
        places = np.arange(own.sum()) - sequences[own].searchsorted(sequences[own])
        kept = (places >= firsts) & ~np.isnan(fitted.innovations[own])
        found.append((fitted.innovations[own][kept].clip(-3, 3), sequences[own][kept]))
    return [(errors, own) for errors, own in found if len(errors) and errors.std() > OVERSTATED]


def dependence(fitted: Fitted) -> float:
    """The strongest autocorrelation of a channel's errors, or of their sizes, that is beyond chance."""
    found = [Whiteness.of(own, rows) for errors, rows in _by_channel(fitted) for own in (errors, abs(errors))]
    return max((abs(own.strongest) for own in found if own.p < BY_CHANCE), default=0.0)


def go_together(fitted: Fitted) -> bool:
    """Whether the errors of some channels' constant noises are correlated, beyond chance and enough to matter."""
    record = fitted.library.record
    residuals = record.values - fitted.z[:, : record.values.shape[1]]
    found = between_channels(residuals) if fitted.noise.kind.readings == CONSTANT else []
    return any(own.p < BY_CHANCE and abs(own.correlation) > CORRELATED for own in found)
