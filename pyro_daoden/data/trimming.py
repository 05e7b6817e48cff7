"""Leave out the rows without a reading at the ends of each sequence.

They say nothing about a model, but a smoother would have to follow a field that may run away there.
"""

from __future__ import annotations

import numpy as np

from .observations import Observations, view
from .scanning import parts


def _extents(data: Observations) -> tuple[np.ndarray, np.ndarray]:
    """By sequence, the first row that has a reading, and the row after the last. Both are 0 if there is none."""
    count, steps, _ = data.shape
    starts, stops = np.full(count, steps), np.zeros(count, int)
    for rows, first, part in parts(data):
        read = part.mask.numpy().any(-1)
        numbers = first + np.arange(read.shape[1])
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
