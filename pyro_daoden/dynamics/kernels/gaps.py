"""Linear interpolation across gaps."""

from __future__ import annotations

import numpy as np

from .jit import kernel


@kernel
def fill(values: np.ndarray, mask: np.ndarray, time: np.ndarray) -> None:
    """Fill `values` `(sequence, time, channel)` in place; each end repeats the nearest value."""
    sequences, steps, channels = values.shape
    for b in range(sequences):
        for c in range(channels):
            last = -1
            for t in range(steps):
                if not mask[b, t, c]:
                    if last >= 0:
                        values[b, t, c] = values[b, last, c]
                    continue
                for gap in range(last + 1, t):
                    share = 1.0 if last < 0 else (time[b, gap] - time[b, last]) / (time[b, t] - time[b, last])
                    values[b, gap, c] += share * (values[b, t, c] - values[b, gap, c])
                last = t
