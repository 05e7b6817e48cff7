"""Run a `Law` through time: on the kernels where they apply, and otherwise in plain torch."""

from __future__ import annotations

from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor
from torch.autograd.function import once_differentiable

from ..data.span import Span, sources
from ..kernels import threads
from ..kernels.compiled import recurrence as kernels
from ..kernels.compiled.lanes import LANES
from ..kernels.compiled.polynomial import Intervals, Polynomial, make_scratch
from ..model.bound import Parts
from ..model.flow import Compiled, array, has_kernels
from .analysis import PER_STEP, Law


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
        """From the standardised `first` state to the trajectory in data units, by a loop in plain torch.

        The second result is the sum of each step's standardised log standard deviations.
        """
        path, ratios = [first], [noise[..., :0, :]]
        for step, source in enumerate(sources(noise.shape[-2] + 1, self.n_step).tolist()):
            parent, law = path[source], self.law.at(step)
            if parents is not None:
                parent = parent.gather(0, parents[..., step, None].expand_as(parent))
            mean, ratio = law.analyse(self.parts, parent, self.span.at(step))
            path.append(mean + law.width * ratio * noise[..., step, :])
            ratios.append(ratio.unsqueeze(-2))
        wide = self.law.width > 0
        logs = (torch.cat(ratios, -2) * self.law.width.where(wide, 1.0)).log()
        z = self.parts.loc + self.parts.scale * torch.stack(path, -2)
        return z, logs.where(wide, -torch.inf).sum(-1)

    def __call__(self, first: Tensor, noise: Tensor, parents: Tensor | None = None) -> tuple[Tensor, Tensor]:
        """As `reference`, on the kernels where they apply."""
        if not self.compiled or noise.numel() == 0:
            return self.reference(first, noise, parents)
        compiled, coefficients = self.field()
        plan = self.plan(first, parents)
        return _Kernels.apply(compiled, plan, self.parts, first, noise, coefficients, *self.law[:-1])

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
        source = sources(steps + 1, self.n_step)
        return kernels.Plan(array(self.law.neighbours), source, rows, first.shape[:-1].numel(), sequences)


def flat_law(tensors: Any) -> kernels.Law:
    """The first eight fields of a `Law` as the kernels take them."""
    count = tensors[0].shape[:2].numel()
    per_step = (array(part, count, part.numel() // count) for part in tensors[:PER_STEP])
    return kernels.Law(*per_step, *map(array, tensors[PER_STEP:8]))


def blank_path(first: Tensor, steps: int) -> np.ndarray:
    """Zeros for a kernel to fill after each first state, flat over rows and time."""
    states = array(first, -1, first.shape[-1])
    z = np.zeros((len(states), steps + 1, states.shape[1]), states.dtype)
    z[:, 0] = states
    return z.reshape(-1, states.shape[1])


class _Kernels(torch.autograd.Function):
    @staticmethod
    def forward(
        ctx: Any,
        compiled: Compiled,
        plan: kernels.Plan,
        parts: Parts,
        first: Tensor,
        noise: Tensor,
        coefficients: Tensor,
        *law: Tensor,
    ) -> tuple[Tensor, Tensor]:
        flat, frame = flat_law(law), (array(parts.loc), array(parts.scale))
        z, steps = blank_path(first, noise.shape[-2]), array(noise, -1, noise.shape[-1])
        path, spread = np.zeros(z.shape, z.dtype), np.zeros((len(steps), 1), z.dtype)
        work = len(steps) * (compiled.work_per_point + 20 * sum(part.shape[1] for part in flat[:PER_STEP]))
        ranges = [(0, plan.rows)] if len(plan.parents) else threads.shares(plan.rows, work, LANES)

        def share(start: int, stop: int) -> tuple[Any, ...]:
            own = compiled.fresh() if start else compiled
            arguments = *own, flat, plan, kernels.make_block(flat), steps, z, start, stop
            kernels.forward(*arguments, *frame, path, spread)
            return arguments

        ctx.shares = dict(zip(ranges, threads.run(share, ranges)))
        ctx.inputs = flat, frame[1], z, [part.shape for part in (noise, coefficients, *law)]
        return (
            torch.from_numpy(path.reshape(*first.shape[:-1], -1, z.shape[-1])),
            torch.from_numpy(spread.reshape(noise.shape[:-1])),
        )

    @staticmethod
    @once_differentiable
    def backward(ctx: Any, path_grad: Tensor, spread_grad: Tensor) -> tuple[Tensor | None, ...]:
        flat, scale, z, shapes = ctx.inputs
        seeds = scale, array(path_grad, *z.shape), array(spread_grad, -1, 1)
        z_grad, noise_grad = np.zeros(z.shape, z.dtype), np.zeros((len(seeds[2]), len(scale)), z.dtype)

        def share(start: int, stop: int) -> tuple[np.ndarray, ...]:
            arguments, lanes = ctx.shares[start, stop], kernels.make_block(flat)
            law = kernels.Law(*(np.zeros(part.shape, z.dtype) for part in flat))
            by_field = Compiled(*arguments[:3]).reset().work.coefficient_grad
            kernels.backward(*arguments, *seeds, lanes, law, noise_grad, z_grad)
            return by_field.sum(1), *law[:PER_STEP], lanes.law.w_in.sum(1), lanes.law.w_out.sum(1)

        grads = threads.total(share, list(ctx.shares))
        first = z_grad.reshape(path_grad.shape)[..., 0, :]
        shaped = (grad.reshape(shape) for grad, shape in zip((noise_grad, *grads), shapes))
        return None, None, None, *map(torch.from_numpy, (first, *shaped))
