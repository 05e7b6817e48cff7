"""Draw trajectories by running a guide's analysis steps through time."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

import numpy as np
import torch
from torch import Tensor

from ..data.span import Span, sources
from . import threads
from .compiled import recurrence as compiled
from .compiled.lanes import LANES
from .door import array, expect, expect_indices, first_order
from .field import CompiledField, Integration, intervals
from .flow import Tape
from .program import Program, Terms

PER_STEP = 6  # this many leading fields of an analysis are (sequence, time - 1, ...)


def flatten(analysis: Sequence[Tensor]) -> compiled.Analysis:
    """All fields of a `guides.analysis.Analysis` but its neighbours, as the kernels take them."""
    count = analysis[0].shape[:2].numel()
    per_step = (array(part, count, part.numel() // count) for part in analysis[:PER_STEP])
    return compiled.Analysis(*per_step, *map(array, analysis[PER_STEP : PER_STEP + 2]))


def blank_path(first: Tensor, steps: int) -> np.ndarray:
    """Zeros for a kernel to fill after each first state, flat over rows and time."""
    states = array(first, -1, first.shape[-1])
    z = np.zeros((len(states), steps + 1, states.shape[1]), states.dtype)
    z[:, 0] = states
    return z.reshape(-1, states.shape[1])


def check_and_plan(
    tape: Tape | None,
    span: Span,
    n_step: int,
    analysis: Sequence[Tensor],
    first: Tensor,
    noise: Tensor,
    parents: Tensor | None,
) -> compiled.Plan:
    """Check the arguments of `recurrence`, and make the kernels' index arrays."""
    target, gain, width, drive, anchor, tangent, w_in, w_out, neighbours = analysis
    (sequences, steps), states, units = span.dt.shape[:2], first.shape[-1], len(w_in)
    each = sequences, steps, states
    expect("the first states", first, [sequences, states if tape is None else len(tape.rate)], leading=True)
    expect("the guide's noise", noise, [*first.shape[:-2], *each])
    expect("the guide's targets", target, each)
    expect("the guide's widths", width, each)
    expect("the guide's gains", gain, [*each, neighbours.shape[-1]])
    expect("the guide's neighbours", neighbours, gain.shape[2:])
    expect_indices("The guide's neighbours", neighbours, states)
    expect("the decoder's drive", drive, [sequences, steps, units])
    expect("the decoder's first layer", w_in, [units, states])
    expect("the decoder's last layer", w_out, [2 * states, units])
    expect("the secant's anchor", anchor, each if tape is None else [sequences, steps, 0])
    expect("the secant's slope", tangent, [*each, states] if tape is None else [sequences, steps, 0])
    rows = np.zeros((0, steps), np.int64)
    if parents is not None:
        expect("the parents", parents, [first.shape[:-2].numel(), sequences, steps])
        expect_indices("The parents", parents, len(parents))
        rows = array(parents * sequences + torch.arange(sequences)[:, None], -1, steps)
    return compiled.Plan(
        array(neighbours), sources(steps + 1, n_step), rows, first.shape[:-1].numel(), sequences
    )


def _without_field(like: np.ndarray) -> Integration:
    """A placeholder of the right types, for an analysis that brings its own forecast."""
    states = len(like)
    program = Program(states, states, 0, 0, np.zeros((0, 3), np.uint32), (0, 0, 0), Terms())
    no_time = np.zeros((0, 0), like.dtype)
    return CompiledField(program, like[:0]).over(intervals(no_time, no_time, np.zeros((0,) * 4)))


@first_order
class _Recurrence(torch.autograd.Function):
    @staticmethod
    def forward(
        ctx: Any,
        integration: Integration,
        plan: compiled.Plan,
        frame: tuple[np.ndarray, np.ndarray],
        first: Tensor,
        noise: Tensor,
        coefficients: Tensor,
        *analysis: Tensor,
    ) -> tuple[Tensor, Tensor]:
        flat = flatten(analysis)
        z, steps = blank_path(first, noise.shape[-2]), array(noise, -1, noise.shape[-1])
        path, spread = np.zeros(z.shape, z.dtype), np.zeros((len(steps), 1), z.dtype)
        work = len(steps) * (integration.work_per_point + 20 * sum(part.shape[1] for part in flat[:PER_STEP]))
        ranges = [(0, plan.rows)] if len(plan.parents) else threads.shares(plan.rows, work, LANES)

        def share(start: int, stop: int) -> tuple[Any, ...]:
            own = integration.fresh() if start else integration
            arguments = *own, flat, plan, compiled.make_block(flat), steps, z, start, stop
            compiled.forward(*arguments, *frame, path, spread)
            return arguments

        ctx.shares = dict(zip(ranges, threads.run(share, ranges)))
        ctx.inputs = flat, frame[1], z, [part.shape for part in (noise, coefficients, *analysis)]
        return (
            torch.from_numpy(path.reshape(*first.shape[:-1], -1, z.shape[-1])),
            torch.from_numpy(spread.reshape(noise.shape[:-1])),
        )

    @staticmethod
    def backward(ctx: Any, path_grad: Tensor, spread_grad: Tensor) -> tuple[Tensor | None, ...]:
        flat, scale, z, shapes = ctx.inputs
        seeds = scale, array(path_grad, *z.shape), array(spread_grad, -1, 1)
        z_grad, noise_grad = np.zeros(z.shape, z.dtype), np.zeros((len(seeds[2]), len(scale)), z.dtype)

        def share(start: int, stop: int) -> tuple[np.ndarray, ...]:
            arguments, lanes = ctx.shares[start, stop], compiled.make_block(flat)
            analysis = compiled.Analysis(*(np.zeros(part.shape, z.dtype) for part in flat))
            integration = Integration(*arguments[:3]).reset()
            compiled.backward(*arguments, *seeds, lanes, analysis, noise_grad, z_grad)
            return (
                integration.coefficient_gradient(),
                *analysis[:PER_STEP],
                lanes.analysis.w_in.sum(1),
                lanes.analysis.w_out.sum(1),
            )

        grads = threads.total(share, list(ctx.shares))
        first = z_grad.reshape(path_grad.shape)[..., 0, :]
        shaped = (grad.reshape(shape) for grad, shape in zip((noise_grad, *grads), shapes))
        return None, None, None, *map(torch.from_numpy, (first, *shaped))


def recurrence(
    tape: Tape | None,
    span: Span,
    n_step: int,
    analysis: Sequence[Tensor],
    first: Tensor,
    noise: Tensor,
    parents: Tensor | None,
    loc: Tensor,
    scale: Tensor,
) -> tuple[Tensor, Tensor]:
    """`guides.recurrence.Recurrence.reference`. Without a standardised `tape`, the analysis has a secant."""
    plan = check_and_plan(tape, span, n_step, analysis, first, noise, parents)
    for part in (loc, scale):
        expect("the states' units", part, first.shape[-1:])
    frame = array(loc), array(scale)
    integration = _without_field(frame[0]) if tape is None else tape.over(span)
    coefficients = loc[:0] if tape is None else tape.coefficients
    return _Recurrence.apply(integration, plan, frame, first, noise, coefficients, *analysis[:-1])
