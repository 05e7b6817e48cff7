"""Choose among refined models, and between the chosen one and the variational fit.

Laplace's approximation flatters a strongly nonlinear fit, and it is what refinement has maximised. So it is
corrected by importance sampling from the smoother, which also charges a model for a posterior that the smoother cannot
follow. The correction is measured on short windows, so that the few where the smoother is lost can be left out. The
windows' evidence itself would mislead: each integrates a first state anew, which rewards a field that contracts.
"""

from __future__ import annotations

import math

import numpy as np
import torch
from scipy.special import softmax

from ... import sharing
from ...data import statistics
from ...data.observations import Observations
from ...guides.laplace import proposal_around
from ...model.batch import chunks
from ...model.bound import BoundModel
from ...model.parameters import FIELD, NOISE_NETWORK, refinable
from ...model.record import Record
from ...objectives.evidence import log_weights
from . import noise
from .comparison import chance_gain, clearly_positive, winsorised
from .estimate import Candidate, Estimate
from .free_runs import stays
from .held_out import CLEARLY, Runs, Simulator, Standing, winner, without_stretch
from .newton import ROUGH_TOLERANCE, maximise
from .problem import Problem

_WINDOW = 24  # time steps: a record of a few hundred gives windows enough to leave one out
_PARTICLES = 32  # a wild field sends one draw in some tens astray
_CHECKED_STATES = 15_000  # values; for three states, some hundred windows tell a worse fit from a better one
_REFIT_PASSES = 4  # from the fit of all rows
_APART = 3.0  # standard deviations of their difference, beyond which two estimates are two modes


@torch.no_grad()
def laplace_errors(problem: Problem, bound: BoundModel, data: Observations) -> np.ndarray:
    """By window of a sample of `data`: terms that add up to the sampled evidence minus Laplace's."""
    part = statistics.sample(data, _CHECKED_STATES // len(bound.loc) * data.shape[2])
    # The user's prior describes the true first state, not that of a window.
    pieces = part.windows(_WINDOW) if bound.starts_anywhere else part
    batch = problem.trained.model.prepare(pieces)

    def measure(rows: torch.Tensor) -> torch.Tensor:
        chunk = batch.select(rows)
        systems = problem.systems(bound, chunk)
        _, weights = log_weights(proposal_around(bound, chunk.double(), systems), _PARTICLES)
        return (
            weights.logsumexp(0) - math.log(_PARTICLES) - torch.cat([system.evidence for system in systems])
        )

    errors = sharing.each(measure, chunks(batch, len(bound.loc), _PARTICLES))
    return torch.cat(errors).numpy() * float(data.lengths.sum() / part.lengths.sum())


def _as_adopted(problem: Problem, candidate: Candidate) -> BoundModel:
    return problem.with_own_prior(noise.covering_coefficient_error(candidate.estimate))


def _correction(problem: Problem, candidate: Candidate, data: Observations) -> float:
    """What takes Laplace's value to the sampled evidence. Without process noise, there are no shocks to sample."""
    if problem.bound.noise is not None and problem.bound.noise.deterministic and problem.bound.model.starts:
        return 0.0
    try:
        problem = problem.behind(candidate)
        return winsorised(laplace_errors(problem, _as_adopted(problem, candidate), data)).sum()
    except (FloatingPointError, torch.linalg.LinAlgError):
        return -math.inf


def _is_another_mode(other: Candidate, chosen: Candidate) -> bool:
    """Whether the two have converged far apart in some parameter of the field that has a prior."""
    if not (other.estimate.converged and chosen.estimate.converged):
        return False
    means, variances = [], []
    for estimate in (other.estimate, chosen.estimate):
        places = estimate.parameters.where(FIELD)
        places = places[estimate.parameters.with_prior[places]]
        means.append(estimate.parameters.vector[places])
        variances.append(estimate.root()[places].square().sum(1))
    return bool(((means[0] - means[1]).square() > _APART**2 * (variances[0] + variances[1])).any())


def _prices(estimates: list[Estimate]) -> np.ndarray:
    """What each pays for its complexity, in nats."""
    # Widths and noise levels are maximised over, not integrated out. Each further one gains something by chance.
    fewest = min(own.fitted_scales for own in estimates)
    prices = np.array([own.occam_price() + chance_gain(own.fitted_scales - fewest) for own in estimates])
    # Terms that nearly cancel are costly under independent priors. Yet the likelihood-ratio test may prove them.
    for linear, price in zip(estimates, prices.tolist()):
        if linear.held:
            prices = prices.clip(
                max=price + chance_gain(sum(len(linear.members[own]) for own in linear.held))
            )
    return prices


def _standing(candidate: Candidate, record: Record) -> Standing:
    estimate = candidate.estimate
    batch, z = estimate.at_readings()
    runs = Runs(batch, estimate.bound.natural(z), stochastic=candidate.noise != noise.NONE)

    def fitted_without(stretch: np.ndarray) -> Simulator:
        try:
            rest = estimate.on(without_stretch(record, stretch))
            return runs.under(maximise(rest, _REFIT_PASSES, ROUGH_TOLERANCE).bound)
        except (FloatingPointError, torch.linalg.LinAlgError):
            return runs.under(None)

    return Standing.of(record, fitted_without, len(estimate.parameters))._replace(kept=runs.kept)


def choose(problem: Problem, candidates: list[Candidate], data: Observations) -> Candidate:
    """The one that explains `data` best for its complexity, unless it is unstable and a stable one simulates better."""
    if len(candidates) == 1:
        return candidates[0]
    corrections = np.array([_correction(problem, candidate, data) for candidate in candidates])
    values = np.array([float(candidate.estimate.evaluation.value.sum()) for candidate in candidates])
    claimed = values - _prices([candidate.estimate for candidate in candidates])
    order = np.argsort(-np.nan_to_num(claimed + corrections, nan=-math.inf), kind="stable")
    best, steady = order[0], next((row for row in order if candidates[row].estimate.stable), order[0])
    if steady != best:
        record = Record(data[:])
        standings = [_standing(candidates[row], record) for row in (best, steady)]
        # With hidden states a coefficient means nothing, so the evidence has no claim to a tie.
        best = (best, steady)[winner(standings, 0.0 if problem.bound.units.delayed else CLEARLY)]
    others = [
        claimed[row] for row, other in enumerate(candidates) if _is_another_mode(other, candidates[best])
    ]
    elsewhere = 1 - softmax([claimed[best], *others])[0]
    second_best = claimed.max() - claimed[best] > chance_gain(1)
    return candidates[best]._replace(second_best=bool(second_best), elsewhere=float(elsewhere))


def is_worse_than_trained(problem: Problem, candidate: Candidate, data: Observations) -> bool:
    """Whether the variational model clearly has more evidence, on the `data` that were refined on."""
    problem, estimate = problem.behind(candidate), candidate.estimate
    trained = problem.trained.double()
    try:
        before, errors_before = problem.trained_value(data), laplace_errors(problem, trained, data)
    except (FloatingPointError, torch.linalg.LinAlgError):
        return False
    # Training has wide priors in place of fitted ones, so it fits more of the noise and must pay more.
    extra = estimate.with_widths(dict.fromkeys(estimate.widths, 1.0)).occam_price() - estimate.occam_price()
    if candidate.noise != noise.NETWORK:
        extra += len(refinable(trained, NOISE_NETWORK))
    errors_after = laplace_errors(problem, _as_adopted(problem, candidate), data)
    with np.errstate(invalid="ignore"):  # two overflows tie
        worse = clearly_positive(
            before - estimate.evaluation.value, errors_before - errors_after, price=extra
        )
    return worse and (not estimate.stable or stays(trained, estimate.likelihood.batch, estimate.evaluation.z))
