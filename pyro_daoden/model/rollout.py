"""Run a learned system forward: noise-free, or with process noise (the paper's Algorithm 2)."""

from __future__ import annotations

import torch
from torch import Tensor

from ..data.span import Span
from .bound import BoundModel, draw
from .fields import is_timed

DIVERGED = 1e4  # standard deviations from the data's mean


def in_range(bound: BoundModel, z: Tensor) -> Tensor:
    """Whether each state is finite and has not run away."""
    return ((z - bound.loc).abs() < DIVERGED * bound.scale).all(-1)


def _changes(span: Span, timed: bool) -> list[bool]:
    """Whether each step has another length, or other controls, than the one before. The first has."""
    if timed or span.bends is not None:
        return [True] * span.dt.shape[1]
    regular = torch.allclose(span.dt, span.dt[:, :1], rtol=1e-6, atol=0)  # times carry rounding
    changed = span.controls.diff(dim=1).ne(0).flatten(2).any(-1).any(0)
    if not regular:
        changed = changed | span.dt.diff(dim=1).ne(0).any(-1).any(0)
    return [True, *changed.tolist()][: span.dt.shape[1]]


@torch.no_grad()
def rollout(bound: BoundModel, z: Tensor, span: Span, stochastic: bool) -> Tensor:
    """From `(..., sequence, state)` through the steps of `span`; NaN after a divergence."""
    steps = span.dt.shape[1]
    path = z.new_empty((*z.shape[:-1], steps, z.shape[-1]))
    gaussian = bound.noise is not None and bound.tape is not None
    for step, changed in enumerate(_changes(span, is_timed(bound.field))):
        if changed:  # setting the flow up costs more than a step of it
            own = span.at(step)
            advance = bound.forecaster(own)
        if stochastic and not gaussian:  # a user's distribution may refuse NaN, so lost rows idle at the mean
            alive = in_range(bound, z).unsqueeze(-1)
            z = torch.where(alive, draw(bound.step(torch.where(alive, z, bound.loc), own)), z)
        else:
            before, z = z, advance(z)
            if stochastic:
                z = torch.addcmul(z, bound.noise_std(before, z, own), torch.randn_like(z))
        path[..., step, :] = z
    lost = (~in_range(bound, path)).cumsum(-1) > 0
    return path.masked_fill_(lost.unsqueeze(-1), torch.nan)
