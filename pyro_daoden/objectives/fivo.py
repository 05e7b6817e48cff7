"""The filtering bound (Maddison et al., 2017): the log of a particle filter's evidence estimate."""

from __future__ import annotations

import math
from typing import Any, NamedTuple

import torch
from torch import Tensor

from ..compat import SampleHandler
from ..guides.proposal import Proposal
from ..model.distributions import Measurements, Trajectory
from ..model.positive import of_states
from . import smc
from .base import Estimate, Objective, Sites, Terms, effective_size


class _Deferred(SampleHandler):
    """Leaves `z` undrawn: which particles continue depends on the model, which runs after the guide."""

    def on_sample(self, site: Any) -> None:
        proposal = of_states(site["fn"])
        if site["name"] != "z" or isinstance(proposal, Trajectory):  # swapped arguments have their own error
            return
        if not isinstance(proposal, Proposal):
            raise ValueError("FIVO needs a guide that proposes step by step: BiLSTMGuide or LaplaceGuide.")
        site["value"] = proposal.bound.to_values(proposal.bound.loc).expand(proposal.shape())


class Sweep(NamedTuple):
    """A run of the filter: its particles, who continued whom, and the normalised final weights."""

    z: Tensor
    ancestry: smc.Ancestry
    weights: Tensor
    terms: Terms


def sweep(
    prior: Trajectory, proposal: Proposal, values: Tensor, count: int, threshold: float, kl_weight: Any
) -> Sweep:
    """Filter with `count` particles."""
    bound, batch = prior.bound, prior.batch
    white = proposal.white((count,))
    ancestry = smc.ancestry(prior, proposal, white, batch.random(torch.rand, (), 1)[:, 1:, 0], threshold)
    z, log_q = proposal.walk(white, ancestry.parents)
    emission = Measurements(bound.emit(z), batch.mask).time_log_prob(values)
    first = bound.start(batch).log_prob(z[..., 0, :]).unsqueeze(-1).to(z)
    transition = torch.cat([first, prior.later_log_prob(z, ancestry.parents)], -1)
    increments = emission + kl_weight * (transition - log_q)
    if proposal.lookahead is not None and ancestry.resampled.any():
        increments = increments + proposal.lookahead.increments(proposal.bound.standard(z), ancestry.parents)

    # Between two resamplings the filter is importance sampling, so the bound sums one IWAE per stretch.
    stretch = torch.nn.functional.pad(ancestry.resampled.cumsum(-1), (1, 0)).expand_as(increments)
    log_weights = z.new_zeros(count, len(batch), int(stretch.max()) + 1).scatter_add(-1, stretch, increments)
    log_evidence = (log_weights.logsumexp(0) - math.log(count)).sum(-1)
    with torch.no_grad():
        weights = log_weights.softmax(0).gather(-1, stretch)
        means = ((weights * term).sum((0, -1)) for term in (emission, transition, -log_q))
        running = torch.nn.functional.pad(batch.active, (1, 0), value=True)
        ess = (effective_size(weights) * running).sum(-1) / batch.lengths
        terms = Terms(log_evidence, *means, ess)  # type: ignore[call-arg]
    return Sweep(z, ancestry, weights[..., -1], terms)


class FIVO(Objective):
    """Sequential Monte Carlo with the guide as proposal.

    A sequence is resampled, systematically, when its effective sample size falls below `threshold`
    times `num_particles`. A threshold of 0 gives IWAE. Gradients are reparameterised and, as in the
    original, leave out the score of the resampling.
    """

    def __init__(self, num_particles: int = 8, *, threshold: float = 0.5) -> None:
        super().__init__(num_particles)
        if not 0 <= threshold <= 1:
            raise ValueError(f"threshold is a fraction of the particles, from 0 to 1, not {threshold!r}.")
        self.threshold = threshold

    def _particles(self) -> SampleHandler:
        return _Deferred()

    def _estimate(self, sites: Sites) -> Estimate:
        prior, proposal = sites.z["fn"], sites.q["fn"]
        terms = sweep(
            prior, proposal, sites.x["value"], self.num_particles, self.threshold, sites.kl_weight
        ).terms
        loss = -sites.total(terms.bound) - sites.rest
        return Estimate(loss, loss, terms)
