"""The log-posterior of θ, with the states integrated out, for many θ at once."""

from __future__ import annotations

import math

import torch
from torch import Tensor

from ...marginal import likelihood_for
from ...model.parameters import FIELD, OBS_NOISE, PROCESS_NOISE, Parameters
from ...model.priors import is_positive, prior_of
from ..refinement.estimate import NOISE_INFORMATION, Estimate

_ENTRY_SECONDS = 3e-4  # per call, for the transform and the prior of one entry of θ
_MANY = 4_096  # values, among which the cost of one call is lost
_FURTHEST = 200.0  # of a logarithm from its estimate; more would overflow in a product


class Target:
    """Around an `estimate`, whose θ is the start of `parameters`. The coefficients' priors have its widths.

    The smoother has the estimate's tolerance, unless one is given.
    """

    def __init__(self, estimate: Estimate, parameters: Parameters, tolerance: float | None = None) -> None:
        self.estimate, self.parameters = estimate, parameters
        self.likelihood = likelihood_for(
            parameters,
            estimate.likelihood.batch,
            estimate.evaluation.z,
            given_first=estimate.likelihood.given_first,
            tolerance=tolerance or estimate.likelihood.tolerance,
        )
        if parameters.bound.noise is not None and parameters.bound.noise.deterministic:
            self.likelihood.move_to(parameters.vector)  # refinement's smoother had a little process noise
        # A noise level in the user's own module may have any form, so only its curvature is known.
        loose = torch.zeros_like(estimate.parameters.vector)
        loose[estimate.parameters.where(PROCESS_NOISE, OBS_NOISE)] = NOISE_INFORMATION
        loose[estimate.weak_priors.places] = loose[estimate.parameters.with_prior] = 0.0
        for places, _ in estimate.weak_priors.links:
            loose[places] = 0.0
        self._anchor = estimate.gauge + torch.diag(loose)
        self._reach = torch.full_like(parameters.vector, _FURTHEST)
        for entry, reach in parameters.pieces(self._reach):
            if (
                entry.has_prior
                and not is_positive(prior_of(entry.module, entry.name, given=parameters.bound.values))
            ) or (not entry.has_prior and entry.role == FIELD):
                reach.fill_(math.inf)

    def seconds(self, rows: int) -> float:
        """About how long one call takes."""
        return self.likelihood.seconds(rows) + _ENTRY_SECONDS * len(self.parameters.entries)

    def affordable(self, seconds: float) -> int:
        """How many values take about so long, by the likelihood's own estimate."""
        return int(seconds / self.likelihood.seconds(_MANY) * _MANY)

    def with_halved_steps(self) -> Target:
        """The same with RK4 steps of half the length."""
        bound = self.parameters.bound
        finer = self.parameters.of(bound.with_solver(bound.solver.halved()))
        return Target(self.estimate, finer.moved_to(self.parameters.vector))

    def log_prior(self, vectors: Tensor) -> Tensor:
        """All terms but the likelihood, up to a constant."""
        estimate = self.estimate
        own = vectors[:, : len(estimate.parameters)]
        moves = own - estimate.parameters.vector
        total = self.parameters.log_priors(vectors) - own.square() @ estimate.shrinkage / 2
        total += moves @ estimate.evaluation.restriction - (moves @ self._anchor * moves).sum(1) / 2
        total += estimate.weak_priors.total(own)
        if estimate.reweighting:
            total += estimate.reweighting(own)
        return total.nan_to_num(-math.inf, -math.inf, -math.inf)

    def _tamed(self, vectors: Tensor) -> tuple[Tensor, Tensor]:
        """`vectors` with the estimate in place of those that a prior would refuse, and which those are."""
        centre = self.parameters.vector
        wild = ~((vectors - centre).abs() < self._reach).all(1)
        return torch.where(wild[:, None], centre, vectors), wild

    @torch.no_grad()
    def __call__(self, vectors: Tensor) -> Tensor:
        vectors, wild = self._tamed(vectors)
        return (self.likelihood(vectors) + self.log_prior(vectors)).masked_fill(wild, -math.inf)

    @torch.no_grad()
    def with_slopes(self, vectors: Tensor, nudges: Tensor) -> tuple[Tensor, Tensor]:
        """The values, and about how much each of the small `nudges` changes them."""
        vectors, wild = self._tamed(vectors)
        values, slopes = self.likelihood.with_slopes(vectors, nudges, self.log_prior)
        return values.masked_fill(wild, -math.inf), slopes.nan_to_num(0, 0, 0)
