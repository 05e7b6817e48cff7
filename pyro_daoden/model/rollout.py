"""Run a learned system forward: noise-free, or with process noise (the paper's Algorithm 2)."""

from __future__ import annotations

from collections.abc import Iterator

import torch
from torch import Tensor

from ..data.division import AT_THE_END, RADAU, Division
from ..data.span import Span
from .bound import BoundModel, draw
from .fields import is_timed

DIVERGED = 1e4  # standard deviations from the data's mean


def in_range(bound: BoundModel, z: Tensor) -> Tensor:
    """Whether each state is finite and has not run away."""
    return ((z - bound.loc).abs() < DIVERGED * bound.scale).all(-1)


def _repeats(span: Span, timed: bool, period: int) -> list[bool]:
    """Whether each step has the length and the controls of that so many steps before."""
    steps = span.dt.shape[1]
    if timed or span.bends is not None or steps <= period:
        return [False] * steps
    same = (span.controls[:, period:] == span.controls[:, :-period]).flatten(2).all(-1).all(0)
    if not torch.allclose(
        span.dt, span.dt[:, torch.arange(steps) % period], rtol=1e-6, atol=0
    ):  # times carry rounding
        same &= (span.dt[:, period:] == span.dt[:, :-period]).all(-1).all(0)
    if span.noise_time is not None:
        same &= (
            torch.isclose(span.noise_time[:, period:], span.noise_time[:, :-period], atol=0).all(-1).all(0)
        )
    return [False] * period + same.tolist()


def _division(bound: BoundModel, dt: Tensor) -> Division | None:
    """The rows at which the noise enters, if not just at the end of each interval.

    A noise that was learned per step enters at about that spacing, whatever times are asked for.
    """
    if bound.noise_step is not None or bound.noise is None:
        return bound.diffusion(dt)
    pieces = (dt / bound.noise.dt).round()
    if not (pieces > 1).any():
        return None
    bound.check_steps(dt)
    return Division.of(dt, pieces, AT_THE_END)


def _states(bound: BoundModel, z: Tensor, span: Span, stochastic: bool) -> Iterator[Tensor]:
    """After each step of `span`."""
    gaussian = bound.noise is not None and bound.tape is not None
    period = len(RADAU.nodes) if stochastic and bound.noise_step else 1
    flows = {}
    for step, repeated in enumerate(_repeats(span, is_timed(bound.field), period)):
        if not repeated:  # setting the flow up costs more than a step of it
            own = span.at(step)
            flows[step % period] = own, bound.forecaster(own)
        own, advance = flows[step % period]
        if stochastic and not gaussian:  # a user's distribution may refuse NaN, so lost rows idle at the mean
            alive = in_range(bound, z).unsqueeze(-1)
            z = torch.where(alive, draw(bound.step(torch.where(alive, z, bound.loc), own)), z)
        else:
            before, z = z, advance(z)
            if stochastic:
                z = z + bound.shocks(before, z, own)
        yield z


@torch.no_grad()
def rollout(bound: BoundModel, z: Tensor, span: Span, stochastic: bool) -> Tensor:
    """From `(..., sequence, state)` through the steps of `span`; NaN after a divergence."""
    steps = span.dt.shape[1]
    path = z.new_empty((*z.shape[:-1], steps, z.shape[-1]))
    division = _division(bound, span.dt[..., 0]) if stochastic else None
    if division is None:
        for step, state in enumerate(_states(bound, z, span, stochastic)):
            path[..., step, :] = state
    else:
        # Each new step writes to its interval, where the last one stays. Those that only fill up write nowhere.
        used = torch.arange(division.interval.shape[1], device=z.device) < division.places[:, -1:]
        for step, state in enumerate(_states(bound, z, division.steps(span), stochastic)):
            rows = used[:, step].nonzero()[:, 0]
            path[..., rows, division.interval[rows, step], :] = state[..., rows, :]
    lost = (~in_range(bound, path)).cumsum(-1) > 0
    return path.masked_fill_(lost.unsqueeze(-1), torch.nan)
