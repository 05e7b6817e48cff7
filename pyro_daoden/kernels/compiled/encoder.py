"""The default encoder on one block of sequences, and its adjoint. `guides.encoder` has it in plain torch."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from .jit import helper, kernel
from .lanes import LANES, if_positive, load, store
from .layers import Layer, clear, dense, link, lstm, lstm_adjoint

SEGMENT = 6  # the auxiliary LSTM reads this many LSTM steps at each end


class Network(NamedTuple):
    """The layers in the order of their weights. One of `steps` covers `stride` times.

    `auxiliary` has twice the sequences, the heads and then the tails, and so has the scratch at `carry`.
    """

    opening: Layer
    code: Layer
    auxiliary: Layer
    ahead: Layer
    back: Layer
    output: Layer
    first: Layer
    carry: int
    steps: int
    stride: int


@helper
def _wire_auxiliary(memory: np.ndarray, net: Network, ends: np.ndarray, adjoint: bool) -> None:
    """Each segment is read toward its end of the sequence, after zeros if the sequence is too short."""
    layer, width, count = net.auxiliary, net.code.writes, len(ends)
    for step in range(SEGMENT):
        for row in range(2 * count):
            b, away = row % count, SEGMENT - 1 - step
            if away < ends[b]:
                time = away if row < count else ends[b] - 1 - away
                source = net.code.outputs + (time * count + b) * width
                link(memory, layer.inputs + (2 * count * step + row) * layer.reads, source, width, adjoint)


@helper
def _wire_ahead(memory: np.ndarray, net: Network, count: int, adjoint: bool) -> None:
    layer, width, size = net.ahead, net.code.writes, net.ahead.writes // 4
    last = net.auxiliary.hidden + 2 * SEGMENT * count * size
    link(memory, layer.hidden, last, count * size, adjoint)
    link(memory, net.back.hidden, last + count * size, count * size, adjoint)
    for point in range(net.steps * count):
        link(memory, layer.inputs + point * layer.reads, net.code.outputs + point * width, width, adjoint)


@helper
def _wire_back(memory: np.ndarray, net: Network, ends: np.ndarray, reading: bool, adjoint: bool) -> None:
    """Into the backward LSTM if `reading`, and otherwise from both LSTMs into the output layer."""
    width, size, count = net.code.writes, net.ahead.writes // 4, len(ends)
    for time in range(net.steps):
        for b in range(count):
            point, mirror = time * count + b, (ends[b] - 1 - time if time < ends[b] else time) * count + b
            if reading:
                slot = net.back.inputs + mirror * net.back.reads
                link(memory, slot + size, net.code.outputs + point * width, width, adjoint)
            else:
                slot = net.output.inputs + 2 * point * size
                link(memory, slot + size, net.back.hidden + (mirror + count) * size, size, adjoint)
            link(memory, slot, net.ahead.hidden + point * size, size, adjoint)


@helper
def _forward(memory: np.ndarray, net: Network, ends: np.ndarray) -> None:
    count, no, zero = len(ends), np.bool_(False), np.int64(0)
    points, size, auxiliary = net.steps * count, net.ahead.writes // 4, net.auxiliary
    dense(memory, net.opening, zero, points, no)
    for row in range(points * net.code.reads):
        value = load(memory, net.opening.outputs + row)
        store(memory, net.code.inputs + row, if_positive(0.0 - value, 0.0, value))
    dense(memory, net.code, zero, points, no)
    clear(memory, auxiliary.inputs, 2 * SEGMENT * count * auxiliary.reads)
    clear(memory, auxiliary.hidden, 2 * count * size)
    clear(memory, auxiliary.cell, 2 * count * size)
    _wire_auxiliary(memory, net, ends, no)
    lstm(memory, auxiliary, np.int64(SEGMENT), 2 * count)
    link(memory, net.ahead.cell, auxiliary.cell + 2 * SEGMENT * count * size, count * size, no)
    link(memory, net.back.cell, auxiliary.cell + (2 * SEGMENT + 1) * count * size, count * size, no)
    _wire_ahead(memory, net, count, no)
    lstm(memory, net.ahead, net.steps, count)
    _wire_back(memory, net, ends, not no, no)
    lstm(memory, net.back, net.steps, count)
    _wire_back(memory, net, ends, no, no)
    link(memory, net.first.inputs, net.output.inputs, 2 * count * size, no)


@helper
def _backward(memory: np.ndarray, net: Network, ends: np.ndarray) -> None:
    count, yes, zero = len(ends), np.bool_(True), np.int64(0)
    points, size = net.steps * count, net.ahead.writes // 4
    # The layers that read these have kept copies, so they are free to collect gradients.
    clear(memory, net.code.outputs, points * net.code.writes)
    clear(memory, net.auxiliary.hidden, 2 * (SEGMENT + 1) * count * size)
    clear(memory, net.ahead.hidden, (points + count) * size)
    clear(memory, net.back.hidden, (points + count) * size)
    clear(memory, net.carry, 2 * count * size)
    link(memory, net.first.inputs, net.output.inputs, 2 * count * size, yes)
    _wire_back(memory, net, ends, not yes, yes)
    lstm_adjoint(memory, net.back, net.steps, count, net.carry + count * size)
    _wire_back(memory, net, ends, yes, yes)
    lstm_adjoint(memory, net.ahead, net.steps, count, net.carry)
    _wire_ahead(memory, net, count, yes)
    lstm_adjoint(memory, net.auxiliary, np.int64(SEGMENT), 2 * count, net.carry)
    _wire_auxiliary(memory, net, ends, yes)
    for start in range(0, points, count):
        dense(memory, net.code, start, count, yes)
        for row in range(start * net.code.reads, (start + count) * net.code.reads):
            at = net.opening.outputs + row
            store(memory, at, if_positive(load(memory, at), load(memory, net.code.inputs + row), 0.0))
        dense(memory, net.opening, zero + start, count, yes)


@helper
def _read(
    memory: np.ndarray,
    net: Network,
    features: np.ndarray,
    columns: np.ndarray,
    lengths: np.ndarray,
    start: int,
) -> None:
    layer, count, (groups, width) = net.opening, len(lengths), columns.shape
    clear(memory, layer.inputs, net.steps * count * layer.reads)
    for b in range(count):
        sequence, group = (start + b) // groups, (start + b) % groups
        for time in range(lengths[b]):
            at = (layer.inputs + (time // net.stride * count + b) * layer.reads) * LANES
            at += time % net.stride * width
            for j in range(width):
                memory[np.uint64(at + j)] = features[sequence, time, columns[group, j]]


@helper
def _exchange(
    memory: np.ndarray, layer: Layer, stride: int, table: np.ndarray, lengths: np.ndarray, adjoint: bool
) -> None:
    """Run a last layer and copy its outputs to `table` `(sequence, time, output)`; or seed its adjoint."""
    count, times, width = table.shape
    steps = -(-times // stride)
    for step in range(steps):
        if adjoint:
            clear(memory, layer.outputs + step * count * layer.writes, count * layer.writes)
        else:
            dense(memory, layer, step * count, count, adjoint)
        for b in range(count):
            at = (layer.outputs + (step * count + b) * layer.writes) * LANES
            own, first = (b * times + step * stride) * width, step * stride
            for j in range((min(first + stride, times, lengths[b]) - first) * width):
                if adjoint:
                    memory[np.uint64(at + j)] = table.flat[np.uint64(own + j)]
                else:
                    table.flat[np.uint64(own + j)] = memory[np.uint64(at + j)]
        if adjoint:
            dense(memory, layer, step * count, count, adjoint)


@kernel
def encode(
    memory: np.ndarray,
    net: Network,
    features: np.ndarray,
    columns: np.ndarray,
    start: int,
    lengths: np.ndarray,
    ends: np.ndarray,
    outputs: np.ndarray,
    first: np.ndarray,
    taped: bool,
    adjoint: bool,
) -> None:
    """Fill the zeroed `outputs` and `first` of the rows from `start` on; or take them as the adjoint's seeds.

    A row is a `(sequence, group)` pair, and reads `features[sequence, :, columns[group]]`. `ends` are the
    `lengths` in LSTM steps. `taped` says that `memory` still holds this block's forward pass.
    """
    if not taped:
        _read(memory, net, features, columns, lengths, start)
        _forward(memory, net, ends)
    _exchange(memory, net.output, net.stride, outputs, lengths, adjoint)
    _exchange(memory, net.first, net.stride, first, lengths, adjoint)
    if adjoint:
        _backward(memory, net, ends)
