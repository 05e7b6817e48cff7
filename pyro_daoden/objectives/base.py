"""What the objectives share: particles per sequence, and the interface of Pyro's `ELBO`."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any, NamedTuple

import torch
from pyro import poutine
from pyro.poutine.util import prune_subsample_sites
from pyro.util import check_model_guide_match, warn_if_nan
from torch import Tensor

from ..compat import SampleHandler, TracedELBO
from ..model.positive import OfValues, to_states


class Terms(NamedTuple):
    """An objective per sequence, before minibatch scaling, and what it is made of.

    `emission`, `transition` and `entropy` are weighted means over the particles of log p(x | z),
    log p(z) and -log q(z). With one particle they add up to `bound`. `ess` is the effective sample
    size, which for FIVO is averaged over time.
    """

    bound: Tensor
    emission: Tensor
    transition: Tensor
    entropy: Tensor
    ess: Tensor


class Estimate(NamedTuple):
    """The `loss`, a `surrogate` whose gradient is the one to follow, and the terms."""

    loss: Tensor
    surrogate: Tensor
    terms: Terms


class Particles(SampleHandler):
    """Gives the site `z` a leading particle dimension. Random parameters stay shared by all particles."""

    def __init__(self, count: int) -> None:
        super().__init__()
        self.count = count

    def on_sample(self, site: Any) -> None:
        if site["name"] == "z":
            site["fn"] = site["fn"].expand((self.count, *site["fn"].batch_shape))


class Sites(NamedTuple):
    """The traced sites `z` of guide and model, the site `x`, and log p - log q of all other sites."""

    q: Any
    z: Any
    x: Any
    rest: Any

    @property
    def kl_weight(self) -> Any:
        """The annealing factor: what scales `z` but not `x`."""
        return self.z["scale"] / self.x["scale"]

    def total(self, per_sequence: Tensor) -> Tensor:
        """Sum over sequences. Minibatch scaling comes last, outside every log-sum-exp."""
        if self.x["mask"] is not None:
            per_sequence = per_sequence * self.x["mask"]
        return (self.x["scale"] * per_sequence).sum()


def _in_states(site: Any) -> Any:
    """The site `z` without the change from logarithms to values, which cancels between model and guide."""
    if not isinstance(site["fn"], OfValues):
        return site
    return site | {"fn": site["fn"].states, "value": to_states(site["value"], site["fn"].positive)}


def log_prob(site: Any) -> Tensor:
    """The unscaled log-density of a site."""
    return site["fn"].log_prob(site["value"])


def effective_size(weights: Tensor) -> Tensor:
    """1 / Σw² over the leading particles, for normalised weights."""
    return 1 / weights.square().sum(0)


class Objective(TracedELBO):
    """Base of the objectives. `last_terms` holds the `Terms` of the latest call."""

    def __init__(self, num_particles: int) -> None:
        if not isinstance(num_particles, int) or num_particles < 1:
            raise ValueError(f"num_particles must be a positive integer, not {num_particles!r}.")
        super().__init__(num_particles=num_particles, max_plate_nesting=1, vectorize_particles=True)
        self.last_terms: Terms | None = None

    def _particles(self) -> SampleHandler:
        return Particles(self.num_particles)

    def traces(self, model: Any, guide: Any, args: Any, kwargs: Any) -> Any:
        with self._particles():
            guide_trace = poutine.trace(guide).get_trace(*args, **kwargs)
        model_trace = poutine.trace(poutine.replay(model, trace=guide_trace)).get_trace(*args, **kwargs)
        return prune_subsample_sites(model_trace), prune_subsample_sites(guide_trace)

    def _sites(self, model: Any, guide: Any, args: Any, kwargs: Any) -> Sites:
        model_trace, guide_trace = self.traces(model, guide, args, kwargs)
        name = type(self).__name__
        if not ("z" in guide_trace and "z" in model_trace and "x" in model_trace):
            raise ValueError(f"{name} needs a StateSpaceModel and a guide for its site z, in that order.")
        rest: Any = 0.0
        others = [
            (sign, site)
            for sign, trace in ((1, model_trace), (-1, guide_trace))
            for site in trace.nodes.values()
            if site["type"] == "sample" and site["name"] not in ("z", "x")
        ]
        for sign, site in others:
            if any(frame.name == "sequences" for frame in site["cond_indep_stack"]):
                raise ValueError(
                    f"{name} cannot weight the extra site {site['name']!r} in the plate 'sequences'."
                )
            if sign < 0 and not site["fn"].has_rsample:
                raise ValueError(
                    f"{name} needs reparameterised sites, and {site['name']!r} is not. Use Trace_ELBO."
                )
            rest = (
                rest
                + sign
                * (site["scale"] * log_prob(site) * (True if site["mask"] is None else site["mask"])).sum()
            )
        if others:
            model_trace.nodes["z"]["fn"] = model_trace.nodes["z"]["fn"].expand(
                guide_trace.nodes["z"]["fn"].batch_shape
            )
            check_model_guide_match(model_trace, guide_trace, self.max_plate_nesting)
        q, z = (_in_states(trace.nodes["z"]) for trace in (guide_trace, model_trace))
        return Sites(q, z, model_trace.nodes["x"], rest)

    def _estimate(self, sites: Sites) -> Estimate:
        raise NotImplementedError

    def _run(self, model: Any, guide: Any, args: Any, kwargs: Any) -> Estimate:
        estimate = self._estimate(self._sites(model, guide, args, kwargs))
        self.last_terms = Terms(*(term.detach() for term in estimate.terms))
        warn_if_nan(estimate.loss.detach(), "loss")
        return estimate

    @torch.no_grad()
    def terms(self, model: Callable[..., Any], guide: Callable[..., Any], *args: Any, **kwargs: Any) -> Terms:
        """The objective of each sequence, broken down."""
        return self._run(model, guide, args, kwargs).terms

    @torch.no_grad()
    def loss(self, model: Callable[..., Any], guide: Callable[..., Any], *args: Any, **kwargs: Any) -> float:
        """The negative objective."""
        return self._run(model, guide, args, kwargs).loss.item()

    def differentiable_loss(
        self, model: Callable[..., Any], guide: Callable[..., Any], *args: Any, **kwargs: Any
    ) -> Tensor:
        """The negative objective, with its gradient estimate attached."""
        loss, surrogate, _ = self._run(model, guide, args, kwargs)
        return loss if surrogate is loss else loss.detach() + (surrogate - surrogate.detach())

    def loss_and_grads(
        self, model: Callable[..., Any], guide: Callable[..., Any], *args: Any, **kwargs: Any
    ) -> float:
        """Accumulate the gradients, and return the loss."""
        loss = self.differentiable_loss(model, guide, *args, **kwargs)
        if loss.requires_grad:
            loss.backward(retain_graph=self.retain_graph)
        return loss.item()
