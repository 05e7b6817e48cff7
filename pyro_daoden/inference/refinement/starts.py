"""Where Newton's method starts: from the trained model and, where the data say little, from an untrained one too.

There the variational fit may have overfitted, or found one mode of several.
"""

from __future__ import annotations

import math
from collections.abc import Iterator
from contextlib import suppress
from dataclasses import replace

import torch
from torch import Tensor

from ...data.observations import Observations
from ...model.bound import BoundModel
from ...model.defaults import starting_noise
from ...model.fields import PolynomialField
from ...model.parameters import FIELD, OBS_NOISE, PROCESS_NOISE, Group, Parameters, refinable
from . import noise
from .comparison import chance_gain
from .coordinates import straighten
from .estimate import Candidate, Estimate
from .newton import ROUGH_TOLERANCE, maximise
from .problem import Problem, is_plain
from .run import Run

_PASSES = 60  # Newton's method needs about ten; hidden states, which it may move only slowly, need more
_LOOSE_LEVELS = 0.3, 0.1, 0.03, 0.01, 0.003  # each leaves the next within the smoother's reach
_LOOSE_PASSES = 6  # at each of those, which only prepares the next
_HELD_WIDTH, _RELEASED_WIDTH = 1e-3, 0.1  # of the nonlinear terms' prior: none, then a mild correction
_BEYOND_DOUBT = 30.0  # standard deviations; along one smooth path, a linear field has fitted as well at seven
READINGS_PER_TERM = 10  # the usual least for a regression
_NEAR_DEVIATIONS, _NEAR_SHARE = 3.0, 0.1
_FEWEST_READINGS = 100  # of a channel; with these, a misfit of a fifth of the noise's variance shows


def _levels_and_field(bound: BoundModel) -> Parameters:
    return refinable(bound, FIELD, PROCESS_NOISE, OBS_NOISE)


def descend(problem: Problem, data: Observations, run: Run, stage: str) -> Estimate:
    """Newton's method from the model as training left it, inside a `stage` of the run."""

    def begin() -> Estimate:
        return straighten(problem.begin(_levels_and_field(problem.bound), data))

    return run.descent(f"{stage}: descent", problem, data, begin, _PASSES, ROUGH_TOLERANCE)


def from_trained(problem: Problem, data: Observations, run: Run, stage: str) -> Candidate:
    """Refine the model as training left it."""
    estimate = problem.recovered(descend(problem, data, run, stage))
    return Candidate(*noise.choose(maximise(estimate, _PASSES // 2, ROUGH_TOLERANCE), network=True))


def _nonlinear_groups(estimate: Estimate) -> frozenset[Group]:
    return frozenset(group for group in estimate.members if group.degree > 1)


def may_be_linear(estimate: Estimate) -> bool:
    """Whether a polynomial field's nonlinear terms are too near zero for Wald's test to be trusted."""
    places = [place for group in _nonlinear_groups(estimate) for place in estimate.members[group].tolist()]
    if not places:
        return False
    root, terms = estimate.root()[places], estimate.parameters.vector[places]
    return bool(terms @ torch.linalg.solve(root @ root.T, terms) < _BEYOND_DOUBT**2)


def is_underdetermined(problem: Problem, data: Observations) -> bool:
    """Whether a polynomial has so many terms that training has surely fitted the noise with them."""
    field = problem.bound.field
    if not (isinstance(field, PolynomialField) and field.degree > 1 and is_plain(problem.bound)):
        return False
    return int(data.mask.sum()) < READINGS_PER_TERM * len(Parameters(problem.bound))


def suffices(linear: Candidate) -> bool:
    """Whether a fit without nonlinear terms shows no need of them: the score test of their priors' widths."""
    estimate = linear.estimate
    gains = (estimate.width_posterior(group).gain for group in estimate.held)
    return bool(estimate.held) and estimate.converged and max(gains) < chance_gain(len(estimate.held))


def leaves_only_noise(candidate: Candidate) -> bool:
    """Whether the field alone follows the data so closely that another mode could gain little.

    One that is caught in a wrong mode misses the data on the same side for some time.
    """
    estimate = candidate.estimate
    if candidate.noise != noise.NONE or not estimate.converged or not _nonlinear_groups(estimate):
        return False
    counts = estimate.likelihood.batch.mask.sum((0, 1))
    return bool(counts.min() >= _FEWEST_READINGS) and not estimate.errors_persist()


def _untrained(bound: BoundModel, first_values: dict[str, Tensor]) -> Parameters:
    """The `first_values` where they are known; otherwise a polynomial of zero, and noise enough for that.

    With hidden states its linear terms stay as trained, since at zero nothing would tie those to the readings.
    """
    parameters, pieces = _levels_and_field(bound), [bound.loc[:0]]
    hidden = len(bound.loc) > len(bound.units.channel_names)
    for entry, value in parameters.pieces(parameters.vector):
        if isinstance(entry.module, PolynomialField) and not entry.has_prior:
            linear = torch.tensor([len(monomial) < 2 for monomial in entry.module.monomials])
            value = value * linear if hidden else first_values.get(entry.path, 0 * value)
        elif entry.path in first_values:
            value = first_values[entry.path]
        elif entry.module is bound.noise and entry.name == "log_level":
            value = torch.full_like(value, math.log(starting_noise(bound.units)))
        pieces.append(value.to(bound.loc).flatten())
    return parameters.moved_to(torch.cat(pieces))


def _approach_given_noise(estimate: Estimate) -> Estimate:
    """Much process noise makes the fit a regression on the data's own slopes, which has few wrong modes."""
    given, field = noise.log_level(estimate.bound), estimate.parameters.part(FIELD)
    for level in _LOOSE_LEVELS:
        loose = noise.with_log_level(field, given.clamp(min=math.log(level)))
        estimate = maximise(estimate.at(loose), _LOOSE_PASSES, ROUGH_TOLERANCE)
        field = estimate.parameters
    return estimate.at(_levels_and_field(noise.with_log_level(field, given).bound))


def from_search(problem: Problem, data: Observations, known: list[Candidate]) -> list[Candidate]:
    """Refine from each place where the search found the field to fit, unless a candidate has converged there."""
    problem, parameters = replace(problem, start=None), _levels_and_field(problem.bound)
    found: list[Candidate] = []
    for values in problem.bound.model.starts:
        vector = parameters.vector.clone()
        for entry, free in parameters.pieces(vector):
            if entry.path in values:
                free.copy_(entry.transform.inv(values[entry.path]))
        start = parameters.moved_to(vector)
        if not any(_ends_near(candidate.estimate, start) for candidate in known + found):
            with suppress(FloatingPointError, torch.linalg.LinAlgError):
                estimate = maximise(problem.begin(start, data), _PASSES, ROUGH_TOLERANCE)
                found.append(Candidate(*noise.choose(estimate, network=False), guided=False))
    return found


def _ends_near(estimate: Estimate, start: Parameters) -> bool:
    """Whether the field of `start` is within the estimate's error bars, or within the search's own roughness."""
    places = estimate.parameters.where(FIELD)
    end, sd = estimate.parameters.vector[places], estimate.root()[places].norm(dim=1)
    distance = (start.part(FIELD).vector - end).abs()
    return estimate.converged and bool((distance <= _NEAR_DEVIATIONS * sd + _NEAR_SHARE * end.abs()).all())


def from_scratch(
    problem: Problem, data: Observations, first_values: dict[str, Tensor]
) -> Iterator[Candidate]:
    """Refine the untrained model: a polynomial field first without its nonlinear terms, then with them."""
    problem = replace(problem, start=None)
    estimate = problem.begin(_untrained(problem.bound, first_values), data)
    if estimate.bound.noise is not None and not noise.is_learned(estimate.bound):
        estimate = _approach_given_noise(estimate)
    nonlinear = _nonlinear_groups(estimate)
    if nonlinear:
        estimate = replace(estimate.with_widths(dict.fromkeys(nonlinear, _HELD_WIDTH)), held=nonlinear)
        estimate = maximise(estimate, _PASSES, ROUGH_TOLERANCE)
        yield Candidate(*noise.choose(estimate, network=False), guided=False)
        estimate = replace(estimate.with_widths(dict.fromkeys(nonlinear, _RELEASED_WIDTH)), held=frozenset())
    yield Candidate(*noise.choose(maximise(estimate, _PASSES, ROUGH_TOLERANCE), network=False), guided=False)
