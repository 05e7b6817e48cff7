"""Adapt importance sampling to the posterior, within a budget.

All budgets are in the likelihood's own estimate of its seconds, so that no result depends on the clock.
"""

from __future__ import annotations

import math

import torch
from torch import Tensor
from tqdm.auto import tqdm

from ...model import stepping
from .importance import Sample
from .target import Target

TRIFLE, CHEAP = 0.3, 4.0  # seconds
ROUND, _MOST_DRAWS = 128, 60_000
_GOOD_SIZE, _AMPLE_SIZE = 400, 10_000  # effective draws; the latter only while they cost a trifle
_STEP_DRAWS, _STEP_ERROR, _HALVINGS = 48, 0.1, 4  # the error is in nats, between draws


def can_adapt(target: Target) -> bool:
    """A proposal must learn each entry of the covariance, from draws of which fewer count the more places there are."""
    return target.affordable(CHEAP) >= 2 * max(ROUND, len(target.parameters) ** 3)


def _adapt(target: Target, sample: Sample, seconds: float, bar: tqdm | None) -> None:
    """Add draws until they are enough, or have cost too much."""
    places, most = sample.points.shape[1], min(_MOST_DRAWS, target.affordable(seconds))
    count = max(ROUND, min(8 * places, most // 4), min(most, target.affordable(TRIFLE)) // 8)
    while len(sample) < most:
        if bar is not None:
            bar.set_postfix(importance_draws=len(sample), ess=round(sample.size))
        wanted = _AMPLE_SIZE if len(sample) < target.affordable(TRIFLE) else max(_GOOD_SIZE, 2 * places**2)
        if sample.reliable and sample.size >= wanted:
            return
        sample.add(sample.next_proposal(), min(max(count, len(sample) // 4), most - len(sample)))


def with_short_steps(target: Target, draws: Tensor) -> Target:
    """The target at RK4 steps that suit these draws. The steps at the mode may be too long for a posterior's tail."""
    bound, batch = target.parameters.bound, target.estimate.likelihood.batch
    draws = draws[torch.linspace(0, len(draws) - 1, min(_STEP_DRAWS, target.affordable(TRIFLE) + 4)).long()]
    errors: list[float] = []
    for _ in range(_HALVINGS if bound.field is not None else 0):
        if not stepping.can_halve(bound, batch.dt):
            break
        change = target.with_halved_steps()(draws) - target(draws)
        change = change[~change.isnan()]
        error = float(change.std().nan_to_num(math.inf, math.inf)) if len(change) > 1 else math.inf
        # An error that shorter steps leave as it was is not theirs: the smoother has lost those draws.
        if error <= _STEP_ERROR or (errors and error >= errors[-1]):
            break
        errors.append(error)
        bound.transition.solver = bound.solver.halved()
        target = Target(target.estimate, target.parameters)
    return target


def corrected(
    target: Target, sample: Sample, seconds: float, bar: tqdm | None = None
) -> tuple[Target, Sample]:
    """The adapted sample with its target, which may have shorter RK4 steps."""
    _adapt(target, sample, seconds, bar)
    finer = with_short_steps(target, sample.resample(_STEP_DRAWS)) if sample.size >= _STEP_DRAWS else target
    if finer is not target:
        sample = Sample(finer, sample.next_proposal(), ROUND)
        _adapt(finer, sample, seconds, bar)
    return finer, sample
