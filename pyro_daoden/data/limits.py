"""Readings that pile up at the end of a sensor's range, and so are censored wherever they turn up."""

from __future__ import annotations

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from . import statistics
from .observations import Observations, with_censoring

_PILE = 5  # times as many readings as have any other one value; rounding gives neighbours about as many
_NEAR = 0.3  # standard deviations, within which other readings come; those of a sensor that drops out do not


class Limit(NamedTuple):
    """A reading of this `value` says that the truth lies on its `side`: -1 is below, and 1 above."""

    channel: int
    value: float
    side: int


def limits_in(data: Observations) -> tuple[Limit, ...]:
    """Those that show. First rows do not count, since sequences often begin at one exact value."""
    found = []
    for channel, column in enumerate(statistics.sample(data).values[:, 1:].flatten(0, 1).numpy().T):
        readings = column[~np.isnan(column)]
        values, counts = np.unique(readings, return_counts=True)
        if len(values) <= _PILE:  # a switch or a category
            continue
        for side, end, neighbour in ((-1, 0, 1), (1, -1, -2)):
            is_approached = abs(values[end] - values[neighbour]) < _NEAR * readings.std()
            if is_approached and counts[end] >= _PILE * counts[1:-1].max():
                found.append(Limit(channel, float(values[end]), side))
    return tuple(found)


def censored_at(data: Observations, limits: Sequence[Limit]) -> Observations:
    """`data` with the readings at these `limits` censored, unless the user has described them."""
    if not limits or data.is_marked:
        return data

    def sides(values: np.ndarray) -> np.ndarray:
        found = np.zeros(values.shape)
        for channel, value, side in limits:
            found[..., channel][values[..., channel] == value] = side
        return found

    return with_censoring(data, sides)


def in_words(limit: Limit, data: Observations) -> str:
    """As a note of the fit."""
    beyond = "or less" if limit.side < 0 else "or more"
    return f"Readings of {data.names[limit.channel]} pile up at {limit.value:g}, so each counts as that {beyond}."
