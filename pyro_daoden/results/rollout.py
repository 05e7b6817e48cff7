"""Run a learned system forward: noise-free, or with process noise (the paper's Algorithm 2)."""

from __future__ import annotations

import warnings
from collections.abc import Callable

import torch
from torch import Tensor

from ..data.span import Span
from ..model.bound import Parts, draw, pinned
from ..model.flow import repeatable_flow

DIVERGED = 1e4  # standard deviations from the data's mean


class DivergenceWarning(UserWarning):
    """Rollouts left every plausible range. They are NaN from there on."""


def stepper(parts: Parts, span: Span) -> Callable[[Tensor], Tensor]:
    """F over a fixed `span`, for many calls without gradients."""
    if not parts.compilable:
        return lambda z: parts.forecast(z, span)
    with pinned(parts.pins):
        return repeatable_flow(parts.transition.field, span, parts.transition.max_step)


def in_range(parts: Parts, z: Tensor) -> Tensor:
    """Whether each state is finite and has not run away."""
    return ((z - parts.loc).abs() < DIVERGED * parts.scale).all(-1)


@torch.no_grad()
def rollout(parts: Parts, z: Tensor, span: Span, stochastic: bool) -> Tensor:
    """From `(..., sequence, state)` through the steps of `span`; NaN after a divergence."""
    steps = span.dt.shape[1]
    path = z.new_empty((*z.shape[:-1], steps, z.shape[-1]))
    regular = torch.allclose(
        span.dt, span.dt[:, :1], rtol=1e-6, atol=0
    )  # differences of times carry rounding
    constant = regular and bool((span.controls == span.controls[:, :1]).all())
    fixed = stepper(parts, span.at(0)) if constant else None
    noise = parts.stock_transition.noise if stochastic and parts.stock_transition else None
    stretch = None if noise is None else noise.stretch(span)
    with pinned(parts.pins):
        for step in range(steps):
            if (
                stochastic and noise is None
            ):  # a user's distribution may refuse NaN, so lost rows idle at the mean
                alive = in_range(parts, z).unsqueeze(-1)
                z = torch.where(alive, draw(parts.step(torch.where(alive, z, parts.loc), span.at(step))), z)
            else:
                before, z = z, parts.forecast(z, span.at(step)) if fixed is None else fixed(z)
                if noise is not None and stretch is not None:
                    z = torch.addcmul(z, noise(before, z) * stretch[:, step], torch.randn_like(z))
            path[..., step, :] = z
    lost = (~in_range(parts, path)).cumsum(-1) > 0
    return path.masked_fill_(lost.unsqueeze(-1), torch.nan)


def report_divergence(path: Tensor, timed: bool = True) -> None:
    """Warn if any of the rollouts `(..., time, state)` diverged."""
    lost = path[..., 0].isnan().flatten(0, -2)
    if lost.any():
        when = f", the first at step {int(lost.any(0).int().argmax()) + 1}," * timed
        warnings.warn(
            f"{int(lost[:, -1].sum())} of {len(lost)} rollouts diverged{when} and are NaN from there on. The "
            "learned field is unstable there: start nearer the data, or fit more data or a simpler field.",
            DivergenceWarning,
            stacklevel=4,
        )
