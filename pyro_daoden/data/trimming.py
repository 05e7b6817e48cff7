"""Leave out the rows without a reading at the ends of each sequence.

They say nothing about a model, but a smoother would have to follow a field that may run away there.
"""

from __future__ import annotations

import numpy as np

from .observations import SCAN_ENTRIES, Observations, view


def _extents(data: Observations) -> tuple[np.ndarray, np.ndarray]:
    """By sequence, the first row that has a reading, and the row after the last. Both are 0 if there is none."""
    count, steps, channels = data.shape
    size = max(1, SCAN_ENTRIES // (steps * channels))
    starts, stops = np.zeros((2, count), int)
    for first in range(0, count, size):
        rows = slice(first, first + size)
        read = data[rows].mask.numpy().any(-1)
        starts[rows] = read.argmax(1)
        stops[rows] = (read * np.arange(1, read.shape[1] + 1)).max(1)
    return starts, stops


def trimmed(data: Observations, *, leading: bool = False) -> Observations:
    """`data` up to each sequence's last reading and, if `leading`, from its first. An empty sequence is dropped."""
    starts, stops = _extents(data)
    if not leading:
        starts = np.zeros_like(starts)
    lengths = stops - starts
    unchanged = (lengths == data.lengths.numpy()).all()
    if unchanged or lengths.max() < 2:  # keep a step to learn from
        return data
    rows = np.flatnonzero(lengths)
    return view(data, rows, starts[rows], lengths[rows])
