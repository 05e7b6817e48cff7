"""Let the evidence review the open `Choices`, from a fit that has converged under them."""

from __future__ import annotations

from collections.abc import Callable
from contextlib import suppress
from dataclasses import replace
from functools import partial

import torch
from torch import Tensor

from ...data.observations import Observations
from ...model.emission import Emission
from ...model.parameters import FIELD, OBS_NOISE, PROCESS_NOISE, refinable
from ...model.process_noise import ProcessNoise
from ...model.readings import Readings
from ...scores import between_channels
from ..choices import MOST_CORRELATED, Choices
from . import growth, noise
from .comparison import chance_gain, exceeds_chance
from .estimate import Candidate, Estimate
from .newton import ROUGH_TOLERANCE, TOLERANCE, maximise

_HINT = (
    0.02  # the chance of the residuals' correlation; it need only let through what the evidence would accept
)
_PASSES = 20  # from the fit of a model so alike, a handful do


def _better(
    present: Estimate, start: Callable[[], Estimate], added: int, tolerance: float
) -> Estimate | None:
    """The optimum from `start`, which has so many `added` parameters, if it beats the `present` one beyond chance."""

    def gains(other: Estimate) -> Tensor:
        return other.evaluation.value - present.evaluation.value

    with suppress(FloatingPointError, torch.linalg.LinAlgError):
        other = start()
        # Twice what Newton's step promises. Most rivals lose by this one pass.
        hope = float(gains(other).sum() + other.gradient @ other.step(other.precision))
        if hope > chance_gain(max(added, 1)):
            other = maximise(other, _PASSES, tolerance)
            return other if exceeds_chance(gains(other), added) else None
    return None


def _with_outliers(choices: Choices, estimate: Estimate, data: Observations) -> Choices:
    factor = estimate.root()[estimate.parameters.where(FIELD)]
    return choices.with_outliers_under(estimate.bound, data, estimate.evaluation.z, factor)


def of_data(choices: Choices, candidate: Candidate, data: Observations) -> Choices:
    """The interpolation, the noise's growth and the outliers. `candidate` is of `data` under the `choices`."""
    estimate = candidate.estimate
    for kind in choices.interpolations[1:]:
        rival = choices.preferring(kind)
        start = partial(estimate.on, rival.applied(data))
        if (found := _better(estimate, start, 0, ROUGH_TOLERANCE)) is not None:
            choices, estimate = rival, found
    reviewed = _with_outliers(choices, estimate, data)
    if not choices.growing_readings:
        return reviewed
    # An outlier at a large signal would pass for growth, and growth for outliers.
    with suppress(FloatingPointError, torch.linalg.LinAlgError):
        if reviewed is not choices:
            estimate = maximise(estimate.on(reviewed.applied(data)), _PASSES, ROUGH_TOLERANCE)
        found = growth.with_growth(candidate._replace(estimate=estimate), reviewed.applied(data))
        if found is not None:
            reviewed = replace(reviewed, growing_readings=False)
            return _with_outliers(reviewed, found, data)
    return reviewed


def _with_links(estimate: Estimate, part: Emission | ProcessNoise) -> Estimate | None:
    """The fit in which this noise is correlated, if that is better. `part` is left as it was."""
    part.let_correlate(True)
    parameters = refinable(estimate.bound, *estimate.parameters.roles, _role(part))
    found = _better(estimate, partial(estimate.at, parameters), len(part.links), TOLERANCE)
    part.let_correlate(False)
    return found


def _role(part: Emission | ProcessNoise) -> str:
    return OBS_NOISE if isinstance(part, Emission) else PROCESS_NOISE


def _residuals_go_together(estimate: Estimate) -> bool:
    """Whether correlated readings are worth a try, since one pass with them costs as much as several without."""
    batch, z = estimate.at_readings()
    if batch.values.shape[-1] > MOST_CORRELATED:
        return False
    residuals = Readings(estimate.bound, batch, z).residual().masked_fill(~batch.mask, torch.nan)
    return any(pair.p < _HINT for pair in between_channels(residuals.flatten(0, 1).numpy()))


def with_correlations(choices: Choices, candidate: Candidate) -> Candidate:
    """`candidate` with a full matrix for each noise that calls for one. That changes its model."""
    estimate, bound = candidate.estimate, candidate.estimate.bound
    parts: list[Emission | ProcessNoise | None] = []
    if choices.full_readings and _residuals_go_together(estimate):
        parts.append(bound.reading_noise)
    parts += [bound.noise] * (choices.full_process and candidate.noise == noise.CONSTANT)
    left = [part for part in parts if part is not None and 1 < part.size <= MOST_CORRELATED]
    # Either noise can mimic the other's correlation, so the one that gains more goes first.
    while fits := {part: found for part in left if (found := _with_links(estimate, part)) is not None}:
        best = max(fits, key=lambda part: float(fits[part].evaluation.value.sum()))
        best.let_correlate(True)
        left.remove(best)
        estimate = fits[best]
    return candidate._replace(estimate=estimate)
