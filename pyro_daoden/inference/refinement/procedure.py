"""Refinement from end to end: search on some of the data, choose, finish on all, and check the result."""

from __future__ import annotations

import warnings
from collections.abc import Callable
from typing import NamedTuple

import torch
from pyro import poutine
from torch import Tensor

from ...data.observations import Observations
from ...guides.base import Guide
from ...guides.bilstm import MAPGuide
from ...guides.laplace import amortised
from ...model.bound import BoundModel
from ...model.emission import Emission
from ...model.parameters import CoefficientPosterior
from ...model.transition import LEAST_NOISE
from .. import plan
from . import first_state, noise, selection
from .adoption import adopt, autoguide
from .newton import maximise
from .problem import FINAL_WORK, SEARCH_WORK, Problem, affordable, obstacle
from .starts import Candidate, from_scratch, from_trained, may_be_linear

_FINAL_PASSES = 20  # from the search's result, a handful do


class Outcome(NamedTuple):
    """The guide to use from now on, the coefficients' posterior if refined, and what happened."""

    guide: Guide
    coefficients: CoefficientPosterior | None
    notes: list[str]


def _free_noise(bound: BoundModel) -> None:
    """Lift the guards that a point estimate needs against collapsing noise, and the evidence does not."""
    if bound.noise is not None and noise.is_learned(bound):
        level = bound.noise.level() / bound.noise.scale
        bound.noise.log_level.copy_(level.log()[: len(bound.noise.log_level)])
        bound.noise.floor.clamp_(max=LEAST_NOISE)
    if isinstance(bound.emission, Emission) and "log_std" in dict(bound.emission.named_parameters()):
        bound.emission.log_std.requires_grad_(bound.emission.learn)


def _candidates(
    problem: Problem, data: Observations, first_values: dict[str, Tensor], short: bool
) -> list[Candidate]:
    """What each start leads to. One that fails is passed over, unless all do."""
    found: list[Candidate] = []
    try:
        found.append(from_trained(problem, data))
    except (FloatingPointError, torch.linalg.LinAlgError):
        if not short:
            raise
    try:
        if short or may_be_linear(found[0].estimate):
            found.extend(from_scratch(problem, data, first_values))
    except (FloatingPointError, torch.linalg.LinAlgError):
        if not found:
            raise
    return found


@torch.no_grad()
def search(
    guide: Guide,
    data: Observations,
    tick: Callable[[], object] = lambda: None,
    first_values: dict[str, Tensor] | None = None,
) -> tuple[Candidate, Observations]:
    """The best θ for a float64 copy of `guide.model`, roughly, and the part of `data` that it was sought on.

    `first_values` are the model's entries before training, by path.
    """
    problem = Problem.of(guide, tick)
    process = problem.bound.noise
    if process is not None and process.hidden_size and "network" in dict(process.named_parameters()):
        process.network.copy_(process.constant_network())  # the network must earn its place anew
    if isinstance(amortised(guide), MAPGuide):
        _free_noise(problem.bound)
    part = affordable(data, problem.bound, SEARCH_WORK)
    return selection.choose(_candidates(problem, part, first_values or {}, plan.is_short(data)), part), part


@torch.no_grad()
def finish(candidate: Candidate, data: Observations) -> Candidate:
    """Converge fully, on as much of `data` as is affordable."""
    problem, estimate = candidate.problem, candidate.estimate
    most = affordable(data, problem.bound, FINAL_WORK)
    if most.lengths.sum() > estimate.likelihood.batch.lengths.sum():
        estimate = problem.begin(estimate.parameters, most, estimate)
    return candidate._replace(estimate=maximise(estimate, _FINAL_PASSES))


def _notes(candidate: Candidate, count: int, data: Observations) -> list[str]:
    estimate, used = candidate.estimate, int(candidate.estimate.likelihood.batch.lengths.sum())
    notes = [f"Refined {count} coefficients, with {candidate.noise}."]
    if estimate.held:
        notes.append("The data do not support nonlinear terms, so a narrow prior holds them at zero.")
    if candidate.second_best:
        notes.append(
            "Another fit seemed to explain the data better, but the smoother could not follow it or it filled "
            'gaps worse. So this one may be too simple: try emission="student" for outliers, or more substeps.'
        )
    if used < data.lengths.sum():
        notes.append(f"To bound its cost, refinement used {used:,} of the time steps.")
    if not estimate.converged:
        notes.append("Refinement stopped before it had converged; the error bars are widened for that.")
    return notes


def _prepare(
    guide: Guide,
    data: Observations,
    force: bool,
    tick: Callable[[], object],
    first_values: dict[str, Tensor] | None,
) -> Callable[[], Outcome]:
    """Do all that takes time or may fail, without changing `guide`. What is returned applies the result."""
    candidate, part = search(guide, data, tick, first_values)
    if not force and selection.is_worse_than_trained(candidate, part):
        return lambda: Outcome(
            guide, None, ["Refinement lowered the evidence, so the variational fit stands."]
        )
    candidate = finish(candidate, data)
    coefficients = candidate.estimate.coefficients()._replace(in_noise=candidate.noise == noise.NONE)
    bound, auto = noise.covering_coefficient_error(candidate.estimate), autoguide(guide, candidate.estimate)
    first_state.learn_from_all_states(candidate.problem, bound, part)
    notes = _notes(candidate, len(coefficients.mean), data)
    return lambda: Outcome(adopt(guide, bound, auto), coefficients, notes)


def refine(
    guide: Guide,
    data: Observations,
    *,
    force: bool,
    tick: Callable[[], object],
    first_values: dict[str, Tensor] | None = None,
) -> Outcome:
    """Refine `guide.model` in place. Unless `force`d, a result that is clearly worse is dropped.

    If the outcome has no coefficients, model and guide are as they were.
    """
    reason = obstacle(guide.central())
    try:
        if reason is None:
            with poutine.block(), torch.no_grad():
                apply = _prepare(guide, data, force, tick, first_values)
    except KeyboardInterrupt:
        reason = "it was interrupted"
    except (FloatingPointError, NotImplementedError, torch.linalg.LinAlgError) as error:
        reason = str(error).rstrip(".")
    except RuntimeError as error:
        if "dtype" not in str(error) and "scalar type" not in str(error):
            raise
        reason = f"the model cannot run in float64; make its constants module attributes ({error})"
    if reason is None:
        return apply()
    note = f"Not refined, because {reason}. The variational fit stands."
    warnings.warn(note, stacklevel=5)
    return Outcome(guide, None, [note])
