"""Decide what process noise the data call for: none, constant, or dependent on the state."""

from __future__ import annotations

import math

import torch
from torch import Tensor

from ...model.batch import Batch, chunks
from ...model.bound import BoundModel
from ...model.families import describe
from ...model.parameters import FIELD, NOISE_NETWORK, PROCESS_NOISE, Parameters, refinable
from ...model.process_noise import LEAST_NOISE
from .comparison import exceeds_chance, has_positive_mean, winsorised
from .estimate import Candidate, Estimate
from .newton import LONGEST_FALL, ROUGH_TOLERANCE, maximise

NONE = "no process noise"
CONSTANT = "constant process noise"
NETWORK = "state-dependent process noise"
GIVEN = "the process noise as given"

_LEAST_LOG_LEVEL = math.log(2 * LEAST_NOISE)  # what stands for none
_STRONG_EVIDENCE = math.log(20)  # a Bayes factor that leaves the other model less than an interval's tail
_STAGE_PASSES = 2  # for the field to follow
_NETWORK_PASSES = 15  # the weights never settle, but the evidence has by then
_SMALL_MOVE = 0.02  # standard deviations of the states; an error that the readings would show moves them less
_TYPICAL_STATES = 0.95  # the share of the states that sets a noise level; a few extreme ones must not


def log_level(bound: BoundModel) -> Tensor:
    """The logarithm of the standardised process noise."""
    assert bound.noise is not None
    return bound.read(bound.noise, "log_level").detach()


def with_log_level(parameters: Parameters, level: Tensor) -> Parameters:
    """The same entries of the model with another process noise."""
    assert parameters.bound.noise is not None
    return parameters.of(parameters.bound.at({(parameters.bound.noise, "log_level"): level}))


def is_learned(bound: BoundModel) -> bool:
    """Whether the process noise has a level of its own to fit."""
    return bound.noise is not None and bound.noise.log_level.requires_grad


def is_stand_in(candidate: Candidate) -> bool:
    """Whether the process noise stands for none, by the user's word or by the evidence."""
    process = candidate.estimate.bound.noise
    return process is not None and (process.deterministic or candidate.noise == NONE)


def drop_stand_in(candidate: Candidate) -> None:
    """Let the samplers run a model without process noise straight from the start that the user gave it."""
    bound = candidate.estimate.bound
    if bound.noise is not None and candidate.noise == NONE and not bound.starts_anywhere:
        bound.noise.deterministic = True


def _is_all_learned(bound: BoundModel) -> bool:
    """Whether the user has stated no noise for any state."""
    assert bound.noise is not None
    return bound.noise.shared or int(bound.noise.is_noisy().sum()) <= len(bound.noise.free)


def _without_noise(estimate: Estimate) -> Estimate | None:
    """The estimate with the process noise at its least, unless the evidence objects on the way there.

    Nor is it dropped where the data merely cannot tell, since the error bars would then ignore it.
    """
    level, evidence, price = log_level(estimate.bound), estimate.evaluation.evidence, estimate.occam_price()
    parameters, for_levels = estimate.parameters.without(PROCESS_NOISE), estimate.noise_price(PROCESS_NOISE)
    while True:
        level = (level - LONGEST_FALL).clamp(min=_LEAST_LOG_LEVEL).minimum(level)
        estimate = maximise(estimate.at(with_log_level(parameters, level)), _STAGE_PASSES, ROUGH_TOLERANCE)
        parameters = estimate.parameters
        # Without noise the field bends further to follow the data, and must pay for that.
        gains, extra = evidence - estimate.evaluation.evidence, price - estimate.occam_price()
        if exceeds_chance(gains, len(level), extra):
            return None
        if level.max() <= _LEAST_LOG_LEVEL:
            return estimate if extra + for_levels - winsorised(gains).sum() > _STRONG_EVIDENCE else None


def is_too_small(estimate: Estimate) -> bool:
    """The score test: whether the sequences, by and large, call for more process noise than `estimate` has."""
    squares, expected = estimate.evaluation.shocks, estimate.evaluation.slow.resolved
    assert estimate.bound.noise is not None
    if estimate.bound.noise.shared:
        squares, expected = squares.sum(-1, keepdim=True), expected.sum(-1, keepdim=True)
    # As ratios, since under chaos a few sequences would outweigh the rest.
    excess = torch.where(expected > 0, squares / expected - 1, 0.0)
    return any(has_positive_mean(column) for column in excess.T)


def _with_network(estimate: Estimate) -> Estimate | None:
    """The estimate with the variance network trained, if that gains more than its weights would by chance."""
    parameters = refinable(estimate.bound, *estimate.parameters.roles, NOISE_NETWORK)
    if not len(parameters.where(NOISE_NETWORK)):
        return None
    trained = maximise(estimate.at(parameters), _NETWORK_PASSES, ROUGH_TOLERANCE)
    weights = float(trained.decided()[parameters.where(NOISE_NETWORK)].sum())
    # Twice the count: half of the weights only choose what the other half fit, which flatters the gain.
    if not exceeds_chance(trained.evaluation.evidence - estimate.evaluation.evidence, 2 * weights):
        return None
    return trained.at(trained.parameters.without(NOISE_NETWORK))


def choose(estimate: Estimate, *, network: bool) -> tuple[Estimate, str]:
    """The simplest kind of process noise that the evidence allows, fitted, and its name."""
    if not is_learned(estimate.bound):
        return estimate, CONSTANT if len(estimate.parameters.where(PROCESS_NOISE)) else GIVEN
    attempts = [(_without_noise, NONE)] * _is_all_learned(estimate.bound) + [
        (_with_network, NETWORK)
    ] * network
    for attempt, kind in attempts:
        try:
            if (found := attempt(estimate)) is not None:
                return found, kind
        except FloatingPointError:
            continue
    return estimate, CONSTANT


def _precisions(bound: BoundModel, batch: Batch, z: Tensor) -> Tensor:
    """Of each row's readings, up to a factor. A noise that suits large signals would drown small, precise ones."""
    if not bound.observation.proportional:
        return torch.ones_like(z[..., 0])
    std = describe(bound.emit(bound.natural(z), batch.conditions)).std
    return (bound.emission.scale / std).square().mean(-1)


@torch.no_grad()
def covering_coefficient_error(estimate: Estimate) -> BoundModel:
    """The model with its process noise raised to what the coefficients' uncertainty adds to one step.

    Less cannot be told from none, and would make the smoother force an inexact field on long records.
    """
    bound, field = estimate.bound, estimate.parameters.part(FIELD)
    is_free = is_learned(bound) or (bound.noise is not None and bound.noise.deterministic)
    # A sequence's own values take up the error of the population's, which so adds nothing to a step.
    if not is_free or not len(field) or bound.units.still:
        return bound
    (whole, z), level = estimate.at_readings(), log_level(bound)
    rows = next(chunks(whole, len(bound.loc), len(field)))
    batch = whole.select(rows)
    slopes = field.flow_slopes(z[rows, :-1].contiguous(), batch.span(1))[batch.active]
    # An error that a hidden state makes up for, as by another scale, spoils no step.
    still = estimate.evaluation.curvature.motion / estimate.steps / _SMALL_MOVE**2
    factor = estimate.spread_under(still)[estimate.parameters.where(FIELD)]
    variance = (slopes @ factor).square().sum(-1).nan_to_num(0, 0, 0)
    weights = _precisions(bound, batch, z[rows])[:, 1:][batch.active]
    variance = weights @ variance.clamp(max=variance.quantile(_TYPICAL_STATES, 0)) / weights.sum()
    assert bound.noise is not None
    least = (variance.mean() if bound.noise.shared else variance[bound.noise.free]).log() / 2
    return with_log_level(field, level.clamp(min=least)).bound
