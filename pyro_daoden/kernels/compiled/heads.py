"""From the encoder's outputs to the guide's analysis steps, and the adjoint. `guides.heads` has it in plain torch."""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np

from .jit import kernel

HALF_GAIN = 0.3  # the noise level at which a forecast's correction is halved
FIRST_WIDTH = -1.5  # the log width of z_0 that training starts from


class Heads(NamedTuple):
    """`mean` and `root` give z_0; the others are `(sequence, time - 1, ...)`, as in an `Analysis`."""

    mean: np.ndarray
    root: np.ndarray
    target: np.ndarray
    gain: np.ndarray
    width: np.ndarray
    drive: np.ndarray


@kernel
def forward(
    outputs: np.ndarray,
    first: np.ndarray,
    guess: np.ndarray,
    level: np.ndarray,
    stretch: np.ndarray,
    neighbours: np.ndarray,
    out: Heads,
) -> None:
    """Fill `out`, whose `root` is zeroed and whose `width` holds the exponentials already."""
    (sequences, steps, states, reach), units = out.gain.shape, out.drive.shape[2]
    groups, columns = len(outputs) // sequences, out.root.shape[2]
    group = states // groups
    for b in range(sequences):
        for i in range(states):
            row, k = b * groups + i // group, i % group
            out.mean[b, i] = guess[b, 0, i] + first[row, k]
            j = k if columns > 1 else 0
            out.root[b, i, j] = math.exp(first[row, group + k * columns + j] + FIRST_WIDTH)
            for below in range(k + 1, columns):
                out.root[b, below, j] = first[row, group + below * columns + j] * out.root[b, i, j]
            for t in range(steps):
                noise = level[i] * stretch[b, t]
                out.target[b, t, i] = guess[b, t + 1, i] + outputs[row, t + 1, k]
                out.width[b, t, i] *= noise
                rate = noise / (noise + HALF_GAIN)
                for j in range(reach):
                    own = 1.0 if neighbours[i, j] == i else 0.0
                    out.gain[b, t, i, j] = (outputs[row, t + 1, group + k * reach + j] + own) * rate
        for t in range(steps):
            for j in range(units):
                out.drive[b, t, j] = outputs[b, t + 1, group * (reach + 2) + j]


@kernel
def backward(
    outputs: np.ndarray,
    first: np.ndarray,
    level: np.ndarray,
    stretch: np.ndarray,
    out: Heads,
    seed: Heads,
    level_grad: np.ndarray,
) -> None:
    """Fill the zeroed `outputs`, `first` and `level_grad` with gradients."""
    (sequences, steps, states, reach), units = out.gain.shape, out.drive.shape[2]
    groups, columns = len(outputs) // sequences, out.root.shape[2]
    group = states // groups
    for b in range(sequences):
        for i in range(states):
            row, k = b * groups + i // group, i % group
            first[row, k] = seed.mean[b, i]
            j = k if columns > 1 else 0
            total = seed.root[b, i, j] * out.root[b, i, j]
            for below in range(k + 1, columns):
                first[row, group + below * columns + j] = seed.root[b, below, j] * out.root[b, i, j]
                total += seed.root[b, below, j] * out.root[b, below, j]
            first[row, group + k * columns + j] = total
            by_log_level = 0.0
            for t in range(steps):
                noise = level[i] * stretch[b, t]
                rate, by_width = noise / (noise + HALF_GAIN), seed.width[b, t, i] * out.width[b, t, i]
                outputs[row, t + 1, k] = seed.target[b, t, i]
                outputs[row, t + 1, group * (reach + 1) + k] = by_width
                by_rate = 0.0
                for j in range(reach):
                    outputs[row, t + 1, group + k * reach + j] = seed.gain[b, t, i, j] * rate
                    by_rate += seed.gain[b, t, i, j] * out.gain[b, t, i, j]
                by_log_level += by_width + by_rate * (1.0 - rate)
            level_grad[i] += by_log_level / level[i]
        for t in range(steps):
            for j in range(units):
                outputs[b, t + 1, group * (reach + 2) + j] = seed.drive[b, t, j]
