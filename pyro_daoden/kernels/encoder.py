"""Run the default encoder on its kernel: lay out the weights and the tape, and go through the blocks."""

from __future__ import annotations

from functools import lru_cache
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from . import threads
from .compiled.encoder import SEGMENT, Network
from .compiled.encoder import encode as encode_block
from .compiled.lanes import LANES
from .compiled.layers import Layer
from .door import array, expect, expect_indices, first_order

_BLOCK_POINTS = 640  # the tape of so many points fits a core's cache
Shapes = tuple[tuple[int, int], ...]


class Packing(NamedTuple):
    """`take` turns the weights, after one zero, into the start of the kernel's memory; `give` finds them there.

    `layers` have their weights' places only, and the gradients take `size` rows after `take`'s.
    """

    take: np.ndarray
    give: np.ndarray
    layers: list[Layer]
    size: int


def _places(*sizes: int) -> tuple[np.ndarray, int]:
    """Where the entries of stretches of these sizes go if each is padded to whole rows, and the rows."""
    starts = np.cumsum([0, *(-(-size // LANES) for size in sizes)])
    return np.concatenate([start * LANES + np.arange(size) for start, size in zip(starts, sizes)]), int(
        starts[-1]
    )


@lru_cache(16)
def _packing(shapes: Shapes) -> Packing:
    hidden, code = shapes[0][1], shapes[1][1]
    stretches = [(shapes[0][0] - 1,), (hidden,), (code, hidden), (code, hidden), (hidden, code, hidden)]
    stretches += [(hidden, hidden)] * 2
    tables, used = [], 1
    for number, ((rows, columns), read) in enumerate(zip(shapes, stretches)):
        (down, reads), (across, writes) = (
            _places(*read),
            _places(*[hidden] * 4 if 2 <= number <= 4 else [columns]),
        )
        table = np.zeros((reads * LANES + 1, writes * LANES), np.intp)
        table[np.append(down, -1)[:, None], across] = used + np.arange(rows * columns).reshape(rows, columns)
        tables.append(table)
        used += rows * columns
    pieces = [*tables, *(table[:-1].T for table in tables[1:])]
    starts = np.cumsum([0, *(piece.size // LANES for piece in pieces)]).tolist()
    take, size, end = np.concatenate([piece.ravel() for piece in pieces]), starts[len(tables)], starts[-1]
    layers = [
        Layer(len(table) // LANES, table.shape[1] // LANES, start, transposed, end + start, 0, 0, 0, 0)
        for table, start, transposed in zip(tables, starts, [-1, *starts[len(tables) :]])
    ]
    return Packing(take, np.argsort(take[: size * LANES], kind="stable")[1 - used :], layers, size)


@lru_cache(64)
def _network(shapes: Shapes, steps: int, stride: int, count: int) -> tuple[Network, int]:
    """The places for a block of up to `count` rows, and the rows of memory."""
    packing, layers = _packing(shapes), []
    end = len(packing.take) // LANES + packing.size
    for number, layer in enumerate(packing.layers):
        times, rows = {2: (SEGMENT, 2 * count), 6: (1, count)}.get(number, (steps, count))
        state = (times + 1) * rows * layer.writes // 4 if 2 <= number <= 4 else 0
        sizes = times * rows * layer.reads, times * rows * layer.writes, state, state
        inputs, outputs, hidden, cell, end = np.cumsum([end, *sizes]).tolist()
        layers.append(layer._replace(inputs=inputs, outputs=outputs, hidden=hidden, cell=cell))
    return Network(*layers, end, steps, stride), end + count * layers[2].writes // 2  # type: ignore[call-arg, arg-type]


class _Pass:
    """One call of the encoder. Only each thread's last block keeps its tape; the adjoint redoes the others."""

    def __init__(self, shapes: Shapes, stride: int, weights: Tensor, *inputs: Tensor) -> None:
        self.features, self.columns, lengths = map(array, inputs)
        self.lengths = lengths.repeat(len(self.columns))
        self.ends, steps = -(-self.lengths // stride), -(-self.features.shape[1] // stride)
        self.packing, rows = _packing(shapes), len(self.lengths)
        self.block = min(rows, 32, max(4, _BLOCK_POINTS // steps // 4 * 4))
        self.network, self.size = _network(shapes, steps, stride, self.block)
        self.weights = np.concatenate([np.zeros(1, np.float32), array(weights)])
        self.ranges = threads.shares(rows, rows * steps * len(self.weights), self.block)
        self.tapes: dict[int, np.ndarray] = {}

    def _memory(self) -> np.ndarray:
        memory = torch.empty(self.size * LANES, dtype=torch.float32).numpy()  # torch aligns it
        self.weights.take(self.packing.take, out=memory[: len(self.packing.take)], mode="clip")
        return memory

    def _block(self, memory: np.ndarray, start: int, tables: list[np.ndarray], *flags: bool) -> None:
        rows = slice(start, start + self.block)
        own = (values[rows] for values in (self.lengths, self.ends, *tables))
        encode_block(memory, self.network, self.features, self.columns, start, *own, *flags)

    def forward(self, tables: list[np.ndarray]) -> None:
        def share(start: int, stop: int) -> None:
            memory = self.tapes[start] = self._memory()
            for first in range(start, stop, self.block):
                self._block(memory, first, tables, False, False)

        threads.run(share, self.ranges)

    def backward(self, seeds: list[np.ndarray]) -> np.ndarray:
        def share(start: int, stop: int) -> list[np.ndarray]:
            taped = start in self.tapes
            memory = self.tapes.pop(start) if taped else self._memory()
            grad = memory[len(self.packing.take) :][: self.packing.size * LANES]
            grad.fill(0)
            for first in reversed(range(start, stop, self.block)):
                self._block(memory, first, seeds, taped, True)
                taped = False
            return [grad.take(self.packing.give)]

        return threads.total(share, self.ranges)[0]


@first_order
class _Encode(torch.autograd.Function):
    @staticmethod
    def forward(
        ctx: Any, weights: Tensor, shapes: Shapes, stride: int, *inputs: Tensor
    ) -> tuple[Tensor, Tensor]:
        ctx.call = call = _Pass(shapes, stride, weights, *inputs)
        rows, times = len(call.lengths), call.features.shape[1]
        outputs = np.zeros((rows, times, shapes[-2][1] // stride), np.float32)
        first = np.zeros((rows, 1, shapes[-1][1]), np.float32)
        call.forward([outputs, first])
        return torch.from_numpy(outputs), torch.from_numpy(first[:, 0])

    @staticmethod
    def backward(ctx: Any, outputs: Tensor, first: Tensor) -> tuple[Tensor | None, ...]:
        grad = ctx.call.backward([array(outputs), array(first, len(first), 1, -1)])
        return torch.from_numpy(grad), *[None] * 5


def encode(
    weights: Tensor, shapes: Shapes, stride: int, features: Tensor, columns: Tensor, lengths: Tensor
) -> tuple[Tensor, Tensor]:
    """`guides.encoder.Encoder.forward`, for the default architecture."""
    expect("the encoder's weights", weights, [sum(rows * columns for rows, columns in shapes)])
    expect("the encoder's columns", columns, [len(columns), (shapes[0][0] - 1) // stride])
    expect("the lengths", lengths, [len(features)])
    expect_indices("The encoder's columns", columns, features.shape[2])
    expect_indices("The last times", lengths - 1, features.shape[1])
    return _Encode.apply(weights, shapes, stride, features, columns, lengths)
