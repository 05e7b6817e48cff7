"""The guides' backward sweep, with its adjoint."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

import numpy as np
import torch
from torch import Tensor

from ..data.span import sources
from .compiled import messages as compiled
from .door import array, expect, first_order


def _flat(tensors: Sequence[Tensor]) -> list[np.ndarray]:
    """Copies in float64, which the kernel may overwrite."""
    return [array(tensor, len(tensor) * tensor.shape[1], -1).astype(np.float64) for tensor in tensors]


def _like(arrays: Sequence[np.ndarray], tensors: Sequence[Tensor]) -> tuple[Tensor, ...]:
    return tuple(torch.from_numpy(own).to(like.dtype).view(like.shape) for own, like in zip(arrays, tensors))


@first_order
class _Messages(torch.autograd.Function):
    @staticmethod
    def forward(ctx: Any, source: np.ndarray, *inputs: Tensor) -> tuple[Tensor, ...]:
        given = _flat(inputs)
        terms = compiled.Terms(*given, *map(np.zeros_like, given[:2]))
        ctx.arguments, ctx.inputs = (terms, source, compiled.make_buffers(terms)), inputs
        compiled.forward(*ctx.arguments)
        gathered = (torch.from_numpy(own).view(like.shape) for own, like in zip(terms[3:], inputs[3:]))
        return *gathered, *_like(terms[5:], inputs)

    @staticmethod
    def backward(ctx: Any, *seeds: Tensor) -> tuple[Tensor | None, ...]:
        grads = compiled.Terms(*map(np.zeros_like, ctx.arguments[0][:3]), *_flat(seeds))
        compiled.backward(*ctx.arguments, grads)
        return None, *_like(grads, ctx.inputs)


def messages(
    jacobian: Tensor, offset: Tensor, variance: Tensor, information: Tensor, score: Tensor, n_step: int
) -> tuple[Tensor, ...]:
    """`guides.messages.reference`, for sequences of at least two times."""
    sequences, steps, states = offset.shape
    expect("the Jacobians", jacobian, [sequences, steps, states, states])
    expect("the process noise", variance, offset.shape)
    expect("the information", information, [sequences, steps + 1, states, states])
    expect("the scores", score, [sequences, steps + 1, states])
    return _Messages.apply(sources(steps + 1, n_step), jacobian, offset, variance, information, score)
