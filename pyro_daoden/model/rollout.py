"""Run a learned system forward: noise-free, or with process noise (the paper's Algorithm 2)."""

from __future__ import annotations

from operator import itemgetter

import torch
from torch import Tensor

from .. import kernels
from ..data.division import AT_THE_END, Division
from ..data.span import Span
from .bound import BoundModel, draw
from .priors import substituted

DIVERGED = 1e4  # standard deviations from the data's mean
_ENTRIES = 4_000_000


def in_range(bound: BoundModel, z: Tensor) -> Tensor:
    """Whether each state is finite and has not run away."""
    return ((z - bound.loc).abs() < DIVERGED * bound.scale).all(-1)


def _division(bound: BoundModel, dt: Tensor) -> Division | None:
    """The rows at which the noise enters, if not just at the end of each interval.

    A noise that was learned per step enters at about that spacing, whatever times are asked for.
    """
    if bound.noise_step is not None or bound.field is None:
        return bound.diffusion(dt)
    pieces = (dt / bound.transition.noise.dt).round()
    if not (pieces > 1).any():
        return None
    bound.check_steps(dt)
    return Division.of(dt, pieces, AT_THE_END)


def _compiled_run(bound: BoundModel, runs: kernels.Runs, z: Tensor, span: Span, stochastic: bool) -> Tensor:
    path = z.new_zeros(span.dt.shape[1], *z.shape)
    if not stochastic:
        return runs.carry(z, path)
    noise = bound.transition.noise
    stretch = noise.stretch(span).transpose(0, 1)
    white = torch.randn_like(path) * stretch.view(len(path), *[1] * (z.dim() - 2), -1, 1)
    with substituted(bound.values):
        if not noise.varies:
            return runs.carry(z, noise.shocks(z, z, white))
        for step in range(len(path)):
            forecast = runs.carry(z, path[step : step + 1], step)[0]
            z = path[step] = forecast + noise.shocks(z, forecast, white[step])
    return path


def _run(bound: BoundModel, z: Tensor, span: Span, stochastic: bool) -> Tensor:
    """The state after each step of `span`, with the steps first."""
    if (tape := bound.kernel_tape()) is not None:
        return _compiled_run(bound, kernels.Runs(tape, span), z, span, stochastic)
    path = z.new_empty(span.dt.shape[1], *z.shape)
    for step in range(len(path)):
        if stochastic:  # a user's distribution may refuse NaN, so lost rows idle at the mean
            alive = in_range(bound, z).unsqueeze(-1)
            z = torch.where(alive, draw(bound.step(torch.where(alive, z, bound.loc), span.at(step))), z)
        else:
            z = bound.forecast(z, span.at(step))
        path[step] = z
    return path


def _divided_run(bound: BoundModel, z: Tensor, span: Span, division: Division) -> Tensor:
    """The same for a stochastic run through the rows of a `division`, of which only a stretch is held at a time."""
    path, fine = z.new_empty(span.dt.shape[1], *z.shape), division.steps(span)
    ends = division.places[:, 1:].expand(z.shape[-2], -1) - 1
    size = max(1, _ENTRIES // z.numel())
    for first in range(0, fine.dt.shape[1], size):
        states = _run(bound, z, fine.apply(itemgetter((slice(None), slice(first, first + size)))), True)
        rows, steps = ((ends >= first) & (ends < first + size)).nonzero().T
        path[steps, ..., rows, :] = states[ends[rows, steps] - first, ..., rows, :]
        z = states[-1]
    return path


@torch.no_grad()
def rollout(bound: BoundModel, z: Tensor, span: Span, stochastic: bool) -> Tensor:
    """From `(..., sequence, state)` through the steps of `span`; NaN after a divergence."""
    if not span.dt.shape[1]:
        return z.new_empty((*z.shape[:-1], 0, z.shape[-1]))
    division = _division(bound, span.dt[..., 0]) if stochastic else None
    path = _run(bound, z, span, stochastic) if division is None else _divided_run(bound, z, span, division)
    path = path.movedim(0, -2).contiguous()
    lost = (~in_range(bound, path)).cumsum(-1) > 0
    return path.masked_fill_(lost.unsqueeze(-1), torch.nan)
