"""Go through all of the data, of which a mapped file may hold more than memory does."""

from __future__ import annotations

from collections.abc import Iterator

import numpy as np

from .arrays import blocks
from .observations import Observations


def parts(data: Observations) -> Iterator[tuple[np.ndarray, int, Observations]]:
    """Each with the numbers of its sequences, and of its first step."""
    for own, times in blocks(data.shape):
        rows = np.arange(len(data))[own][data.lengths.numpy()[own] > times.start]
        if len(rows):
            yield rows, times.start, data[rows, times]
