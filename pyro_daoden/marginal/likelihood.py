"""One pass of the smoother over the data: the marginal likelihood, its gradient and its curvature."""

from __future__ import annotations

from dataclasses import dataclass
from typing import NamedTuple

import torch
from torch import Tensor

from .. import sharing
from ..model.batch import Batch
from ..model.bound import BoundModel
from ..model.parameters import NOISE_NETWORK, OBS_NOISE, PROCESS_NOISE, Parameters
from ..model.pieces import Pieces
from ..smoothing.modes import TOLERANCE, mode
from .curvature import Curvature, curvature, obs_noise_slopes
from .gradient import Gradient

_ADJOINT_TOLERANCE = 10  # times the mode's: the adjoint is a small correction, and can be that much rougher
_LAST_STEP = 0.05  # standard deviations; a step this short is safe to take unchecked


class SlowTerms(NamedTuple):
    """The part of an evaluation that costs the most, and changes little over a short step of θ.

    Attributes:
        resolved: the expectation of `Evaluation.shocks`.
        gradient: of the volume; see `Gradient`.
        restriction: see `MarginalLikelihood`.
        vector: the θ at which all of them were found.
        slack: what the gradient was allowed there; infinite for a guess.
    """

    resolved: Tensor
    gradient: Tensor
    restriction: Tensor
    vector: Tensor
    slack: Tensor
    curvature: Curvature

    def times(self, factor: float) -> SlowTerms:
        """A rough guess at those of `factor` times as much data, except for `resolved`."""
        curvature = Curvature(*(factor * matrix for matrix in self.curvature))
        return SlowTerms(
            self.resolved,
            factor * self.gradient,
            factor * self.restriction,
            self.vector,
            self.slack + torch.inf,
            curvature,
        )


class Evaluation(NamedTuple):
    """The marginal likelihood at one θ.

    Attributes:
        z: the standardised modes, where the next evaluation starts.
        evidence: log p(x | θ) of each sequence.
        value: the same, or its maximum over z_0 if that is how the likelihood treats z_0.
        misfit: each sequence's `Linearised.misfit`.
        shocks: `(sequence, state)`, the sum of the squared white shocks at the mode.
        gradient: of the sum of `value`.
    """

    z: Tensor
    evidence: Tensor
    value: Tensor
    misfit: Tensor
    shocks: Tensor
    gradient: Tensor
    slow: SlowTerms

    @property
    def restriction(self) -> Tensor:
        """See `MarginalLikelihood`."""
        return self.slow.restriction

    @property
    def curvature(self) -> Curvature:
        """Newton's matrix."""
        return self.slow.curvature

    @property
    def finite(self) -> bool:
        """Whether the smoother got through."""
        return all(bool(part.isfinite().all()) for part in (*self[:-1], *self.slow[:3], *self.curvature))


@dataclass(frozen=True)
class MarginalLikelihood:
    """log p(x | θ) of a float64 `batch`.

    Integrating z_0 under a prior that is wider than the attractor rewards contracting fields. With
    `given_first`, z_0 is maximised over instead. That spends degrees of freedom, which biases the noise levels
    low; an evaluation's `restriction` is the gradient that gives them back, as in restricted maximum likelihood.
    """

    batch: Batch
    given_first: bool = False
    tolerance: float = 5 * TOLERANCE

    @torch.no_grad()
    def __call__(
        self,
        parameters: Parameters,
        z: Tensor,
        iterations: int = 20,
        slack: float = 0.0,
        slow: SlowTerms | None = None,
    ) -> Evaluation:
        """At the present value of `parameters`. The smoother starts from `z`, and takes at most `iterations`.

        `slack` lets the gradient's error move the optimum by about so many posterior standard deviations more.
        The `slow` terms of a nearby θ, if given, stand in for this one's.
        """
        bound, matrices = parameters.bound, z.new_zeros(len(Curvature._fields), *[len(parameters)] * 2)
        by_obs_noise = None if slow else obs_noise_slopes(parameters)

        def evaluate(batch: Batch, z: Tensor) -> tuple[Tensor, ...]:
            system = mode(bound, batch, z, iterations, self.tolerance)
            close = system.delta.abs().amax((1, 2), keepdim=True) < _LAST_STEP
            found, shocks = system.z + system.delta * close, system.shocks.sum(1)
            gradient = Gradient(system, parameters)
            value = system.log_likelihood(self.given_first)
            terms = found, system.evidence, value, system.misfit, shocks, gradient.of_joint()
            if by_obs_noise is None:
                return terms
            matrices.add_(torch.stack(curvature(system, parameters, by_obs_noise)))
            resolved = system.noise.diagonal_of_product(system.moments().information).sum(1)
            return *terms, resolved, *self._slow_gradients(gradient, slack)

        pieces = Pieces(self.batch, z.shape[-1], len(parameters))
        columns = list(zip(*pieces.each(evaluate, z)))
        modes = pieces.paths(columns[0], z)
        evidence, value, misfit, shocks = map(pieces.joined, columns[1:5])
        if slow is None:
            volume, restriction = (sum(others, first) for first, *others in columns[7:])
            resolved, whole = pieces.joined(columns[6]), Curvature(*sharing.total(matrices))
            slow = SlowTerms(resolved, volume, restriction, parameters.vector, z.new_tensor(slack), whole)
        return Evaluation(modes, evidence, value, misfit, shocks, sum(columns[5], slow.gradient), slow)

    @torch.no_grad()
    def value(self, bound: BoundModel, z: Tensor, iterations: int = 20) -> Tensor:
        """An evaluation's `value` alone."""

        def evaluate(batch: Batch, z: Tensor) -> Tensor:
            return mode(bound, batch, z, iterations, self.tolerance).log_likelihood(self.given_first)

        pieces = Pieces(self.batch, z.shape[-1])
        return pieces.joined(pieces.each(evaluate, z))

    def _slow_gradients(self, gradient: Gradient, slack: float) -> tuple[Tensor, Tensor]:
        """That of the volume, and the restriction."""
        noise = gradient.parameters.where(PROCESS_NOISE, OBS_NOISE, NOISE_NETWORK)
        restriction = torch.zeros_like(gradient.parameters.vector)
        if self.given_first and len(noise):
            restriction[noise] = gradient.of_first_volume()[noise]
        return gradient.of_volume(self.given_first, _ADJOINT_TOLERANCE * self.tolerance + slack), restriction
