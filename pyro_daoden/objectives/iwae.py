"""The importance-weighted bound (Burda et al., 2016): Σ_sequences log mean_k p(x, z_k) / q(z_k)."""

from __future__ import annotations

import math

import torch
from torch import Tensor

from .base import Estimate, Objective, Sites, Terms, effective_size, log_prob


class IWAE(Objective):
    """The importance-weighted bound of each sequence; one particle gives the ELBO.

    With `dreg`, gradients are doubly reparameterised (Tucker et al., 2019): as unbiased, and with a
    signal for the guide that does not fade as particles are added.
    """

    def __init__(self, num_particles: int = 8, *, dreg: bool = False) -> None:
        super().__init__(num_particles)
        self.dreg = dreg

    def _estimate(self, sites: Sites) -> Estimate:
        emission, transition, entropy = log_prob(sites.x), log_prob(sites.z), -log_prob(sites.q)
        log_weights = emission + sites.kl_weight * (transition + entropy)
        bound = log_weights.logsumexp(0) - math.log(self.num_particles)
        weights = log_weights.detach().softmax(0)
        means = ((weights * term.detach()).sum(0) for term in (emission, transition, entropy))
        loss = surrogate = -sites.total(bound) - sites.rest
        if self.dreg and sites.q["value"].requires_grad:
            surrogate = -sites.total(self._doubly(sites, weights, emission, transition)) - sites.rest
        return Estimate(loss, surrogate, Terms(bound, *means, effective_size(weights)))  # type: ignore[call-arg]

    def _doubly(self, sites: Sites, weights: Tensor, emission: Tensor, transition: Tensor) -> Tensor:
        """Direct gradients of log p count with w, and all that flow through z with w²; q's own drop out.

        The guide uses the model's field, so this holds for the model's parameters as well.
        """
        z, beta = sites.q["value"], sites.kl_weight
        if not hasattr(sites.q["fn"], "terms"):
            raise ValueError("dreg=True needs a guide with a density, such as BiLSTMGuide.")
        leaf = z.detach().requires_grad_()
        (score,) = torch.autograd.grad(sites.q["fn"].log_prob(leaf).sum(), leaf)
        path = weights * beta + (1 - beta)
        z.register_hook(lambda grad: grad * path[..., None, None])
        return (weights * (emission + beta * (transition - (score * z).sum((-2, -1))))).sum(0)
