"""What the objectives share: particles per sequence, and the interface of Pyro's `ELBO`."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any, NamedTuple

import torch
from pyro import poutine
from pyro.util import warn_if_nan
from torch import Tensor

from ..compat import TracedELBO
from ..modes import outside_inference_mode
from .sites import Particles, Sites, is_per_particle, samples, sort


class Terms(NamedTuple):
    """An objective per sequence, before minibatch scaling, and what it is made of.

    `emission`, `transition` and `entropy` are weighted means over the particles of log p(x | z),
    log p(z) and -log q(z). With one particle and no further sites they add up to `bound`. `ess` is the effective
    sample size, which for FIVO is averaged over time.
    """

    bound: Tensor
    emission: Tensor
    transition: Tensor
    entropy: Tensor
    ess: Tensor


class StepTerms(NamedTuple):
    """The parts of an objective at each time, with their gradients.

    With one particle, the ELBO is `(scale * (emission + transition + entropy)).sum() + other`. With more, each
    part is a mean over the particles, under weights that carry no gradient.

    Attributes:
        emission: log p(x_k | z_k), as `(sequence, time)`. Like the next two, it is zero over padding.
        transition: log p(z_k | z_{k-n}), and log p(z_0) at the first time.
        entropy: -log q(z_k | earlier states, x).
        scale: what each sequence counts for, as `(sequence, 1)`: in a minibatch, more than one.
        other: log p - log q of all further sites, such as priors and outcomes, summed and scaled.
    """

    emission: Tensor
    transition: Tensor
    entropy: Tensor
    scale: Tensor
    other: Tensor


class Steps(NamedTuple):
    """Normalised `weights` and the three terms, which all broadcast to `(particle, sequence, time)`."""

    weights: Tensor
    emission: Tensor
    transition: Tensor
    entropy: Tensor

    def means(self) -> list[Tensor]:
        """The three terms as `(sequence, time)`."""
        return [(self.weights * term).sum(0) for term in (self.emission, self.transition, self.entropy)]


class Estimate(NamedTuple):
    """The `loss`, a `surrogate` whose gradient is the one to follow, and the terms."""

    loss: Tensor
    surrogate: Tensor
    terms: Terms


def effective_size(weights: Tensor) -> Tensor:
    """1 / Σw² over the leading particles, for normalised weights."""
    return 1 / weights.square().sum(0)


def run_model(model: Any, guide_trace: Any, args: Any, kwargs: Any) -> Any:
    """The trace of `model` at the guide's values. It has a graph in any case, which shows what reads the particles."""
    for site in samples(guide_trace).values():
        if is_per_particle(site) and site["value"].is_floating_point() and not site["value"].requires_grad:
            site["value"].requires_grad_()
    with torch.enable_grad():
        return poutine.trace(poutine.replay(model, trace=guide_trace)).get_trace(*args, **kwargs)


class Objective(TracedELBO):
    """Base of the objectives. `last_terms` holds the `Terms` of the latest call."""

    def __init__(self, num_particles: int) -> None:
        if not isinstance(num_particles, int) or num_particles < 1:
            raise ValueError(f"num_particles must be a positive integer, not {num_particles!r}.")
        super().__init__(num_particles=num_particles, max_plate_nesting=1, vectorize_particles=True)
        self.last_terms: Terms | None = None

    def traces(self, model: Any, guide: Any, args: Any, kwargs: Any) -> Any:
        with Particles(self.num_particles):
            guide_trace = poutine.trace(guide).get_trace(*args, **kwargs)
        return run_model(model, guide_trace, args, kwargs), guide_trace

    def _sites(self, model: Any, guide: Any, args: Any, kwargs: Any) -> Sites:
        model_trace, guide_trace = self.traces(model, guide, args, kwargs)
        return sort(type(self).__name__, model_trace, guide_trace, self.num_particles)

    def _estimate(self, sites: Sites) -> Estimate:
        raise NotImplementedError

    def _steps(self, sites: Sites) -> Steps:
        raise NotImplementedError

    @outside_inference_mode()
    def _run(self, model: Any, guide: Any, args: Any, kwargs: Any) -> Estimate:
        estimate = self._estimate(self._sites(model, guide, args, kwargs))
        self.last_terms = Terms(*(term.detach() for term in estimate.terms))
        warn_if_nan(estimate.loss.detach(), "loss")
        return estimate

    @outside_inference_mode()
    def differentiable_terms(
        self, model: Callable[..., Any], guide: Callable[..., Any], *args: Any, **kwargs: Any
    ) -> StepTerms:
        """The terms of each sequence and time, from which to build a loss of your own."""
        sites = self._sites(model, guide, args, kwargs)
        steps = self._steps(sites)
        other = sites.total((steps.weights[..., -1] * sites.weighed).sum(0))
        emission, transition, entropy = steps.means()
        scale = torch.as_tensor(sites.scale).to(emission).expand(len(emission))
        return StepTerms(emission, transition, entropy, scale.unsqueeze(-1), other)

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
