"""A transition's log-density in one kernel: flow, variance network and Gaussian."""

from __future__ import annotations

import math
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from ..data.span import Span, sources
from . import threads
from .compiled import density as compiled
from .compiled.lanes import LANES
from .door import array, expect, expect_indices, first_order
from .field import Integration
from .flow import Tape


class NoiseTape(NamedTuple):
    """The attributes of a `ProcessNoise`, and its `stretch` over each step. Gradients go to the first two."""

    log_level: Tensor
    network: Tensor
    hidden_size: int
    loc: Tensor
    scale: Tensor
    floor: Tensor
    stretch: Tensor

    def standardised(self, loc: Tensor, scale: Tensor) -> NoiseTape:
        """The same noise for the states `(z - loc) / scale`."""
        return self._replace(loc=(self.loc - loc) / scale, scale=self.scale / scale)

    def arrays(self, states: int, span: Span) -> compiled.Noise:
        """The checked arguments of the kernels."""
        units, scale, weights = self.hidden_size, array(self.scale), array(self.network).copy()
        for part in (self.loc, self.scale, self.floor):
            expect("the process noise", part, [states])
        expect("the process noise's levels", self.log_level, [1 if len(self.log_level) == 1 else states])
        expect("the variance network", weights, [units * (2 * states + 1) + states * (units + 1)])
        expect("the steps' stretch", self.stretch, [*span.dt.shape[:-1], 1])
        split = units * (2 * states + 1)
        layers = weights[:split].reshape(units, 2 * states + 1), weights[split:].reshape(states, units + 1)
        levels = scale * array(self.floor), scale * np.exp(array(self.log_level))
        return compiled.Noise(array(self.loc), 1 / scale, *levels, *layers, array(self.stretch, -1, 1))


@first_order
class _Density(torch.autograd.Function):
    @staticmethod
    def forward(
        ctx: Any,
        integration: Integration,
        noise: compiled.Noise,
        before: np.ndarray,
        z: Tensor,
        *parameters: Tensor,
    ) -> Tensor:
        flat = array(z, -1, z.shape[-1])
        normaliser = np.log(noise.floor + noise.level).sum() + flat.shape[1] / 2 * math.log(2 * math.pi)
        out = np.full((before.size, 1), -normaliser, flat.dtype)

        def share(start: int, stop: int) -> tuple[Any, ...]:
            own, index = integration.fresh() if start else integration, np.zeros((4, LANES), np.int64)
            arguments = *own, noise, compiled.make_buffers(noise), index, flat, before, start, stop
            compiled.log_density(*arguments, out, flat[:0])
            return arguments

        work = before.size * (integration.work_per_point + noise.w_in.size + noise.w_out.size)
        ranges = threads.shares(len(before), work)
        ctx.shares, ctx.level = dict(zip(ranges, threads.run(share, ranges))), noise.level
        ctx.save_for_backward(z)
        ctx.shapes = [parameter.shape for parameter in parameters]
        return torch.from_numpy(out.reshape(*z.shape[:-2], -1))

    @staticmethod
    def backward(ctx: Any, seed: Tensor) -> tuple[Tensor | None, ...]:
        (z,), shapes, seeds = ctx.saved_tensors, ctx.shapes, array(seed, -1, 1)

        def share(start: int, stop: int) -> tuple[np.ndarray, ...]:
            arguments = ctx.shares[start, stop]
            integration = Integration(*arguments[:3]).reset()
            lanes = arguments[4]
            sums = lanes.level_grad, lanes.w_in_grad, lanes.w_out_grad
            for buffer in sums:
                buffer.fill(0)
            grad = np.zeros(z.shape, seeds.dtype)  # not shared: resampled rows add to each other's
            compiled.log_density(*arguments, seeds, grad.reshape(-1, z.shape[-1]))
            return grad, integration.coefficient_gradient(), *(buffer.sum(1) for buffer in sums)

        by_z, by_field, by_level, *by_network = threads.total(share, list(ctx.shares))
        by_level = (by_level * ctx.level).reshape(*shapes[1], -1).sum(-1)
        grads = by_z, by_field.reshape(shapes[0]), by_level, np.concatenate(by_network)
        return None, None, None, *map(torch.from_numpy, grads)


def transition_log_prob(
    tape: Tape, noise: NoiseTape, z: Tensor, span: Span, n_step: int, parents: Tensor | None
) -> Tensor:
    """The log-density of each of `z`'s times 1... `parents` names the particle that each one follows."""
    (sequences, steps), states = span.dt.shape[:2], len(tape.rate)
    expect(f"the trajectories of a field on {states} states", z, [sequences, steps + 1, states], leading=True)
    rows = np.arange(math.prod(z.shape[:-2]))[:, None]
    if parents is not None:
        expect("the parents", parents, [len(rows) // sequences, sequences, steps])
        expect_indices("The parents", parents, len(parents))
        rows = array(parents, len(rows), -1) * sequences + rows % sequences
    before = rows * (steps + 1) + sources(steps + 1, n_step)
    parameters = tape.coefficients, noise.log_level, noise.network
    return _Density.apply(tape.over(span), noise.arrays(states, span), before, z, *parameters)
