"""The importance-weighted bound (Burda et al., 2016): Σ_sequences log mean_k p(x, z_k) / q(z_k)."""

from __future__ import annotations

import math

import torch
from torch import Tensor

from .base import Estimate, Objective, Steps, Terms, effective_size
from .sites import Sites, log_prob, time_log_prob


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
        log_weights = _log_weights(sites, emission, transition, entropy)
        bound = log_weights.logsumexp(0) - math.log(self.num_particles)
        weights = log_weights.detach().softmax(0)
        means = ((weights * term.detach()).sum(0) for term in (emission, transition, entropy))
        loss = surrogate = -sites.total(bound)
        if self.dreg and torch.is_grad_enabled():
            surrogate = -sites.total(_doubly_reparameterised(sites, log_weights, weights))
        return Estimate(loss, surrogate, Terms(bound, *means, effective_size(weights)))  # type: ignore[call-arg]

    def _steps(self, sites: Sites) -> Steps:
        terms = time_log_prob(sites.x), time_log_prob(sites.z), -time_log_prob(sites.q)
        log_weights = _log_weights(sites, *(term.sum(-1) for term in terms))
        return Steps(log_weights.detach().softmax(0).unsqueeze(-1), *terms)


def _log_weights(sites: Sites, emission: Tensor, transition: Tensor, entropy: Tensor) -> Tensor:
    return emission + sites.kl_weight * (transition + entropy) + sites.weighed


def _doubly_reparameterised(sites: Sites, log_weights: Tensor, weights: Tensor) -> Tensor:
    """Direct gradients of log p count with w, and all that flow through a draw with w²; q's own drop out.

    The guide uses the model's field, so this holds for the model's parameters as well. The identity behind it serves
    one site: the largest, which is `z` or stands for it. Any others keep their plain gradients.
    """
    if not sites.drawn:
        raise ValueError("dreg=True needs a guide with a density, such as BiLSTMGuide.")
    site = max(sites.drawn, key=lambda own: own["value"].numel())
    value, beta = site["value"], site["scale"] / sites.x["scale"]
    leaf = value.detach().requires_grad_()
    (score,) = torch.autograd.grad(site["fn"].log_prob(leaf).sum(), leaf)
    through_the_draw = (score * value).reshape(*weights.shape, -1).sum(-1)
    path = weights * beta + (1 - beta)
    value.register_hook(lambda grad: grad * path.reshape(path.shape + (1,) * (grad.dim() - 2)).to(grad))
    return (weights * (log_weights + beta * (log_prob(site) - through_the_draw))).sum(0)
