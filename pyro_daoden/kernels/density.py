"""The built-in transition's log-density in one kernel: flow, variance network and Gaussian."""

from __future__ import annotations

import math
from typing import Any

import numpy as np
import torch
from torch import Tensor
from torch.autograd.function import once_differentiable

from ..data.span import Span, sources
from ..model.flow import Compiled, array, compile_field
from ..model.transition import ProcessNoise, Transition
from . import threads
from .compiled import density as kernels
from .compiled.lanes import LANES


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
        ctx: Any, compiled: Compiled, noise: kernels.Noise, before: np.ndarray, z: Tensor, *parameters: Tensor
    ) -> Tensor:
        flat = array(z, -1, z.shape[-1])
        normaliser = np.log(noise.floor + noise.level).sum() + flat.shape[1] / 2 * math.log(2 * math.pi)
        out = np.full((before.size, 1), -normaliser, flat.dtype)

        def share(start: int, stop: int) -> tuple[Any, ...]:
            own, index = compiled.fresh() if start else compiled, np.zeros((4, LANES), np.int64)
            arguments = *own, noise, kernels.make_buffers(noise), index, flat, before, start, stop
            kernels.log_density(*arguments, out, flat[:0])
            return arguments

        work = before.size * (compiled.work_per_point + noise.w_in.size + noise.w_out.size)
        ranges = threads.shares(len(before), work)
        ctx.shares, ctx.level = dict(zip(ranges, threads.run(share, ranges))), noise.level
        ctx.save_for_backward(z)
        ctx.shapes = [parameter.shape for parameter in parameters]
        return torch.from_numpy(out.reshape(*z.shape[:-2], -1))

    @staticmethod
    @once_differentiable
    def backward(ctx: Any, seed: Tensor) -> tuple[Tensor | None, ...]:
        (z,), shapes, seeds = ctx.saved_tensors, ctx.shapes, array(seed, -1, 1)

        def share(start: int, stop: int) -> tuple[np.ndarray, ...]:
            arguments = ctx.shares[start, stop]
            work, lanes = arguments[2], arguments[4]
            sums = work.coefficient_grad, lanes.level_grad, lanes.w_in_grad, lanes.w_out_grad
            for buffer in sums:
                buffer.fill(0)
            grad = np.zeros(z.shape, seeds.dtype)  # not shared: resampled rows add to each other's
            kernels.log_density(*arguments, seeds, grad.reshape(-1, z.shape[-1]))
            return grad, *(buffer.sum(1) for buffer in sums)

        by_z, by_field, by_level, *by_network = threads.total(share, list(ctx.shares))
        by_level = (by_level * ctx.level).reshape(*shapes[1], -1).sum(-1)
        grads = by_z, by_field.reshape(shapes[0]), by_level, np.concatenate(by_network)
        return None, None, None, *map(torch.from_numpy, grads[: 1 + len(shapes)])


def log_density(transition: Transition, z: Tensor, span: Span, n_step: int, parents: Tensor | None) -> Tensor:
    """The log-density of each of `z`'s times 1.., for a compiled field and the built-in noise."""
    field, noise, (sequences, times) = transition.field, transition.noise, z.shape[-3:-1]
    parameters = (field.coefficients, noise.log_level, *([noise.network] if noise.hidden_size else []))
    compiled = compile_field(field, span, transition.max_step), compile_noise(noise, span)
    rows = np.arange(math.prod(z.shape[:-2]))[:, None]
    if parents is not None:
        rows = array(parents, len(rows), -1) * sequences + rows % sequences
    return _Density.apply(*compiled, rows * times + sources(times, n_step), z, *parameters)
