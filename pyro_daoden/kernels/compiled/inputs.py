"""What the encoder reads, and the moving average of the first guess."""

from __future__ import annotations

import math

import numpy as np

from .jit import kernel

CLIP = 10.0  # a gross outlier must not saturate the networks


@kernel
def read(
    values: np.ndarray,
    mask: np.ndarray,
    dt: np.ndarray,
    controls: np.ndarray,
    loc: np.ndarray,
    scale: np.ndarray,
    unit: float,
    out: np.ndarray,
) -> None:
    """Fill the zeroed `out` as `model.inputs.features` describes."""
    sequences, steps, channels = values.shape
    for b in range(sequences):
        for t in range(steps):
            if t and dt[b, t - 1] > 0:
                out[b, t, 3 * channels] = math.log(dt[b, t - 1] / unit)
            for j in range(controls.shape[2]):
                out[b, t, 3 * channels + 1 + j] = (controls[b, t, j] - loc[channels + j]) / scale[
                    channels + j
                ]
        for c in range(channels):
            last, known, elapsed = -1, 0.0, 0.0
            for t in range(steps):
                elapsed += dt[b, t - 1] if t else 0.0
                if mask[b, t, c]:
                    value = min(max((values[b, t, c] - loc[c]) / scale[c], -CLIP), CLIP)
                    slope, known = (0.0, value) if last < 0 else ((value - known) / elapsed, known)
                    for gap in range(last + 1, t):
                        known += slope * dt[b, gap - 1]
                        out[b, gap, c] = known
                    out[b, t, channels + c], out[b, t, 2 * channels + c] = 1.0, value
                    last, known, elapsed = t, value, 0.0
                out[b, t, c] = known


@kernel
def blur(z: np.ndarray, reach: int, out: np.ndarray) -> None:
    """The mean over `reach` steps to each side, with the ends repeated."""
    sequences, steps, states = z.shape
    for b in range(sequences):
        for i in range(states):
            total = 0.0
            for t in range(-reach, reach):
                total += z[b, min(max(t, 0), steps - 1), i]
            for t in range(steps):
                total += z[b, min(t + reach, steps - 1), i]
                out[b, t, i] = total / (2 * reach + 1)
                total -= z[b, max(t - reach, 0), i]
