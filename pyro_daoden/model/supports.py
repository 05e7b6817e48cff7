"""The support of a transformed prior.

Torch takes it for all that the last transform can give. So a log-uniform prior would claim every positive number.
"""

from __future__ import annotations

import math
from typing import Any

import pyro.distributions as dist
import torch
from torch import Tensor
from torch.distributions import Independent, TransformedDistribution, constraints

_ROUNDING = 100  # units in the last place that the way back through the transforms may cost


class _Bounded(dist.TransformedDistribution):  # type: ignore[misc]
    """One whose transforms act on single numbers, and are monotone."""

    def _bounds(self) -> tuple[Tensor, Tensor]:
        support = self.base_dist.support
        ends = [
            torch.as_tensor(getattr(support, name, default))
            for name, default in (("lower_bound", -math.inf), ("upper_bound", math.inf))
        ]
        for transform in self.transforms:
            ends = [transform(end) for end in ends]
        return torch.minimum(*ends), torch.maximum(*ends)

    @constraints.dependent_property(is_discrete=False, event_dim=0)
    def support(self) -> Any:
        low, high = self._bounds()
        if low.isfinite().all():
            return constraints.interval(low, high) if high.isfinite().all() else constraints.greater_than(low)
        return constraints.less_than(high) if high.isfinite().all() else self.transforms[-1].codomain

    def log_prob(self, value: Tensor) -> Tensor:
        low, high = self._bounds()
        margin = _ROUNDING * torch.finfo(low.dtype).eps
        inside = value.clamp(low * (1 + margin * low.sign()), high * (1 - margin * high.sign()))
        return super().log_prob(inside).masked_fill((value < low) | (value > high), -math.inf)


def with_true_support(prior: Any) -> Any:
    """`prior`, or the same distribution with the image of its base's support as its own."""
    if isinstance(prior, Independent):
        base = with_true_support(prior.base_dist)
        return prior if base is prior.base_dist else base.to_event(prior.reinterpreted_batch_ndims)
    if type(prior) not in (TransformedDistribution, dist.TransformedDistribution) or not prior.transforms:
        return prior
    base, dimensions = with_true_support(prior.base_dist), len(prior.event_shape)
    if not all(own.bijective and own.domain.event_dim == 0 for own in prior.transforms):
        return prior
    while isinstance(base, Independent):
        base = base.base_dist
    if base.event_shape or base.support.is_discrete:
        return prior
    return _Bounded(base, prior.transforms, validate_args=False).to_event(dimensions)
