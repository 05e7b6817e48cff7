"""Newton's method on the log-posterior of θ, inside a trust region on how far the states move."""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import replace

import torch
from torch import Tensor

from ...model.parameters import PROCESS_NOISE
from .estimate import Estimate

TOLERANCE = 0.05  # nats left to gain: then no parameter is more than a third of a standard deviation off
_TOLERANCE_EACH = 1.5e-3  # per parameter, where there are many: they are then a twentieth of a deviation off
ROUGH_TOLERANCE = 0.5  # for a stage that only prepares the next
_LONGEST_MOVE = 0.25  # of the states, in standard deviations; within it, the smoother keeps its modes
LONGEST_FALL = 1.2  # of a log noise level at a time, so that the smoother keeps its modes
_VALUE_ERROR = 3.0  # nats: the smoother's tolerance, and a sequence that changes its mode, can cost this much
_STALLED = 4  # steps in a row that gain less than the tolerance: the value is too rough to go on
_MOST_CAUTION = 1_000.0  # where a thousandth of Newton's step still fails, the smoother is at fault
_SMOOTHER_ITERATIONS = 8  # a step that needs more was too long
_MOTION_WEIGHTS = 0.0, *(0.1 * 3.0**power for power in range(16))  # from Newton's step to a very short one
_CAUTION_FALLS, _CAUTION_RISES = 0.4, 4.0  # the most in one step, since one slope is a rough guide
_SLACK = 0.1  # of a step's length, as the next gradient's error: inexact Newton (Dembo et al., 1982)
_MOST_HASTE = 4.0  # how much too high the curvature of a vanishing noise level can be


def _step(estimate: Estimate, caution: float, haste: Tensor) -> Tensor:
    """Newton's step, shortened by `caution`, lengthened by each parameter's `haste`, and held in the trust region.

    Without that region, hidden states would slide along changes of coordinates.
    """
    precision = estimate.precision / (haste * haste[:, None]).sqrt()
    motion = estimate.evaluation.curvature.motion
    for weight in _MOTION_WEIGHTS:
        step = estimate.step(precision + weight * motion) / caution
        if estimate.move(step) < _LONGEST_MOVE / caution:
            break
    return step


def _gain(before: Estimate, after: Estimate) -> float:
    old, new = before.parameters.vector, after.parameters.vector
    restriction = (before.evaluation.restriction + after.evaluation.restriction) / 2 @ (new - old)
    likelihood = (after.evaluation.value - before.evaluation.value).sum() + restriction
    return float(likelihood) + before.log_prior(new) - before.log_prior(old)


def _try(estimate: Estimate, step: Tensor, tolerance: float) -> Estimate | None:
    """The estimate after `step`, unless it is worse."""
    parameters = estimate.parameters.moved_to(estimate.parameters.vector + step)
    length = float(estimate.gradient @ step) ** 0.5  # in posterior standard deviations
    # After a step on guessed slow terms, the true ones are found in full, so that they may serve to the end.
    slack, slow = _SLACK * length if math.isfinite(estimate.slack) else 0.0, None
    # An error of √tolerance leaves half of the tolerance for the step that remains.
    if (drift := estimate.drift(parameters.vector)) < max(slack, tolerance**0.5):
        slack, slow = drift, estimate.evaluation.slow
    try:
        moved = estimate.at(parameters, iterations=_SMOOTHER_ITERATIONS, slack=slack, slow=slow)
    except FloatingPointError:
        return None
    return moved if _gain(estimate, moved) > -_VALUE_ERROR else None


def _haste(haste: Tensor, before: Estimate, after: Estimate) -> Tensor:
    """More for each process noise that fell, and whose slope has not levelled off: the secant rule.

    Toward zero noise, the states absorb ever less, which the information does not foresee.
    """
    places = before.parameters.where(PROCESS_NOISE)
    slope, fall = before.gradient[places], (before.parameters.vector - after.parameters.vector)[places]
    left = (after.gradient[places] / slope).clamp(max=1 - 1 / _MOST_HASTE)
    more = haste[places] * (1 / (1 - left)).minimum(LONGEST_FALL / fall)
    return haste.index_copy(0, places, torch.where((slope < 0) & (fall > 0), more.clamp(1, _MOST_HASTE), 1.0))


@torch.no_grad()
def maximise(
    estimate: Estimate,
    passes: int,
    tolerance: float = TOLERANCE,
    watch: Callable[[Estimate], None] = lambda _: None,
) -> Estimate:
    """Step until less than `tolerance` nats are to be gained, or for at most `passes` over the data.

    `watch` sees the estimate before each step.
    """
    tolerance = max(tolerance, _TOLERANCE_EACH * len(estimate.parameters))
    caution, stalled, haste = 1.0, 0, torch.ones_like(estimate.parameters.vector)
    for passes_left in range(passes, -1, -1):
        watch(estimate)
        estimate = estimate.with_fitted_widths(_LONGEST_MOVE, caution)
        step = _step(estimate, 1.0, haste)
        promised = (float(estimate.gradient @ step) + estimate.slack**2) / 2
        if promised < tolerance or stalled == _STALLED:
            return replace(estimate, converged=promised < _VALUE_ERROR)
        if not passes_left or caution > _MOST_CAUTION:
            break
        step = step if caution == 1 else _step(estimate, caution, haste)
        moved = _try(estimate, step, tolerance)
        if moved is None and math.isinf(estimate.slack):  # the guess may be at fault
            estimate = estimate.at(estimate.parameters)
            continue
        if moved is None:
            caution, haste = caution * _CAUTION_RISES, torch.ones_like(haste)
            continue
        # The curvature lacks the share of large residuals. The slope after a step tells how far it overshot.
        before, after = float(estimate.gradient @ step), float(moved.gradient @ step)
        caution = max(1.0, caution * min(max(1 - after / before, _CAUTION_FALLS), _CAUTION_RISES))
        stalled = stalled + 1 if _gain(estimate, moved) < tolerance else 0
        estimate, haste = moved, _haste(haste, estimate, moved)
    return estimate
