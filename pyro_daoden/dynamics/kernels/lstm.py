"""The recurrent part of a float32 LSTM layer, and its adjoint. Here the lanes are hidden units.

`gates` is `(time, sequence, 4 · hidden)` in torch's order (input, forget, cell, output), and `hidden` and
`cell` are `(time + 1, sequence, hidden)`; all are passed as rows of `LANES`.
"""

from __future__ import annotations

from typing import Any

import numba
import numpy as np

from .jit import allocating_kernel
from .lanes import LANES, if_positive, load, store


@numba.njit(inline="always")
def _tanh(x: Any) -> Any:
    """Lambert's continued fraction at x / 4, doubled twice. The error is below float32's resolution."""
    x = if_positive(x - 10.0, 10.0, x)
    x = if_positive(-10.0 - x, -10.0, x) * 0.25
    square = x * x
    top = x * (1.0 + square * (17325 / 135135 + square * (378 / 135135 + square * (1 / 135135))))
    bottom = 1.0 + square * (62370 / 135135 + square * (3150 / 135135 + square * (28 / 135135)))
    twice_top, twice_bottom = 2.0 * top * bottom, top * top + bottom * bottom
    return 2.0 * twice_top * twice_bottom / (twice_top * twice_top + twice_bottom * twice_bottom)


@allocating_kernel
def forward(
    weights: np.ndarray,
    gates: np.ndarray,
    hidden: np.ndarray,
    cell: np.ndarray,
    squashed: np.ndarray,
    sequences: int,
    size: int,
) -> None:
    """`gates` comes in as the inputs' share and leaves activated. `weights` is `(hidden, 4 · hidden)`."""
    width, scalars = size // LANES, hidden.reshape(-1, size)
    for point in range(len(gates) // (4 * width)):
        for part in range(width):
            row = 4 * width * point + part
            i, f = load(gates, row), load(gates, row + width)
            g, o = load(gates, row + 2 * width), load(gates, row + 3 * width)
            for k in range(size):
                value, at = scalars[point, k], 4 * width * k + part
                i, f = i + load(weights, at) * value, f + load(weights, at + width) * value
                g, o = g + load(weights, at + 2 * width) * value, o + load(weights, at + 3 * width) * value
            for gate in range(4):
                store(
                    gates,
                    row + gate * width,
                    i * 0.5 if gate == 0 else f * 0.5 if gate == 1 else g if gate == 2 else o * 0.5,
                )
        for row in range(4 * width * point, 4 * width * (point + 1)):
            active = _tanh(load(gates, row))
            store(gates, row, active if (row - 4 * width * point) // width == 2 else active * 0.5 + 0.5)
        for part in range(width):
            row, old, new = 4 * width * point + part, width * point + part, width * (point + sequences) + part
            c = load(gates, row + width) * load(cell, old) + load(gates, row) * load(gates, row + 2 * width)
            store(cell, new, c)
            store(squashed, old, _tanh(c))
            store(hidden, new, load(gates, row + 3 * width) * load(squashed, old))


@allocating_kernel
def backward(
    weights: np.ndarray,
    gates: np.ndarray,
    cell: np.ndarray,
    squashed: np.ndarray,
    hidden_grad: np.ndarray,
    cell_grad: np.ndarray,
    gates_grad: np.ndarray,
    sequences: int,
    size: int,
) -> None:
    """Pass `hidden_grad` and `cell_grad` back through time, in place. `weights` is `(4 · hidden, hidden)`."""
    width, scalars = size // LANES, gates_grad.reshape(-1, 4 * size)
    for point in range(len(gates) // (4 * width) - 1, -1, -1):
        for part in range(width):
            row, old, new = 4 * width * point + part, width * point + part, width * (point + sequences) + part
            i, f = load(gates, row), load(gates, row + width)
            g, o = load(gates, row + 2 * width), load(gates, row + 3 * width)
            seed, tanh = load(hidden_grad, new), load(squashed, old)
            by_cell = load(cell_grad, new) + seed * o * (1.0 - tanh * tanh)
            store(gates_grad, row, by_cell * g * i * (1.0 - i))
            store(gates_grad, row + width, by_cell * load(cell, old) * f * (1.0 - f))
            store(gates_grad, row + 2 * width, by_cell * i * (1.0 - g * g))
            store(gates_grad, row + 3 * width, seed * tanh * o * (1.0 - o))
            store(cell_grad, old, load(cell_grad, old) + by_cell * f)
        for part in range(width):
            i = load(hidden_grad, width * point + part)
            f = g = o = i * 0.0
            for k in range(size):
                at = width * k + part
                i = i + load(weights, at) * scalars[point, k]
                f = f + load(weights, at + width * size) * scalars[point, size + k]
                g = g + load(weights, at + 2 * width * size) * scalars[point, 2 * size + k]
                o = o + load(weights, at + 3 * width * size) * scalars[point, 3 * size + k]
            store(hidden_grad, width * point + part, i + f + g + o)
