"""Refinement from end to end: search on some of the data, choose, finish on all, and check the result."""

from __future__ import annotations

import warnings
from collections.abc import Callable, Iterable, Sequence
from contextlib import suppress
from dataclasses import replace
from itertools import chain
from typing import NamedTuple

import torch
from pyro import poutine

from ...callers import user_level
from ...data.observations import Observations
from ...guides.base import Guide
from ...guides.bilstm import MAPGuide
from ...guides.laplace import trained_part
from ...model.bound import BoundModel, is_dtype_mismatch
from ...model.ode.field import ODE
from ...model.parameters import CoefficientPosterior
from ...model.process_noise import LEAST_NOISE
from .. import plan
from ..choices import Choices, correlation_notes
from ..posterior import procedure as posterior
from . import first_state, noise, particles, pilot, review, sandwich, selection, step_control
from .adoption import adopt, autoguide, with_other_priors
from .coupling import with_true_coupling
from .diffusion import as_diffusion, diffuses
from .estimate import Candidate, Estimate
from .floors import without_floors
from .newton import ROUGH_TOLERANCE, TOLERANCE
from .problem import FINAL_WORK, SEARCH_WORK, Problem, affordable, informative_part, obstacle
from .run import Run
from .starts import (
    from_scratch,
    from_search,
    from_trained,
    is_underdetermined,
    leaves_only_noise,
    may_be_linear,
    suffices,
)

_NOTABLE_SHARE = 0.05  # of the posterior; more than this lies beyond any 90 % interval's own tail
_SEARCHES = (
    3  # the most: one to find what is wrong with the first choices, one without that, and one to spare
)
_FINAL_PASSES = 20  # from the search's result, a handful do


class Outcome(NamedTuple):
    """The guide to use from now on, the coefficients' posterior if refined, and what happened.

    A refined model goes with the `choices`.
    """

    guide: Guide
    coefficients: CoefficientPosterior | None
    notes: list[str]
    interrupted: bool = False
    choices: Choices | None = None


def _free_noise(bound: BoundModel) -> None:
    """Lift the guards that a point estimate needs against collapsing noise, and the evidence does not."""
    if bound.noise is not None and noise.is_learned(bound):
        level = bound.noise.level() / bound.noise.scale
        bound.noise.log_level.copy_(level.log()[bound.noise.free])
        bound.noise.floor.clamp_(max=LEAST_NOISE)
    if bound.reading_noise is not None:
        bound.reading_noise.let_learn(True)


def problem_for(guide: Guide, run: Run) -> Problem:
    """A float64 copy of `guide.model`, as refinement starts from it."""
    problem = Problem.of(guide, run.tick)
    problem = replace(problem, trained=problem.trained.stepwise(), bound=problem.bound.stepwise())
    if isinstance(trained_part(guide), MAPGuide):
        _free_noise(problem.bound)
    process = problem.bound.noise
    if process is None or not process.hidden_size or "network" not in dict(process.named_parameters()):
        return problem
    # The variance network must earn its place anew.
    return replace(problem, bound=problem.bound.at({(process, "network"): process.constant_network()}))


def _from_other_starts(problem: Problem, data: Observations, run: Run, short: bool) -> list[Candidate]:
    """From the trained model, and from the modes of the search."""
    found: list[Candidate] = []
    try:
        name = "search: trained"
        found.append(run.stage(name, problem, data, lambda: from_trained(problem, data, run, name)))
    except (FloatingPointError, torch.linalg.LinAlgError):
        if not (short or problem.bound.model.starts):
            raise
    return found + from_search(problem, data, found)


def _are_in_doubt(problem: Problem, found: list[Candidate], short: bool) -> bool:
    """Whether the untrained model may lead to something better."""
    if not found or may_be_linear(found[0].estimate) or not found[0].estimate.stable:
        return True
    searched = bool(problem.bound.model.starts) and any(candidate.estimate.converged for candidate in found)
    return short and not searched and not leaves_only_noise(found[0])


def _candidates(problem: Problem, data: Observations, run: Run, short: bool) -> list[Candidate]:
    """What each start leads to. One that fails is passed over, unless all do."""
    untrained: Iterable[Candidate] = ()
    if is_underdetermined(problem, data):
        with suppress(FloatingPointError, torch.linalg.LinAlgError):
            by_degree = from_scratch(problem, data, run.first_values)
            if suffices(linear := next(by_degree)):
                return [linear]
            untrained = chain([linear], by_degree)
    found = _from_other_starts(problem, data, run, short)
    try:
        if not untrained and _are_in_doubt(problem, found, short):
            untrained = from_scratch(problem, data, run.first_values)
        found.extend(untrained)
    except (FloatingPointError, torch.linalg.LinAlgError):
        if not found:
            raise
    return found


def _finish(problem: Problem, candidate: Candidate, data: Observations, run: Run) -> Candidate:
    def begin() -> Estimate:
        estimate = candidate.estimate
        more = data.lengths.sum() > estimate.likelihood.batch.lengths.sum()
        return problem.behind(candidate).begin(estimate.parameters, data, estimate) if more else estimate

    tolerance = ROUGH_TOLERANCE if diffuses(problem, candidate) else TOLERANCE
    return candidate._replace(estimate=run.descent("finish", problem, data, begin, _FINAL_PASSES, tolerance))


@torch.no_grad()
def best(problem: Problem, data: Observations, run: Run, *, force: bool) -> Candidate | None:
    """Search on some of `data`, and converge on as much as is affordable. None if that is worse than no refinement."""
    most, part = (affordable(data, problem.bound, work) for work in (FINAL_WORK, SEARCH_WORK))
    if (found := pilot.attempt(problem, most, run)) is not None and found.estimate.stable:
        return found

    def search() -> Candidate | None:
        chosen = selection.choose(problem, _candidates(problem, part, run, plan.is_short(data)), part)
        # Equations are not trained beyond the search's mode, so there is no other fit to fall back on.
        sure = chosen.estimate.converged or isinstance(problem.bound.field, ODE)
        safe = force or (bool(problem.bound.model.starts) and sure)
        return chosen if safe or not selection.is_worse_than_trained(problem, chosen, part) else None

    found = run.stage("search", problem, part, search)
    return found and _finish(problem, found, most, run)


def _reviewed(problem: Problem, data: Observations, run: Run, force: bool) -> tuple[Candidate | None, Run]:
    """The `best`, with the run whose choices it bears out.

    Under wrong ones, the search may have chosen its terms or its noise to make up for them. So it begins anew.
    """
    found = best(problem, run.choices.applied(data), run, force=force)
    most = affordable(data, problem.bound, FINAL_WORK)
    for number in range(2, _SEARCHES + 1):
        if found is None or (choices := review.of_data(run.choices, found, most)) is run.choices:
            break
        run = replace(run, choices=choices, prefix=f"search {number}, ")
        found = best(problem, choices.applied(data), run, force=True)
    return found, run


def _notes(candidate: Candidate, data: Observations) -> list[str]:
    estimate, notes = candidate.estimate, []
    if estimate.held:
        notes.append("The data do not support nonlinear terms, so a narrow prior holds them at zero.")
    notes += correlation_notes(estimate.bound)
    if estimate.bound.observation.proportional:
        notes.append("The readings' noise grows with the signal; obs_share in parameters() is that part.")
    if estimate.reweighting:
        notes.append(
            "The states' posterior is far from Gaussian, so a particle filter has corrected the estimate."
        )
    if candidate.second_best:
        notes.append(
            "Another fit seemed to explain the data better, but the smoother could not follow it, "
            "or its free runs left the data. So this one may be too simple: try more substeps, or discover."
        )
        warnings.warn(notes[-1], stacklevel=user_level())
    if estimate.steps < data.lengths.sum():
        notes.append(f"To bound its cost, refinement used {estimate.steps:,} of the time steps.")
    if not estimate.converged:
        notes.append("Refinement stopped before it had converged; the error bars are widened for that.")
    if candidate.elsewhere > _NOTABLE_SHARE:
        notes.append(
            f"Quite different parameters fit about as well, and hold some {candidate.elsewhere:.0%} of the posterior. "
            "The error bars describe one mode alone. Narrow the priors, or measure another state."
        )
        warnings.warn(notes[-1], stacklevel=user_level())
    return notes


def conclusion(
    guide: Guide, candidate: Candidate, run: Run, notes: Sequence[str] = ()
) -> Callable[[], Outcome]:
    """Find the posterior around `candidate`. What is returned gives it to `guide.model`."""
    estimate = candidate.estimate
    with suppress(FloatingPointError):  # the check by importance sampling then has the last word
        estimate = with_true_coupling(estimate)
    if run.posterior is None:
        estimate = sandwich.widened(estimate)
    parameters, others = with_other_priors(guide, estimate)
    joint, verdict = posterior.joint(estimate, parameters, others, run.posterior, run.progress)
    bound, auto = noise.covering_coefficient_error(estimate), autoguide(guide.model, parameters, joint)
    coefficients = estimate.coefficients()._replace(
        in_noise=noise.is_stand_in(candidate) and not bound.units.still,
        joint=joint._replace(point=parameters.of(bound).vector),
    )
    verdict += [sandwich.NOTE] * (estimate.further_error is not None)
    summary = " ".join([f"Refined {len(coefficients.mean)} coefficients, with {candidate.noise}.", *verdict])
    return lambda: Outcome(adopt(guide, bound, auto), coefficients, [summary, *notes], choices=run.choices)


def _prepare(guide: Guide, data: Observations, run: Run, force: bool) -> Callable[[], Outcome]:
    """Do all that takes time or may fail, without changing `guide`. What is returned applies the result."""
    problem, data = problem_for(guide, run), informative_part(guide, data)
    candidate, run = _reviewed(problem, data, run, force)
    if candidate is None:
        return lambda: Outcome(
            guide, None, ["Refinement lowered the evidence, so the variational fit stands."]
        )
    first = None if problem.bound.field is None else problem.bound.solver
    estimate, sufficient = step_control.shortened(candidate.estimate)
    candidate, remarks = without_floors(candidate._replace(estimate=estimate), problem.trained.loc.dtype)
    remarks += step_control.notes_on_steps(candidate.estimate, first, sufficient)
    candidate = review.with_correlations(run.choices, as_diffusion(problem, candidate, run))
    with suppress(FloatingPointError, torch.linalg.LinAlgError):
        candidate = particles.reweighted(candidate)
    noise.drop_stand_in(candidate)
    apply = conclusion(guide, candidate, run, _notes(candidate, data) + remarks)
    covering = noise.covering_coefficient_error(candidate.estimate)
    first_state.learn_from_all_states(problem.bound.initial, covering, candidate.estimate)
    return apply


def refine(guide: Guide, data: Observations, run: Run, *, force: bool) -> Outcome:
    """Refine `guide.model` in place. Unless `force`d, a result that is clearly worse is dropped.

    If the outcome has no coefficients, model and guide are as they were.
    """
    reason, interrupted = obstacle(guide.central()), False
    try:
        if reason is None:
            with poutine.block(), torch.no_grad():
                apply = _prepare(guide, data, run, force)
    except KeyboardInterrupt:
        reason, interrupted = "it was interrupted", True
    except (FloatingPointError, NotImplementedError, torch.linalg.LinAlgError) as error:
        reason = str(error).rstrip(".")
    except RuntimeError as error:
        if not is_dtype_mismatch(error):
            raise
        reason = f"the model cannot run in float64; make its constants module attributes ({error})"
    if reason is None:
        return apply()
    note = f"Not refined, because {reason}. The variational fit stands."
    warnings.warn(note, stacklevel=user_level())
    return Outcome(guide, None, [note], interrupted)
