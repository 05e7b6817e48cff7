"""One LSTM layer. On the CPU a kernel runs it, without the large fixed cost per call that torch's has."""

from __future__ import annotations

from typing import Any

import torch
from torch import Tensor
from torch.autograd.function import once_differentiable

from ..dynamics.flow import array
from ..dynamics.kernels import lstm as kernels
from ..dynamics.kernels.lanes import LANES


def _rows(*tensors: Tensor) -> list[Any]:
    return [array(tensor, -1, LANES) for tensor in tensors]


class _Layer(torch.autograd.Function):
    @staticmethod
    def forward(ctx: Any, x: Tensor, first: Tensor, weights: Tensor) -> tuple[Tensor, Tensor]:
        (steps, count, inputs), size = x.shape, first.shape[-1]
        flat = x.reshape(-1, inputs)
        gates = torch.addmm(weights[-1], flat, weights[:inputs])
        states, squashed = x.new_empty(2, steps + 1, count, size), x.new_empty(steps, count, size)
        states[:, 0] = first
        kernels.forward(*_rows(weights[inputs:-1], gates, states[0], states[1], squashed), count, size)
        ctx.save_for_backward(flat, weights, gates, states, squashed)
        return states[0, 1:].clone(), states[:, -1].clone()

    @staticmethod
    @once_differentiable
    def backward(ctx: Any, outputs_grad: Tensor, last_grad: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        flat, weights, gates, states, squashed = ctx.saved_tensors
        (steps, count, size), inputs = squashed.shape, flat.shape[1]
        grads, by_gates = torch.zeros_like(states), torch.empty_like(gates)
        grads[0, 1:] = outputs_grad
        grads[:, -1] += last_grad
        kernels.backward(
            *_rows(weights[inputs:-1].T, gates, states[1], squashed, grads[0], grads[1], by_gates),
            count,
            size,
        )
        by_weights = torch.cat(
            [flat.T @ by_gates, states[0, :-1].flatten(0, 1).T @ by_gates, by_gates.sum(0, True)]
        )
        return (by_gates @ weights[:inputs].T).view(steps, count, inputs), grads[:, 0], by_weights


def reference(x: Tensor, first: Tensor, weights: Tensor) -> tuple[Tensor, Tensor]:
    """`lstm` by torch's own implementation."""
    by_input, by_hidden, bias = weights.split([x.shape[-1], first.shape[-1], 1])
    parameters = by_input.T.contiguous(), by_hidden.T.contiguous(), bias[0], torch.zeros_like(bias[0])
    start = first[:1].contiguous(), first[1:].contiguous()
    outputs, hidden, cell = torch.lstm(
        x, start, parameters, True, 1, 0.0, torch.is_grad_enabled(), False, False
    )
    return outputs, torch.cat([hidden, cell])


def lstm(x: Tensor, first: Tensor, weights: Tensor) -> tuple[Tensor, Tensor]:
    """The hidden states for `x` `(time, sequence, input)`, and the last hidden and cell state, stacked as `first` is.

    The rows of `weights` act on the input, then the hidden state; the last is the bias.
    """
    compiled = x.device.type == "cpu" and x.dtype == torch.float32 and first.shape[-1] % LANES == 0
    return _Layer.apply(x, first, weights) if compiled else reference(x, first, weights)
