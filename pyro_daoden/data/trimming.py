"""Leave out the rows at the ends of a record that have no reading.

They say nothing about a model, but a smoother would have to carry the state through them, under a field that may
run away there.
"""

from __future__ import annotations

import numpy as np

from .observations import SCAN_ENTRIES, Observations, view


def trimmed(data: Observations, *, leading: bool = False) -> Observations:
    """`data` up to each sequence's last reading and, if `leading`, from its first. An empty sequence is dropped."""
    size = max(1, SCAN_ENTRIES // (data.shape[1] * data.shape[2]))
    blocks = (
        [data] if size >= len(data) else (data[first : first + size] for first in range(0, len(data), size))
    )
    starts, stops = np.zeros((2, 0), int)
    for block in blocks:
        read = block.mask.any(-1).numpy()
        starts = np.r_[starts, read.argmax(1) * leading]
        stops = np.r_[stops, (read * np.arange(1, read.shape[1] + 1)).max(1)]
    rows = np.flatnonzero(stops)
    if not len(rows) or (stops - starts == data.lengths.numpy()).all():
        return data
    return view(data, rows, starts[rows], (stops - starts)[rows])
