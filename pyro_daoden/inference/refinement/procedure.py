"""Refinement from end to end: search on some of the data, choose, finish on all, and check the result."""

from __future__ import annotations

import warnings
from collections.abc import Callable
from typing import NamedTuple

import numpy as np
import torch
from pyro import poutine
from torch import Tensor

from ...data import statistics
from ...data.observations import Observations
from ...guides.base import Guide
from ...guides.bilstm import MAPGuide
from ...guides.laplace import LaplaceGuide, amortised, smoother_for
from ...model.bound import BoundModel
from ...model.emission import Emission
from ...model.parameters import CoefficientPosterior
from ...model.transition import LEAST_NOISE
from .. import plan
from . import noise, selection
from .adoption import adopt
from .comparison import clearly_positive
from .estimate import Estimate
from .newton import maximise
from .problem import FINAL_WORK, SEARCH_WORK, Problem, affordable, obstacle
from .starts import Candidate, from_scratch, from_trained

_FINAL_PASSES = 20
_CHECKED_STEPS = 5_000  # some hundred windows tell a worse fit from a better one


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


def _candidates(problem: Problem, data: Observations, first_values: dict[str, Tensor]) -> list[Candidate]:
    """What each start leads to. One that fails is passed over, unless all do."""
    part = affordable(data, problem.bound, SEARCH_WORK)
    starts = [from_trained(problem, part), from_scratch(problem, part, first_values)][
        : 1 + plan.is_short(data)
    ]
    found: list[Candidate] = []
    for start in starts:
        try:
            found.extend(start)
        except (FloatingPointError, torch.linalg.LinAlgError):
            if start is starts[-1] and not found:
                raise
    return found


@torch.no_grad()
def search(
    guide: Guide,
    data: Observations,
    tick: Callable[[], object] = lambda: None,
    first_values: dict[str, Tensor] | None = None,
) -> Candidate:
    """The best θ for a float64 copy of `guide.model`. `first_values` are its entries before training, by path."""
    problem = Problem.of(guide, tick)
    process = problem.bound.noise
    if process is not None and process.hidden_size and "network" in dict(process.named_parameters()):
        process.network.copy_(process.constant_network())  # the network must earn its place anew
    if isinstance(amortised(guide), MAPGuide):
        _free_noise(problem.bound)
    problem, estimate, kind = selection.choose(_candidates(problem, data, first_values or {}), data)
    most = affordable(data, problem.bound, FINAL_WORK)
    if most.lengths.sum() > estimate.likelihood.batch.lengths.sum():
        estimate = problem.begin(estimate.parameters, most, estimate)
    return Candidate(problem, maximise(estimate, _FINAL_PASSES), kind)


def _is_worse(refined: LaplaceGuide, estimate: Estimate, variational: Guide, data: Observations) -> bool:
    """Whether the variational model clearly wins by Akaike's criterion, with the same smoother for both."""
    part = statistics.sample(affordable(data, refined.central(), SEARCH_WORK), _CHECKED_STEPS * data.shape[2])
    try:
        before = selection.window_evidence(smoother_for(variational), variational.central(), part)
    except (FloatingPointError, torch.linalg.LinAlgError):
        return False
    after = selection.window_evidence(refined, refined.central(), part)
    if DEBUG:
        print("check", before.sum(), after.sum(), len(after), (before > after).mean())
    # Training has no fitted priors, so it lets the data decide more coefficients, and fits more of their noise.
    extra = estimate.with_widths(dict.fromkeys(estimate.widths, 1.0)).spent() - estimate.spent()
    price = extra * float(part.lengths.sum() / data.lengths.sum()) / len(after)
    return clearly_positive(
        np.subtract(before, after, out=np.zeros(len(after)), where=before != after) - price
    )


def _notes(candidate: Candidate, count: int, data: Observations) -> list[str]:
    estimate, used = candidate.estimate, int(candidate.estimate.likelihood.batch.lengths.sum())
    notes = [f"Refined {count} coefficients, with {candidate.noise}."]
    if estimate.held:
        notes.append("The data do not support nonlinear terms, so a narrow prior holds them at zero.")
    if used < data.lengths.sum():
        notes.append(f"To bound its cost, refinement used {used:,} of the time steps.")
    if not estimate.converged:
        notes.append("Refinement stopped before it had converged; the error bars are widened for that.")
    return notes


def _refine(
    guide: Guide,
    data: Observations,
    force: bool,
    tick: Callable[[], object],
    first_values: dict[str, Tensor] | None,
) -> Outcome:
    candidate = search(guide, data, tick, first_values)
    coefficients = candidate.estimate.coefficients()._replace(in_noise=candidate.noise == noise.NONE)
    bound = noise.covering_coefficient_error(candidate.estimate)
    if not force and _is_worse(
        adopt(guide.copy(), candidate.estimate, bound), candidate.estimate, guide, data
    ):
        return Outcome(guide, None, ["Refinement lowered the evidence, so the variational fit stands."])
    notes = _notes(candidate, len(coefficients.mean), data)
    return Outcome(adopt(guide, candidate.estimate, bound), coefficients, notes)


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
                return _refine(guide, data, force, tick, first_values)
    except KeyboardInterrupt:
        reason = "it was interrupted"
    except (FloatingPointError, NotImplementedError, torch.linalg.LinAlgError) as error:
        reason = str(error).rstrip(".")
    except RuntimeError as error:
        if "dtype" not in str(error) and "scalar type" not in str(error):
            raise
        reason = f"the model cannot run in float64; make its constants module attributes ({error})"
    note = f"Not refined, because {reason}. The variational fit stands."
    warnings.warn(note, stacklevel=5)
    return Outcome(guide, None, [note])


from .newton import DEBUG
