"""The model linearised about a trajectory, and the Gaussian posterior that follows.

States are standardised and everything is float64. `kalman` explains the notation.
"""

from __future__ import annotations

import math
from functools import cached_property

import torch
from torch import Tensor

from ..model.batch import Batch
from ..model.bound import BoundModel
from ..model.families import describe
from ..model.given_start import ByState, GivenStart
from ..model.mixture import Mixture
from ..model.ode.observed import reads_parameters
from ..model.parameters import Parameters
from ..model.readings import Readings, white_noise
from . import kalman

_WILD = 30.0  # standard deviations in one step, beyond which the flow has exploded; also its price in nats
_CUT_NOISE = 3.0  # standard deviations: across an exploded step, any plausible state may follow
_LEAST_NOISE = 1e-9  # the sweeps divide by it
_LEAST_INFORMATION = 1e-4  # of a first state whose prior has no variance


def first_log_prob(bound: BoundModel, batch: Batch, first: Tensor) -> Tensor:
    """log p(z_0) of each sequence."""
    return bound.start(batch).log_prob(bound.natural(first))


def _mixture_terms(bound: BoundModel, start: Mixture, first: Tensor) -> tuple[Tensor, Tensor, Tensor]:
    log_prob, score, information = start.local_terms(bound.natural(first))
    return log_prob, score * bound.scale, information * (bound.scale * bound.scale[:, None])


def _gap_information(bound: BoundModel, start: GivenStart, first: Tensor) -> tuple[Tensor, Tensor]:
    """The information about each first state's gap to its centre, and the gaps' Jacobian by the states."""
    value = bound.natural(first)
    information = (start.information(value) * bound.scale.square()).clamp(min=_LEAST_INFORMATION)
    return torch.diag_embed(information), start.gap_slopes(value)


def first_information(bound: BoundModel, batch: Batch, first: Tensor) -> Tensor:
    """The prior's information about z_0. A mixture's components count by their shares in that state."""
    start = bound.start(batch)
    if isinstance(start, Mixture):
        return _mixture_terms(bound, start, first)[2]
    if isinstance(start, GivenStart):
        information, slopes = _gap_information(bound, start, first)
        return information if start.follow is None else slopes.mT @ information @ slopes
    if hasattr(start, "precision_matrix"):
        return start.precision_matrix * bound.scale * bound.scale[:, None]
    return torch.diag((bound.scale.square() / start.variance).nan_to_num(0).clamp(min=_LEAST_INFORMATION))


def first_terms(bound: BoundModel, batch: Batch, first: Tensor) -> tuple[Tensor, Tensor, Tensor]:
    """`first_log_prob`, its gradient, and `first_information`."""
    if isinstance(start := bound.start(), Mixture):
        return _mixture_terms(bound, start, first)
    with torch.enable_grad():
        leaf = first.clone().requires_grad_()
        log_prob = first_log_prob(bound, batch, leaf)
        (score,) = torch.autograd.grad(log_prob.sum(), leaf, materialize_grads=True)
    return log_prob.detach(), score, first_information(bound, batch, first)


def times(matrix: Tensor, vector: Tensor) -> Tensor:
    """A matrix-vector product over the last dimensions."""
    return (matrix * vector.unsqueeze(-2)).sum(-1)


class Linearised:
    """One Gauss–Newton step from `z`. The process noise is raised to `least_noise` where it is below that.

    Attributes:
        delta: the step.
        multiplier: each step's process noise at the optimum, divided by its variance.
        broken: the steps over which the flow explodes, and which were left out.
    """

    @torch.no_grad()
    def __init__(self, bound: BoundModel, batch: Batch, z: Tensor, least_noise: float = 0.0) -> None:
        self.bound, self.batch, self.z = bound, batch, z
        self._covariances: dict[bool, tuple[Tensor, Tensor]] = {}
        self._linearise_flow(max(least_noise, _LEAST_NOISE))
        self.readings = Readings(bound, batch, z)
        information, score = self.readings.information(), self.readings.score()
        self._first_log_prob, self._first_score, self.first_information = first_terms(bound, batch, z[:, 0])
        information[:, 0] += self.first_information
        score[:, 0] += self._first_score
        self.factors, self.log_det = kalman.factor(self.jacobian, self.q, batch.lengths, information)
        delta, multiplier = self.solve((self.forecast - z[:, 1:]).unsqueeze(-1), score.unsqueeze(-1))
        self.delta, self.multiplier = delta[..., 0], multiplier[..., 0]

    def _linearise_flow(self, least_noise: float) -> None:
        span, before = self.batch.span(1), self.z[:, :-1].contiguous()
        if self.batch.steps == 1:
            self.forecast, self.jacobian, self.q = before, torch.diag_embed(before), before
            self.broken = self.batch.active
            return
        self.forecast, self.jacobian = self.bound.jacobians(before, span)
        noise = self.bound.standard_noise(before, self.forecast, span)
        self.q = noise.clamp(min=least_noise).expand_as(before).contiguous()
        # Where the flow explodes, a tangent means nothing. Cutting the chain there lets the data pull z back.
        far = torch.minimum(*((self.forecast - end).abs().amax(-1) for end in (before, self.z[:, 1:])))
        entries = self.jacobian.flatten(2)
        steep = entries.amax(-1).maximum(-entries.amin(-1))  # `abs` would copy the largest array there is
        self.broken = ~((far < _WILD) & (steep < _WILD**2))
        if self.broken.any():
            self.forecast[self.broken], self.jacobian[self.broken], self.q[self.broken] = 0.0, 0.0, _CUT_NOISE

    def slopes(self, parameters: Parameters) -> Tensor:
        """∂F/∂θ of each step, for the field's `parameters`."""
        slopes = parameters.flow_slopes(self.z[:, :-1].contiguous(), self.batch.span(1))
        slopes[self.broken] = 0.0
        return slopes

    def direct_slopes(self, parameters: Parameters) -> tuple[Tensor, Tensor] | None:
        """Where first states or channels are formulas in the field's `parameters`: what those do besides the flow.

        That is the change of the score `(sequence, time, state, parameter)`, and the information that they would
        have if the states were known.
        """
        if not (len(parameters) and reads_parameters(self.bound.model)):
            return None
        z = self.bound.natural(self.z)
        weights = torch.where(self.batch.mask, -1 / describe(self.bound.emit(z)).std, 0.0)
        readings = parameters.slopes(lambda bound: weights * describe(bound.emit(z)).centre)
        score = self.readings.channel_scores(torch.ones_like(readings[..., 0])) @ readings
        information = readings.flatten(0, 2).T @ readings.flatten(0, 2)
        if isinstance(self.bound.initial, ByState):
            centre = parameters.slopes(
                lambda bound: bound.standard(bound.start(self.batch).centre_at(z[:, 0]))
            )
            centre = centre.expand(len(self.batch), -1, -1)
            of_gaps, slopes = _gap_information(self.bound, self.bound.start(self.batch), self.z[:, 0])
            score[:, 0] += slopes.mT @ of_gaps @ centre
            information += (centre.mT @ of_gaps @ centre).sum(0)
        return score, information

    def solve(self, offset: Tensor | None = None, score: Tensor | None = None) -> tuple[Tensor, Tensor]:
        """The response of the trajectory and of the multipliers to each column of offsets and scores."""
        columns = next(each.shape[-1] for each in (offset, score) if each is not None)
        offset = self.q.new_zeros((*self.q.shape, columns)) if offset is None else offset
        score = self.z.new_zeros((*self.z.shape, columns)) if score is None else score
        return kalman.solve(self.factors, offset, score)

    def deviations(self, count: int, offset: Tensor | None = None, pull: Tensor | None = None) -> Tensor:
        """`(draw, sequence, time, state)` around the optimum, by solving for perturbed terms of the cost.

        `offset` `(sequence, time - 1, state, draw)` adds to the dynamics and `pull` to the score, as other
        coefficients would.
        """
        score = self.readings.random_scores(count)
        score = score if pull is None else score + pull
        score[:, 0] += torch.linalg.cholesky(self.first_information) @ white_noise(self.z[:, 0], count)
        shocks = self.q.unsqueeze(-1) * white_noise(self.q, count)
        return self.solve(shocks if offset is None else shocks + offset, score)[0].permute(3, 0, 1, 2)

    def covariances(self, given_first: bool = False) -> tuple[Tensor, Tensor]:
        """The covariance at each time, and how far the data resolve each shock; optionally given z_0."""
        if given_first not in self._covariances:
            first = self.factors.inverse[:, 0]
            self._covariances[given_first] = kalman.covariances(self.factors, first * (not given_first))
        return self._covariances[given_first]

    @property
    @torch.no_grad()
    def misfit(self) -> Tensor:
        """By how many standard deviations each sequence's squared residuals exceed their expectation."""
        readings, shocks = self.readings.residual(), self.q * self.multiplier
        squares = readings.square().sum((1, 2)) + shocks.square().sum((1, 2))
        count = self.batch.mask.sum((1, 2)).clamp(min=1)
        return (squares - count) / (2 * count).sqrt()

    @cached_property
    @torch.no_grad()
    def evidence(self) -> Tensor:
        """The Laplace approximation of each sequence's log p(x)."""
        scale, move = self.bound.scale, self.delta[:, 0]
        readings = Readings(self.bound, self.batch, self.z + self.delta).log_density()
        # To second order, since the step may leave the prior's support.
        first = self._first_log_prob + (
            move * (self._first_score - times(self.first_information, move) / 2)
        ).sum(-1)
        shocks = -(self.q * self.multiplier).square().sum((1, 2)) / 2 - _WILD * self.broken.sum(-1)
        volume = scale.log().sum() + len(scale) / 2 * math.log(2 * math.pi) - self.log_det.sum(-1) / 2
        return (readings + first + shocks + volume).nan_to_num(-math.inf, neginf=-math.inf)
