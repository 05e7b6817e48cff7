"""From the encoder's outputs to the first state's Gaussian and the analysis steps."""

from __future__ import annotations

from typing import Any

import numpy as np
import torch
from torch import Tensor

from .compiled import heads as compiled
from .door import array, expect, first_order


@first_order
class _Heads(torch.autograd.Function):
    @staticmethod
    def forward(
        ctx: Any,
        outputs: Tensor,
        first: Tensor,
        level: Tensor,
        stretch: Tensor,
        guess: Tensor,
        neighbours: Tensor,
        sizes: tuple[int, int, int],
    ) -> tuple[Tensor, ...]:
        (group, columns, units), (count, times, states) = sizes, guess.shape
        reach, steps, raw = neighbours.shape[1], (count, times - 1), array(outputs)
        logs = raw.reshape(count, states // group, times, -1)[
            :, :, 1:, group * (reach + 1) : group * (reach + 2)
        ]
        width = np.ascontiguousarray(logs.swapaxes(1, 2)).reshape(*steps, states)
        with np.errstate(over="ignore"):  # it surfaces as a non-finite loss
            width = np.exp(width)  # NumPy's is vectorised, and a kernel's is not
        shapes = (count, states), (count, states, columns), (*steps, states), (*steps, states, reach)
        out = compiled.Heads(
            *(np.zeros(s, raw.dtype) for s in shapes), width, np.zeros((*steps, units), raw.dtype)
        )  # type: ignore[call-arg]
        ctx.inputs = array(level).copy(), array(stretch, *steps)
        compiled.forward(raw, array(first), array(guess), *ctx.inputs, array(neighbours), out)
        ctx.out, ctx.shapes = out, (outputs.shape, first.shape, level.shape)
        return tuple(map(torch.from_numpy, out))

    @staticmethod
    def backward(ctx: Any, *seeds: Tensor) -> tuple[Tensor | None, ...]:
        outputs, first, level = (np.zeros(shape, np.float32) for shape in ctx.shapes)
        compiled.backward(outputs, first, *ctx.inputs, ctx.out, compiled.Heads(*map(array, seeds)), level)
        return *map(torch.from_numpy, (outputs, first, level)), None, None, None, None


def heads(
    outputs: Tensor,
    first: Tensor,
    level: Tensor,
    stretch: Tensor,
    guess: Tensor,
    neighbours: Tensor,
    sizes: tuple[int, int, int],
) -> tuple[Tensor, ...]:
    """`guides.heads.Encoding` explains the arguments and the results."""
    (group, columns, units), (count, times, states), reach = sizes, guess.shape, neighbours.shape[1]
    expect("the guide's neighbours", neighbours, [states // group * group, reach])
    expect("the encoder's outputs", outputs, [count * states // group, times, group * (2 + reach) + units])
    expect("the encoder's first outputs", first, [len(outputs), group * (1 + (group if columns > 1 else 1))])
    expect("the process noise", level, [states])
    expect("the steps' stretch", stretch, [count, times - 1, 1])
    return _Heads.apply(outputs, first, level, stretch, guess, neighbours, sizes)
