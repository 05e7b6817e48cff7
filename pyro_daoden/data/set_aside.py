"""Readings that are set aside as outliers, and so count as missing wherever they turn up."""

from __future__ import annotations

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import pandas as pd

from . import arrays
from .observations import Observations, masked, stored_rows
from .outliers import glitches
from .scanning import parts


class Reading(NamedTuple):
    """It is known by all four, so that it is found again in a window or a minibatch, and in no other data."""

    sequence: str
    time: float
    channel: int
    value: float


def listed(data: Observations, flags: np.ndarray) -> list[Reading]:
    """Those of `data` with these `flags`."""
    values, times = data.values.numpy(), data.times.numpy()
    return [
        Reading(
            str(data.sequence_names[row]), float(times[row, step]), channel, float(values[row, step, channel])
        )
        for row, step, channel in np.argwhere(flags).tolist()
    ]


def places(data: Observations, readings: Sequence[Reading]) -> dict[tuple[int, int, int], Reading]:
    """Those of the `readings` that `data` have, by row, step and channel."""
    by_name: dict[str, list[Reading]] = {}
    for reading in readings:
        by_name.setdefault(reading.sequence, []).append(reading)
    found = {}
    for row in np.flatnonzero(np.isin(data.sequence_names.astype(str), list(by_name))).tolist():
        times, values = stored_rows(data, row)
        for reading in by_name[str(data.sequence_names[row])]:
            for step in range(times.searchsorted(reading.time), times.searchsorted(reading.time, "right")):
                if values[step, reading.channel] == reading.value:
                    found[row, step, reading.channel] = reading
    return found


def without(data: Observations, readings: Sequence[Reading]) -> Observations:
    """`data` with these missing."""
    found = places(data, readings) if readings else {}
    return masked(data, np.array(list(found))) if found else data


def glitches_in(data: Observations) -> list[Reading]:
    """The outliers that show without a model."""
    found = []
    for _, _, part in parts(data):
        found += listed(part, glitches(part.values.numpy()))
    return found


def table(readings: Sequence[Reading], data: Observations | None, channels: list[str]) -> pd.DataFrame:
    """With sequences and times as `data` have them."""
    frame = pd.DataFrame(sorted(readings), columns=Reading._fields)
    frame["channel"] = [channels[number] for number in frame["channel"]]
    if data is not None:
        labels = dict(zip(data.sequence_names.astype(str), data.sequence_names))
        frame["sequence"] = [labels.get(name, name) for name in frame["sequence"]]
        if data.dated:
            frame["time"] = arrays.to_dates(frame["time"].to_numpy(float))
    return frame


def in_words(readings: Sequence[Reading], data: Observations, shown: int = 3) -> str:
    """The first few."""
    rows = table(readings, data, data.names).head(shown).itertuples()
    texts = [
        f"{row.channel} = {row.value:g} at {row.time if data.dated else f'time {row.time:g}'}"
        + f" in sequence {row.sequence}" * (len(data) > 1)
        for row in rows
    ]
    return "; ".join(texts) + f"; and {len(readings) - shown:,} more" * (len(readings) > shown)
