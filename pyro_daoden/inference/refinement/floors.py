"""Lower the floors of the noise levels where precise readings press on them.

Training and the search keep each level above about 10⁻⁴ standard deviations, and give even a deterministic model some
process noise. A level that rests on such a floor would be a wrong number, and would widen the other error bars.
"""

from __future__ import annotations

import math
from dataclasses import replace

import torch

from ...model.priors import Values
from ...model.process_noise import LEAST_NOISE
from . import noise
from .comparison import exceeds_chance
from .estimate import Candidate, Estimate
from .newton import maximise
from .step_control import shortened

_FALL = 30.0  # of the floors in one round, which the smoother follows without losing its mode
PRESSING = 3.0  # times its floor, below which a level feels it
# Degrees of freedom per sequence. A state's noise takes at most this share of what the data say of any parameter.
_ABSORBED = 0.1
_PASSES = 30
_LOWEST = {
    torch.float32: 1e-7,
    torch.float64: 1e-9,
}  # what the states, or the smoother's differences, resolve


def _readings_press(estimate: Estimate) -> bool:
    bound, emission = estimate.bound, estimate.bound.learned_reading_noise
    if emission is None:
        return False
    return bool(
        (bound.read(emission, "log_std") < bound.read(emission, "least_log_std") + math.log(PRESSING)).any()
    )


def _presses(candidate: Candidate) -> bool:
    estimate = candidate.estimate
    if noise.is_stand_in(candidate):
        absorbed = estimate.evaluation.slow.resolved.mean(0).max()
        return _readings_press(estimate) or bool(absorbed > _ABSORBED)
    # Beside a true process noise, the readings' may be small because the data cannot tell it from none.
    return _readings_press(estimate) and (estimate.bound.noise is None or _is_near_floor(estimate))


def _is_near_floor(estimate: Estimate) -> bool:
    process = estimate.bound.noise
    assert process is not None
    floor = estimate.bound.read(process, "floor")[process.free]
    return bool((noise.log_level(estimate.bound).exp() < PRESSING * floor).any())


def _lowered(candidate: Candidate, lowest: float) -> Estimate:
    estimate = candidate.estimate
    bound = estimate.bound
    values: Values = {}
    if (emission := bound.learned_reading_noise) is not None:
        least = torch.as_tensor(bound.read(emission, "least_log_std"), dtype=torch.float64)
        values[emission, "least_log_std"] = (least - math.log(_FALL)).clamp(min=math.log(lowest))
        values[emission, "log_std"] = bound.read(emission, "log_std").detach().clamp(min=least)
    if bound.noise is not None:
        values[bound.noise, "floor"] = bound.read(bound.noise, "floor") / _FALL
        if noise.is_stand_in(candidate):
            values[bound.noise, "log_level"] = noise.log_level(bound) - math.log(_FALL)
    likelihood = replace(estimate.likelihood, tolerance=estimate.likelihood.tolerance / _FALL)
    return replace(estimate, likelihood=likelihood).at(estimate.parameters.of(bound.at(values)))


def without_floors(candidate: Candidate, dtype: torch.dtype) -> tuple[Candidate, list[str]]:
    """`candidate` refitted under floors that it does not feel, as far as a model of this `dtype` can hold them."""
    floor, lowest = LEAST_NOISE, _LOWEST[dtype]
    while floor > lowest and _presses(candidate):
        before, process = candidate.estimate, candidate.estimate.bound.noise
        obeys = process is not None and process.deterministic and not _readings_press(before)
        # Smooth errors are the model's, or a simulator's. Taken for noise, they would give far too narrow error bars.
        if not obeys and before.errors_persist():
            break
        floor /= _FALL
        try:
            estimate = shortened(maximise(_lowered(candidate, lowest), _PASSES))[0]
        except FloatingPointError:
            break
        objects = exceeds_chance(before.evaluation.evidence - estimate.evaluation.evidence, 1)
        if objects and not (obeys and estimate.converged):
            break
        candidate = candidate._replace(estimate=estimate)
    at_a_floor = _presses(candidate) and _readings_press(candidate.estimate)
    note = "The readings show no noise that this model resolves, so its levels are upper bounds."
    return candidate, [note] * at_a_floor
