"""Dense and LSTM layers in float32, and their adjoints. Here the lanes are units.

Everything lies in one `memory` of rows of `LANES`, and a `Layer` holds row numbers. A point is a
`(time, sequence)` pair. An adjoint overwrites values with their gradients, to stay within the cache.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from .jit import helper, inlined
from .lanes import LANES, entry, load, single_tanh, store


class Layer(NamedTuple):
    """A point takes `reads` rows of `inputs` and `writes` rows of `outputs`.

    `weights` and `grad` are `(input + 1, output)` with the bias last, and `transposed` is without it. An
    LSTM reads its hidden state last and writes the gates in torch's order: input, forget, cell, output.
    Its `hidden` and `cell` begin with the initial states, and so have one more time.
    """

    reads: int
    writes: int
    weights: int
    transposed: int
    grad: int
    inputs: int
    outputs: int
    hidden: int
    cell: int


@helper
def _multiply(
    memory: np.ndarray, out: int, a: int, down: int, across: int, b: int, rows: int, inner: int, width: int
) -> None:
    """out[i] += Σ_k a[i · down + k · across] · b[k], where `a` counts numbers and the others have `width`.

    BLAS spends longer on a call than these products take. Four by two sums stay in registers; a tile at
    an edge repeats the last row or column, and stores the same sum twice.
    """
    for j in range(0, width, 2):
        side = min(1, width - 1 - j)
        for i in range(0, rows, 4):
            i1, i2, i3 = min(i + 1, rows - 1), min(i + 2, rows - 1), min(i + 3, rows - 1)
            p, q, r, s = out + i * width + j, out + i1 * width + j, out + i2 * width + j, out + i3 * width + j
            p0, q0, r0, s0 = load(memory, p), load(memory, q), load(memory, r), load(memory, s)
            p1, q1 = load(memory, p + side), load(memory, q + side)
            r1, s1 = load(memory, r + side), load(memory, s + side)
            for k in range(inner):
                left, right = load(memory, b + k * width + j), load(memory, b + k * width + j + side)
                at = a + k * across
                x, y = entry(memory, at + i * down), entry(memory, at + i1 * down)
                p0, p1, q0, q1 = p0 + left * x, p1 + right * x, q0 + left * y, q1 + right * y
                x, y = entry(memory, at + i2 * down), entry(memory, at + i3 * down)
                r0, r1, s0, s1 = r0 + left * x, r1 + right * x, s0 + left * y, s1 + right * y
            store(memory, p, p0)
            store(memory, q, q0)
            store(memory, r, r0)
            store(memory, s, s0)
            store(memory, p + side, p1)
            store(memory, q + side, q1)
            store(memory, r + side, r1)
            store(memory, s + side, s1)


@inlined
def clear(memory: np.ndarray, start: int, rows: int) -> None:
    """Zero `rows` rows."""
    for row in range(start, start + rows):
        store(memory, row, 0.0)


@inlined
def link(memory: np.ndarray, target: int, source: int, rows: int, adjoint: bool) -> None:
    """Copy `source` to `target`; the adjoint adds `target` to `source`."""
    for j in range(rows):
        if adjoint:
            store(memory, source + j, load(memory, source + j) + load(memory, target + j))
        else:
            store(memory, target + j, load(memory, source + j))


@helper
def dense(memory: np.ndarray, layer: Layer, start: int, count: int, adjoint: bool) -> None:
    """The affine map of `count` points from `start` on. The adjoint adds to `grad`, too."""
    reads, writes = layer.reads, layer.writes
    inputs, outputs, size = layer.inputs + start * reads, layer.outputs + start * writes, reads * LANES
    bias = (layer.grad if adjoint else layer.weights) + size * writes
    for point in range(count):
        link(memory, outputs + point * writes, bias, writes, adjoint)
    one, wide = np.int64(1), writes * LANES
    if not adjoint:
        _multiply(memory, outputs, inputs * LANES, size, one, layer.weights, count, size, writes)
        return
    _multiply(memory, layer.grad, inputs * LANES, one, size, outputs, size, count, writes)
    if layer.transposed >= 0:  # the first layer's inputs are data
        clear(memory, inputs, count * reads)
        _multiply(memory, inputs, outputs * LANES, wide, one, layer.transposed, count, wide, reads)


@helper
def lstm(memory: np.ndarray, layer: Layer, steps: int, count: int) -> None:
    """Fill `hidden` and `cell` of `count` sequences from their initial states."""
    size = layer.writes // 4
    for start in range(0, steps * count, count):
        for point in range(start, start + count):
            slot = layer.inputs + (point + 1) * layer.reads - size
            link(memory, slot, layer.hidden + point * size, size, np.bool_(False))
        dense(memory, layer, start, count, np.bool_(False))
        for gate in range(4 * start, 4 * (start + count)):
            factor = 1.0 if gate % 4 == 2 else 0.5  # a sigmoid is a scaled tanh
            for row in range(layer.outputs + gate * size, layer.outputs + (gate + 1) * size):
                store(memory, row, single_tanh(load(memory, row) * factor) * factor + (1.0 - factor))
        for point in range(start, start + count):
            for j in range(size):
                row, old, new = (
                    layer.outputs + 4 * point * size + j,
                    point * size + j,
                    (point + count) * size + j,
                )
                kept = load(memory, row + size) * load(memory, layer.cell + old)
                cell = kept + load(memory, row) * load(memory, row + 2 * size)
                store(memory, layer.cell + new, cell)
                store(memory, layer.hidden + new, load(memory, row + 3 * size) * single_tanh(cell))


@helper
def lstm_adjoint(memory: np.ndarray, layer: Layer, steps: int, count: int, carry: int) -> None:
    """Pass the gradients in `hidden` back through time. Those of the latest cells are in `carry`."""
    size = layer.writes // 4
    for start in range((steps - 1) * count, -1, -count):
        for point in range(start, start + count):
            for j in range(size):
                row, old, new = (
                    layer.outputs + 4 * point * size + j,
                    point * size + j,
                    (point + count) * size + j,
                )
                i, f = load(memory, row), load(memory, row + size)
                g, o = load(memory, row + 2 * size), load(memory, row + 3 * size)
                seed, tanh = load(memory, layer.hidden + new), single_tanh(load(memory, layer.cell + new))
                own = carry + (point - start) * size + j
                by_cell = load(memory, own) + seed * o * (1.0 - tanh * tanh)
                store(memory, row, by_cell * g * i * (1.0 - i))
                store(memory, row + size, by_cell * load(memory, layer.cell + old) * f * (1.0 - f))
                store(memory, row + 2 * size, by_cell * i * (1.0 - g * g))
                store(memory, row + 3 * size, seed * tanh * o * (1.0 - o))
                store(memory, own, by_cell * f)
        dense(memory, layer, start, count, np.bool_(True))
        for point in range(start, start + count):
            slot = layer.inputs + (point + 1) * layer.reads - size
            link(memory, slot, layer.hidden + point * size, size, np.bool_(True))
