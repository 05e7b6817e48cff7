"""The filtering bound (Maddison et al., 2017): the log of a particle filter's evidence estimate."""

from __future__ import annotations

import math
from typing import Any, NamedTuple

import torch
from pyro import poutine
from torch import Tensor
from torch.nn.functional import pad

from ..compat import SampleHandler
from ..guides.proposal import Proposal
from ..model.distributions import Measurements, Trajectory
from ..model.positive import of_states
from ..state_space import StateSpaceModel
from . import smc
from .base import Estimate, Objective, Steps, Terms, effective_size, run_model
from .sites import Particles, Sites, samples


class Filtered(NamedTuple):
    """A run of the particle filter: the particles `z` at each time, their `log_q`, and who continued whom."""

    prior: Trajectory
    proposal: Proposal
    z: Tensor
    log_q: Tensor
    ancestry: smc.Ancestry

    @classmethod
    def run(cls, prior: Trajectory, proposal: Proposal, count: int, threshold: float) -> Filtered:
        """Filter with `count` particles."""
        white = proposal.white((count,))
        uniform = prior.batch.random(torch.rand, (), 1)[:, 1:, 0]
        ancestry = smc.ancestry(prior, proposal, white, uniform, threshold)
        return cls(prior, proposal, *proposal.walk(white, ancestry.parents), ancestry)

    def paths(self) -> Tensor:
        """The whole trajectory that ends in each of the last particles."""
        last = torch.arange(len(self.z), device=self.z.device)[:, None].expand(self.z.shape[:2])
        return self.ancestry.paths(self.z, last)

    def weigh(self, values: Tensor, kl_weight: Any = 1.0, last: Any = 0.0) -> tuple[Tensor, Steps]:
        """The estimate of log p(x) per sequence, and its terms. `last` is a further log weight of each path."""
        prior, proposal, z, log_q, ancestry = self
        emission = Measurements(prior.bound.emit(z, prior.batch.conditions), prior.batch.mask).time_log_prob(
            values
        )
        transition = prior.time_log_prob(z, ancestry.parents)
        increments = emission + kl_weight * (transition - log_q)
        if proposal.lookahead is not None and ancestry.resampled.any():
            increments = increments + proposal.lookahead.increments(
                proposal.bound.standard(z), ancestry.parents
            )
        if isinstance(last, Tensor):
            increments = increments + pad(last.to(z).unsqueeze(-1), (z.shape[-2] - 1, 0))

        # Between two resamplings the filter is importance sampling, so the bound sums one IWAE per stretch.
        stretch = pad(ancestry.resampled.cumsum(-1), (1, 0)).expand_as(increments)
        log_weights = z.new_zeros(*z.shape[:2], int(stretch.max()) + 1).scatter_add(-1, stretch, increments)
        log_evidence = (log_weights.logsumexp(0) - math.log(len(z))).sum(-1)
        weights = log_weights.detach().softmax(0).gather(-1, stretch)
        return log_evidence, Steps(weights, emission, transition, -log_q)


class _Deferred(Particles):
    """Leaves `z` undrawn: which particles continue depends on the model, which runs after the guide."""

    def on_sample(self, site: Any) -> None:
        proposal = of_states(site["fn"])
        if site["name"] != "z":
            super().on_sample(site)
        elif isinstance(proposal, Proposal):
            if site["value"] is None:
                typical = proposal.bound.to_values(proposal.bound.loc)
                site["value"] = typical.expand(self.count, *proposal.shape())
        elif not isinstance(proposal, Trajectory):  # swapped arguments have their own error
            raise ValueError(
                "FIVO needs a guide that proposes step by step: BiLSTMGuide, with any encoder=, or LaplaceGuide. "
                "Use IWAE for any other."
            )


class _Filtering(SampleHandler):
    """Runs the filter at the model's site `z`, and gives its paths to that site and to the `guide`'s."""

    def __init__(self, guide: Any, count: int, threshold: float, is_read: bool) -> None:
        super().__init__()
        self.guide, self.count, self.threshold, self.is_read = guide, count, threshold, is_read
        self.gradients = torch.is_grad_enabled()

    def on_sample(self, site: Any) -> None:
        prior = of_states(site["fn"])
        if site["name"] != "z" or self.guide is None or not isinstance(prior, Trajectory):
            return
        proposal = of_states(self.guide["fn"])
        if proposal.recurrence.n_step != prior.n_step:
            raise ValueError("FIVO needs the same n_step in model and guide. Pass it on to both.")
        with torch.set_grad_enabled(self.gradients):
            self.guide["filtered"] = filtered = Filtered.run(prior, proposal, self.count, self.threshold)
            if self.is_read:
                site["value"] = self.guide["value"] = prior.bound.to_values(filtered.paths()).requires_grad_()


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

    def traces(self, model: Any, guide: Any, args: Any, kwargs: Any) -> Any:
        with _Deferred(self.num_particles):
            guide_trace = poutine.trace(guide).get_trace(*args, **kwargs)
        sites = samples(guide_trace)
        later = list(sites)[list(sites).index("z") + 1 :] if "z" in sites else []
        is_read = type(model) is not StateSpaceModel  # alone, that has no use for whole paths
        with _Filtering(sites.get("z"), self.num_particles, self.threshold, is_read):
            model_trace = run_model(model, guide_trace, args, kwargs)
        if not later or "filtered" not in sites["z"]:
            return model_trace, guide_trace
        # The guide's later sites saw a placeholder for z. Now that the paths are known, both run again.
        for name in later:
            guide_trace.remove_node(name)
        with _Deferred(self.num_particles):
            guide_trace = poutine.trace(poutine.replay(guide, guide_trace)).get_trace(*args, **kwargs)
        guide_trace.nodes["z"]["filtered"] = sites["z"]["filtered"]
        return run_model(model, guide_trace, args, kwargs), guide_trace

    def _weigh(self, sites: Sites) -> tuple[Tensor, Steps]:
        return sites.q["filtered"].weigh(sites.x["value"], sites.kl_weight, sites.weighed)

    def _estimate(self, sites: Sites) -> Estimate:
        bound, steps = self._weigh(sites)
        batch = sites.q["filtered"].prior.batch
        with torch.no_grad():
            means = [term.sum(-1) for term in steps.means()]
            ess = (effective_size(steps.weights) * batch.inside).sum(-1) / batch.lengths
        loss = -sites.total(bound)
        return Estimate(loss, loss, Terms(bound, *means, ess))  # type: ignore[call-arg]

    def _steps(self, sites: Sites) -> Steps:
        return self._weigh(sites)[1]
