"""The paper's deterministic loss: λ Σ ‖H(z_k) - x_k‖² + Σ ‖z_k - Fⁿ(z_{k-n})‖², over observed entries."""

from __future__ import annotations

from typing import Any

import torch
from torch.nn.functional import pad

from ..model.batch import parents_of
from ..model.contract import is_delta
from ..model.positive import of_states, to_states
from .base import Estimate, Objective, Steps, Terms
from .sites import Sites


class DetermLoss(Objective):
    """Least squares with the weight `obs_weight` (the paper's λ) on the observations; for `MAPGuide`.

    Residuals are in data units, as the formula has them. With `standardize`, each is divided by its
    variable's scale, so that the fit does not depend on units.
    """

    def __init__(self, obs_weight: float = 0.01, *, standardize: bool = False) -> None:
        super().__init__(1)
        if not 0 < obs_weight < float("inf"):
            raise ValueError(f"obs_weight must be positive and finite, not {obs_weight!r}.")
        self.obs_weight, self.standardize = obs_weight, standardize

    def _estimate(self, sites: Sites) -> Estimate:
        emission, transition, entropy = (term.sum(-1) for term in self._steps(sites).means())
        total = (emission + sites.kl_weight * transition + sites.weighed).reshape(-1)
        loss = -sites.total(total)
        return Estimate(loss, loss, Terms(total, emission, transition, entropy, torch.ones_like(total)))

    def _steps(self, sites: Sites) -> Steps:
        if sites.drawn or not is_delta(sites.q):
            raise ValueError("DetermLoss has no entropy term, so it needs a point estimate. Use MAPGuide.")
        prior = of_states(sites.z["fn"])
        bound, batch = prior.bound, prior.batch
        z = sites.z["value"] if prior is sites.z["fn"] else to_states(sites.z["value"], bound.units.positive)
        if bound.values:
            raise ValueError(
                "DetermLoss is no log-density, so it cannot weigh priors. Use MAPGuide with Trace_ELBO."
            )
        signal = bound.observation.observe(bound.to_values(z))
        misfit: Any = torch.where(batch.mask, signal - sites.x["value"].nan_to_num(), 0.0)
        drift = z[..., 1:, :] - bound.forecast(parents_of(z, prior.n_step), prior.span)
        if self.standardize:
            misfit, drift = misfit / getattr(bound.emission, "scale", 1.0), drift / bound.scale
        emission = -self.obs_weight * misfit.square().sum(-1)
        transition = pad(-batch.drop_padding(drift.square().sum(-1)), (1, 0))
        return Steps(torch.ones_like(emission), emission, transition, torch.zeros_like(emission))
