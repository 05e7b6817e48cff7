"""Leave out the rows without a reading at the ends of each sequence.

They say nothing about a model, but a smoother would have to follow a field that may run away there.
"""

from __future__ import annotations

import numpy as np

from .observations import SCAN_ENTRIES, Observations, view


def _extents(data: Observations) -> tuple[np.ndarray, np.ndarray]:
    """By sequence, the first row that has a reading, and the row after the last. Both are 0 if there is none."""
    count, steps, channels = data.shape
    # Block by block, since the values may be a file that is larger than memory.
    length = min(steps, max(1, SCAN_ENTRIES // channels))
    size = max(1, SCAN_ENTRIES // (length * channels))
    starts, stops = np.full(count, steps), np.zeros(count, int)
    for offset in range(0, steps, length):
        reaching = np.flatnonzero(data.lengths.numpy() > offset)
        for rows in np.split(reaching, range(size, len(reaching), size)):
            read = data[rows, offset : offset + length].mask.numpy().any(-1)
            numbers = offset + np.arange(read.shape[1])
            starts[rows] = np.minimum(starts[rows], np.where(read, numbers, steps).min(1))
            stops[rows] = np.maximum(stops[rows], np.where(read, numbers + 1, 0).max(1))
    return np.minimum(starts, stops), stops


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
