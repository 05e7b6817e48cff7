"""The built-in transition's log-density in one kernel: flow, variance network and Gaussian."""

from __future__ import annotations

import math
from typing import Any

import numpy as np
import torch
from torch import Tensor
from torch.autograd.function import once_differentiable

from ..dynamics.flow import Compiled, array, block_index, compile_field
from ..dynamics.kernels import density as kernels
from ..dynamics.span import Span
from .transition import ProcessNoise, Transition


def compile_noise(
    noise: ProcessNoise, span: Span, frame: tuple[Tensor, Tensor] | None = None
) -> kernels.Noise:
    """Kernel arguments for states in data units, or in `(z - loc) / scale` for a `frame`."""
    shift, scale = array(noise.loc), array(noise.scale)
    if frame is not None:
        shift, scale = (shift - array(frame[0])) / array(frame[1]), scale / array(frame[1])
    first, second = (array(layer).copy() for layer in noise.layers())
    levels = scale * array(noise.floor), scale * np.exp(array(noise.log_level))
    return kernels.Noise(shift, 1 / scale, *levels, first, second, array(noise.stretch(span), -1, 1))


class _Density(torch.autograd.Function):
    @staticmethod
    def forward(
        ctx: Any, compiled: Compiled, noise: kernels.Noise, before: Tensor, after: Tensor, *parameters: Tensor
    ) -> Tensor:
        before, after, rows = before.contiguous(), after.contiguous(), (-1, before.shape[-1])
        normaliser = np.log(noise.floor + noise.level).sum() + before.shape[-1] / 2 * math.log(2 * math.pi)
        out, none = before.new_full(before.shape[:-1], -float(normaliser)), array(before, *rows)[:0]
        points = array(before, *rows), array(after, *rows), array(out, -1, 1)
        kernels.log_density(*compiled, noise, kernels.make_buffers(noise), block_index(), *points, none, none)
        ctx.save_for_backward(before, after)
        ctx.inputs = compiled, noise, [parameter.shape for parameter in parameters]
        return out

    @staticmethod
    @once_differentiable
    def backward(ctx: Any, seed: Tensor) -> tuple[Tensor | None, ...]:
        (before, after), (compiled, noise, shapes) = ctx.saved_tensors, ctx.inputs
        compiled, lanes, rows = compiled.fresh(), kernels.make_buffers(noise), (-1, before.shape[-1])
        grads = torch.zeros_like(before), torch.zeros_like(after)
        points = array(before, *rows), array(after, *rows), array(seed, -1, 1)
        kernels.log_density(
            *compiled, noise, lanes, block_index(), *points, *(array(grad, *rows) for grad in grads)
        )
        by_level = torch.from_numpy(lanes.level_grad.sum(1) * noise.level).sum_to_size(shapes[1])
        by_network = torch.from_numpy(np.concatenate([lanes.w_in_grad.sum(1), lanes.w_out_grad.sum(1)]))
        return (
            None,
            None,
            *grads,
            *(compiled.coefficient_grad(shapes[0]), by_level, by_network)[: len(shapes)],
        )


def log_density(transition: Transition, before: Tensor, after: Tensor, span: Span) -> Tensor:
    """`transition.over(before, span).log_prob(after).sum(-1)` for a compiled field and the built-in noise."""
    field, noise = transition.field, transition.noise
    parameters = (field.coefficients, noise.log_level, *([noise.network] if noise.hidden_size else []))
    compiled = compile_field(field, span, transition.max_step), compile_noise(noise, span)
    return _Density.apply(*compiled, before, after, *parameters)
