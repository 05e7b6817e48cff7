"""How a guide turns a forecast into the next state: the analysis step of data assimilation.

All in standardised units, with `f` the clipped forecast:

    (push, lift) = w_out · relu(w_in · f + drive)
    z = f + gain · (target - f)[neighbours] + width · (push + squareplus(lift) · noise)
"""

from __future__ import annotations

from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor
from torch.autograd.function import once_differentiable

from ..dynamics.flow import Compiled, array, has_kernels
from ..dynamics.kernels import recurrence as kernels
from ..dynamics.kernels.polynomial import Intervals, Polynomial, make_scratch
from ..dynamics.span import Span, sources
from ..model.parts import Parts
from ..model.transition import squareplus

_PER_STEP = 6  # this many leading fields of a Law are (sequence, time - 1, ...)


class Law(NamedTuple):
    """`gain` is `(..., state, neighbour)`. A `tangent` with entries replaces F(z) by `anchor + tangent · z`."""

    target: Tensor
    gain: Tensor
    width: Tensor
    drive: Tensor
    anchor: Tensor
    tangent: Tensor
    w_in: Tensor
    w_out: Tensor
    neighbours: Tensor

    @classmethod
    def affine(cls, target: Tensor, gain: Tensor, width: Tensor, neighbours: Tensor) -> Law:
        """A law without the decoder's hidden layer, on the exact forecast."""
        none, states = target[..., :0].detach(), target.shape[-1]
        weights = target.new_zeros(0, states), target.new_zeros(2 * states, 0)
        return cls(target, gain, width, none, none, none, *weights, neighbours)

    @property
    def linearised(self) -> bool:
        """Whether the forecast is the tangent's."""
        return self.tangent.shape[-1] > 0

    def at(self, step: int) -> Law:
        """The law of time `step + 1`."""
        return Law(*(part[:, step] for part in self[:_PER_STEP]), *self[_PER_STEP:])

    def analyse(self, parts: Parts, parent: Tensor, span: Span) -> tuple[Tensor, Tensor]:
        """The next state's mean, and the factor on `width` that gives its standard deviation."""
        if self.linearised:
            f = self.anchor + (self.tangent * parent.unsqueeze(-2)).sum(-1)
        else:
            f = parts.standard_forecast(parent, span)
        f = f.nan_to_num(kernels.LIMIT).clamp(-kernels.LIMIT, kernels.LIMIT)
        push, lift = ((f @ self.w_in.T + self.drive).relu() @ self.w_out.T).chunk(2, -1)
        pull = (self.gain * (self.target - f)[..., self.neighbours]).sum(-1)
        return f + pull + self.width * push, squareplus(lift)


class Recurrence(NamedTuple):
    """A law on given forecasts. `parents` `(particle, sequence, time - 1)` comes from resampling."""

    parts: Parts
    law: Law
    span: Span
    n_step: int

    @property
    def compiled(self) -> bool:
        """Whether the kernels can run it."""
        return has_kernels(self.law.target) and (self.law.linearised or self.parts.compilable)

    def reference(self, first: Tensor, noise: Tensor, parents: Tensor | None = None) -> tuple[Tensor, Tensor]:
        """The trajectory and its factors on `width`, by a loop over time in plain torch."""
        path, ratios = [first], [noise[..., :0, :]]
        for step, source in enumerate(sources(noise.shape[-2] + 1, self.n_step).tolist()):
            parent, law = path[source], self.law.at(step)
            if parents is not None:
                parent = parent.gather(0, parents[..., step, None].expand_as(parent))
            mean, ratio = law.analyse(self.parts, parent, self.span.at(step))
            path.append(mean + law.width * ratio * noise[..., step, :])
            ratios.append(ratio.unsqueeze(-2))
        return torch.stack(path, -2), torch.cat(ratios, -2)

    def __call__(self, first: Tensor, noise: Tensor, parents: Tensor | None = None) -> tuple[Tensor, Tensor]:
        """As `reference`, on the kernels where they apply."""
        if not self.compiled or noise.numel() == 0:
            return self.reference(first, noise, parents)
        compiled, coefficients = self.field()
        plan = self.plan(first, parents)
        return _Kernels.apply(compiled, plan, first, noise, coefficients, *self.law[:-1])

    def field(self) -> tuple[Compiled, Tensor]:
        """The kernels' field and its coefficients; a placeholder where the tangent gives the forecast."""
        if not self.law.linearised:
            return self.parts.compile(self.span)
        dtype, states = array(self.parts.loc).dtype, len(self.parts.loc)
        floats, table, chain = (
            np.zeros(states, dtype),
            np.zeros((states, 0), np.uint32),
            np.zeros(0, np.uint32),
        )
        field = Polynomial(floats[:0], table, table, chain, chain, floats, floats, floats)
        intervals = Intervals(np.zeros((0, 0), dtype), np.zeros((0, 0), np.int64), np.zeros((0, 0, 0), dtype))
        return Compiled(field, intervals, make_scratch(field, intervals)), self.parts.loc[:0]

    def plan(self, first: Tensor, parents: Tensor | None) -> kernels.Plan:
        """The kernels' index arrays."""
        sequences, steps = self.law.target.shape[:2]
        rows = np.zeros((0, steps), np.int64)
        if parents is not None:
            rows = array(parents * sequences + torch.arange(sequences)[:, None], -1, steps)
        source = sources(steps + 1, self.n_step).numpy()
        return kernels.Plan(array(self.law.neighbours), source, rows, first.shape[:-1].numel(), sequences)


def flat_law(tensors: Any) -> kernels.Law:
    """The first eight fields of a `Law` as the kernels take them."""
    count = tensors[0].shape[:2].numel()
    per_step = (array(part, count, part.numel() // count) for part in tensors[:_PER_STEP])
    return kernels.Law(*per_step, *map(array, tensors[_PER_STEP:8]))


def blank_path(first: Tensor, steps: int) -> Tensor:
    """Zeros for a kernel to fill, after the first state."""
    z = first.new_zeros((*first.shape[:-1], steps + 1, first.shape[-1]))
    z[..., 0, :] = first
    return z


class _Kernels(torch.autograd.Function):
    @staticmethod
    def forward(
        ctx: Any,
        compiled: Compiled,
        plan: kernels.Plan,
        first: Tensor,
        noise: Tensor,
        coefficients: Tensor,
        *law: Tensor,
    ) -> tuple[Tensor, Tensor]:
        flat, rows = flat_law(law), (-1, first.shape[-1])
        noise = noise.contiguous()
        z, ratio = blank_path(first, noise.shape[-2]), torch.zeros_like(noise)
        block = kernels.make_block(flat)
        kernels.forward(
            *compiled, flat, plan, block, array(noise, *rows), array(z, *rows), array(ratio, *rows)
        )
        ctx.save_for_backward(noise, z)
        ctx.inputs = compiled, flat, plan, coefficients.shape, [part.shape for part in law]
        return z, ratio

    @staticmethod
    @once_differentiable
    def backward(ctx: Any, z_grad: Tensor, ratio_grad: Tensor) -> tuple[Tensor | None, ...]:
        (noise, z), (compiled, flat, plan, coefficient_shape, shapes) = ctx.saved_tensors, ctx.inputs
        compiled, rows = compiled.fresh(), (-1, z.shape[-1])
        z_grad, noise_grad = z_grad.clone(memory_format=torch.contiguous_format), torch.zeros_like(noise)
        block, grad, law_grad = (
            kernels.make_block(flat),
            kernels.make_block(flat),
            kernels.Law(*map(np.zeros_like, flat)),
        )
        inputs = array(noise, *rows), array(z, *rows)
        outputs = array(noise_grad, *rows), array(z_grad, *rows), array(ratio_grad, *rows)
        kernels.backward(*compiled, flat, plan, block, *inputs, grad, law_grad, *outputs)
        grads = (*law_grad[:_PER_STEP], grad.law.w_in.sum(1), grad.law.w_out.sum(1))
        by_law = (torch.from_numpy(part).reshape(shape) for part, shape in zip(grads, shapes))
        return (
            None,
            None,
            z_grad[..., 0, :],
            noise_grad,
            compiled.coefficient_grad(coefficient_shape),
            *by_law,
        )
