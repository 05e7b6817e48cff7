"""The prior of the first state, to second order. States are standardised and everything is float64."""

from __future__ import annotations

import torch
from torch import Tensor

from ..model.batch import Batch
from ..model.bound import BoundModel
from ..model.given_start import GivenStart
from ..model.mixture import Mixture

_LEAST_INFORMATION = 1e-4  # of a first state whose prior has no variance


def first_log_prob(bound: BoundModel, batch: Batch, first: Tensor) -> Tensor:
    """log p(z_0) of each sequence."""
    return bound.start(batch).log_prob(bound.natural(first))


def _mixture_terms(bound: BoundModel, start: Mixture, first: Tensor) -> tuple[Tensor, Tensor, Tensor]:
    log_prob, score, information = start.local_terms(bound.natural(first))
    return log_prob, score * bound.scale, information * (bound.scale * bound.scale[:, None])


def first_information(bound: BoundModel, batch: Batch, first: Tensor) -> Tensor:
    """The prior's information about z_0. A mixture's components count by their shares in that state."""
    start = bound.start(batch)
    if isinstance(start, Mixture):
        return _mixture_terms(bound, start, first)[2]
    if isinstance(start, GivenStart):
        value = bound.natural(first)
        of_gaps = (start.information(value) * bound.scale.square()).clamp(min=_LEAST_INFORMATION).diag_embed()
        if start.follow is None:
            return of_gaps
        slopes = start.gap_slopes(value)
        return slopes.mT @ of_gaps @ slopes
    if hasattr(start, "precision_matrix"):
        return start.precision_matrix * bound.scale * bound.scale[:, None]
    return torch.diag((bound.scale.square() / start.variance).nan_to_num(0).clamp(min=_LEAST_INFORMATION))


def first_terms(bound: BoundModel, batch: Batch, first: Tensor) -> tuple[Tensor, Tensor, Tensor]:
    """`first_log_prob`, its gradient, and `first_information`."""
    if isinstance(start := bound.start(), Mixture):
        return _mixture_terms(bound, start, first)
    with torch.enable_grad():
        leaf = first.clone().requires_grad_()
        log_prob = first_log_prob(bound, batch, leaf)
        (score,) = torch.autograd.grad(log_prob.sum(), leaf, materialize_grads=True)
    return log_prob.detach(), score, first_information(bound, batch, first)
