"""Lower the floors of the noise levels where precise readings press on them.

Training and the search keep each level above about 10⁻⁴ standard deviations, and give even a deterministic model some
process noise. A level that rests on such a floor would be a wrong number, and would widen the other error bars.
"""

from __future__ import annotations

import math
from dataclasses import replace

import torch

from ...model.emission import Emission
from ...model.priors import Values
from ...model.process_noise import LEAST_NOISE
from ...model.readings import Readings
from . import noise
from .comparison import has_positive_mean
from .estimate import Candidate, Estimate
from .newton import maximise
from .step_control import shortened

_FALL = 30.0  # of the floors in one round, which the smoother follows without losing its mode
_PRESSING = 3.0  # times its floor, below which a level feels it
_ABSORBED = 0.01  # degrees of freedom per reading, from which on a process noise that should be none matters
_PASSES = 30
_LOWEST = {
    torch.float32: 1e-7,
    torch.float64: 1e-9,
}  # what the states, or the smoother's differences, resolve


def _is_stand_in(candidate: Candidate) -> bool:
    """Whether the process noise stands for none."""
    process = candidate.estimate.bound.noise
    return process is not None and (process.deterministic or candidate.noise == noise.NONE)


def _presses(candidate: Candidate) -> bool:
    estimate = candidate.estimate
    bound, emission = estimate.bound, estimate.bound.emission
    learned = isinstance(emission, Emission) and emission.learn
    if (
        learned
        and (
            bound.read(emission, "log_std") < bound.read(emission, "least_log_std") + math.log(_PRESSING)
        ).any()
    ):
        # Beside a true process noise, the readings' may be small because the data cannot tell it from none.
        return bound.noise is None or _is_stand_in(candidate) or _is_near_floor(estimate)
    absorbed = estimate.evaluation.slow.resolved.sum() / estimate.likelihood.batch.mask.sum()
    return _is_stand_in(candidate) and bool(absorbed > _ABSORBED)


def _is_near_floor(estimate: Estimate) -> bool:
    process = estimate.bound.noise
    assert process is not None
    floor = estimate.bound.read(process, "floor")[process.free]
    return bool((noise.log_level(estimate.bound).exp() < _PRESSING * floor).any())


def _leaves_smooth_errors(estimate: Estimate) -> bool:
    """Those are the model's, or a simulator's. Taken for noise, they would give error bars that are far too narrow."""
    residual = Readings(estimate.bound, *estimate.at_readings()).residual()
    products = residual[:, 1:] * residual[:, :-1]
    return has_positive_mean(products[products != 0].sign())


def _lowered(candidate: Candidate) -> Estimate:
    estimate = candidate.estimate
    bound = estimate.bound
    values: Values = {}
    if isinstance(emission := bound.emission, Emission) and emission.learn:
        least = torch.as_tensor(bound.read(emission, "least_log_std"), dtype=torch.float64)
        values[emission, "least_log_std"] = least - math.log(_FALL)
        values[emission, "log_std"] = bound.read(emission, "log_std").detach().clamp(min=least)
    if bound.noise is not None:
        values[bound.noise, "floor"] = bound.read(bound.noise, "floor") / _FALL
        if _is_stand_in(candidate):
            values[bound.noise, "log_level"] = noise.log_level(bound) - math.log(_FALL)
    likelihood = replace(estimate.likelihood, tolerance=estimate.likelihood.tolerance / _FALL)
    return replace(estimate, likelihood=likelihood).at(estimate.parameters.of(bound.at(values)))


def without_floors(candidate: Candidate, dtype: torch.dtype) -> tuple[Candidate, list[str]]:
    """`candidate` refitted under floors that it does not feel, as far as a model of this `dtype` can hold them."""
    floor = LEAST_NOISE
    while _presses(candidate) and not _leaves_smooth_errors(candidate.estimate):
        floor /= _FALL
        if floor < _LOWEST[dtype]:
            return candidate, [
                f"The readings are as precise as {dtype} resolves, so the noise levels are upper bounds."
            ]
        try:
            estimate = shortened(maximise(_lowered(candidate), _PASSES))[0]
        except FloatingPointError:
            break
        if not estimate.evaluation.evidence.sum() > candidate.estimate.evaluation.evidence.sum():
            break
        candidate = candidate._replace(estimate=estimate)
    return candidate, []
