"""One pass of the smoother over the data: the marginal likelihood, its gradient and its curvature."""

from __future__ import annotations

from dataclasses import dataclass
from typing import NamedTuple

import torch
from torch import Tensor

from ... import sharing
from ...model.batch import Batch, chunks
from ...model.bound import BoundModel
from ...model.parameters import NOISE_NETWORK, OBS_NOISE, PROCESS_NOISE, Parameters
from ...smoothing.linear import Linearised
from ...smoothing.modes import TOLERANCE, mode
from .curvature import Curvature, curvature, obs_noise_slopes
from .gradient import Gradient

_ADJOINT_TOLERANCE = 10  # times the mode's: the adjoint is a small correction, and can be that much rougher
_LAST_STEP = 0.05  # standard deviations; a step this short is safe to take unchecked


class Evaluation(NamedTuple):
    """The marginal likelihood at one θ.

    Attributes:
        z: the standardised modes, where the next evaluation starts.
        evidence: log p(x | θ) of each sequence.
        value: the same, or its maximum over z_0 if that is how the likelihood treats z_0.
        misfit: each sequence's `Linearised.misfit`.
        shocks: its `Linearised.shocks`.
        gradient: of the sum of `value`.
        restriction: see `MarginalLikelihood`.
    """

    z: Tensor
    evidence: Tensor
    value: Tensor
    misfit: Tensor
    shocks: Tensor
    gradient: Tensor
    restriction: Tensor
    curvature: Curvature

    @property
    def finite(self) -> bool:
        """Whether the smoother got through."""
        return all(bool(part.isfinite().all()) for part in (*self[:-1], *self.curvature))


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
        self, parameters: Parameters, z: Tensor, iterations: int = 20, slack: float = 0.0
    ) -> Evaluation:
        """At the present value of `parameters`. The smoother starts from `z`, and takes at most `iterations`.

        `slack` lets the gradient's error move the optimum by about so many posterior standard deviations more.
        """
        bound, by_obs_noise = parameters.bound, obs_noise_slopes(parameters)

        def evaluate(rows: Tensor) -> tuple[tuple[Tensor, ...], ...]:
            system = mode(bound, self.batch.select(rows), z[rows], iterations, self.tolerance)
            close = system.delta.abs().amax((1, 2), keepdim=True) < _LAST_STEP
            found = system.z + system.delta * close
            each = found, system.evidence, self._value(system), system.misfit, system.shocks
            return each, (
                *self._gradients(system, parameters, slack),
                *curvature(system, parameters, by_obs_noise),
            )

        per_sequence, sums = zip(*sharing.each(evaluate, chunks(self.batch, z.shape[-1], len(parameters))))
        gradient, restriction, *matrices = map(sum, zip(*sums))
        return Evaluation._make(
            [*map(torch.cat, zip(*per_sequence)), gradient, restriction, Curvature(*matrices)]
        )

    @torch.no_grad()
    def value(self, bound: BoundModel, z: Tensor, iterations: int = 20) -> Tensor:
        """An evaluation's `value` alone."""

        def evaluate(rows: Tensor) -> Tensor:
            return self._value(mode(bound, self.batch.select(rows), z[rows], iterations, self.tolerance))

        return torch.cat(sharing.each(evaluate, chunks(self.batch, z.shape[-1])))

    def _value(self, system: Linearised) -> Tensor:
        return system.evidence + (system.log_det[:, 0] / 2 if self.given_first else 0.0)

    def _gradients(self, system: Linearised, parameters: Parameters, slack: float) -> tuple[Tensor, Tensor]:
        gradient, restriction = Gradient(system, parameters), torch.zeros_like(parameters.vector)
        noise = parameters.where(PROCESS_NOISE, OBS_NOISE, NOISE_NETWORK)
        if self.given_first and len(noise):
            restriction[noise] = gradient.of_first_volume()[noise]
        return gradient.total(self.given_first, _ADJOINT_TOLERANCE * self.tolerance + slack), restriction
