"""States that stay above zero.

Inside a model such a state is its logarithm, so that its process noise is relative and no draw can cross zero.
Fields, emissions, priors, Pyro's sites and all results see the value itself. `positive` lists those states' places.
"""

from __future__ import annotations

import math
from collections.abc import Sequence
from typing import Any, ClassVar

import torch
from pyro.distributions import TorchDistribution, constraints
from torch import Tensor

from ..kernels import least_positive


def flags(positive: Sequence[int], like: Tensor) -> Tensor:
    """True at the `positive` places of the last dimension."""
    return torch.tensor([place in positive for place in range(like.shape[-1])], device=like.device)


def to_values(z: Tensor, positive: Sequence[int]) -> Tensor:
    """From the model's states to their values."""
    if not positive:
        return z
    own = flags(positive, z)
    return torch.where(own, z.where(own, 0.0).clamp(min=math.log(least_positive(z))).exp(), z)


def to_states(values: Tensor, positive: Sequence[int]) -> Tensor:
    """The inverse. A value at or below zero becomes the least positive one."""
    if not positive:
        return values
    if (known := getattr(values, "states_behind", None)) is not None:
        return known
    own = flags(positive, values)
    return torch.where(own, values.where(own, 1.0).clamp(min=least_positive(values)).log(), values)


class OfValues(TorchDistribution):
    """The distribution of the values, from that of the model's `states`. Only `counted` entries have a density."""

    arg_constraints: ClassVar[dict[str, Any]] = {}  # type: ignore[misc]

    def __init__(self, states: Any, positive: Sequence[int], counted: Tensor | bool = True) -> None:
        self.states, self.positive, self.counted = states, positive, counted
        self.has_rsample = states.has_rsample
        super().__init__(states.batch_shape, states.event_shape, validate_args=False)

    @property
    def support(self) -> Any:
        places = range(self.shape()[-1])
        each = [constraints.positive if place in self.positive else constraints.real for place in places]
        return constraints.independent(constraints.cat(each, -1), self.event_dim)

    def expand(self, batch_shape: Any, _instance: Any = None) -> OfValues:
        return OfValues(self.states.expand(batch_shape), self.positive, self.counted)

    def _values(self, z: Tensor) -> Tensor:
        values = to_values(z, self.positive)
        values.states_behind = z  # type: ignore[attr-defined]  # a guide knows the density of this very tensor
        return values

    def sample(self, sample_shape: Any = ()) -> Tensor:
        return self._values(self.states.sample(sample_shape))

    def rsample(self, sample_shape: Any = ()) -> Tensor:
        return self._values(self.states.rsample(sample_shape))

    def _stretch(self, z: Tensor) -> Tensor:
        """log |∂value / ∂z| of each entry."""
        return z.where(flags(self.positive, z) & self.counted, 0.0)

    def log_prob(self, value: Tensor) -> Tensor:
        z = to_states(value, self.positive)
        stretch = self._stretch(z)
        if self.event_dim:
            stretch = stretch.flatten(-self.event_dim).sum(-1)
        return self.states.log_prob(z) - stretch

    def time_log_prob(self, value: Tensor) -> Tensor:
        """For whole trajectories, the term of each time."""
        z = to_states(value, self.positive)
        return self.states.time_log_prob(z) - self._stretch(z).sum(-1)

    @property
    def mean(self) -> Tensor:
        """Exact where the states are Gaussian."""
        mean = self.states.mean
        return to_values(mean + flags(self.positive, mean) * self.states.variance / 2, self.positive)

    @property
    def variance(self) -> Tensor:
        """Likewise."""
        variance = self.states.variance
        return torch.where(flags(self.positive, variance), variance.expm1() * self.mean.square(), variance)


def of_values(states: Any, positive: Sequence[int], counted: Tensor | bool = True) -> Any:
    """`OfValues`, or `states` itself if none is positive."""
    return OfValues(states, positive, counted) if positive else states


def of_states(distribution: Any) -> Any:
    """The inverse of `of_values`."""
    return distribution.states if isinstance(distribution, OfValues) else distribution
