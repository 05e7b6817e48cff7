"""Readings of which only a side of a limit is known, such as those below a limit of detection.

With the room x between the centre and the limit, in standard deviations, such a reading has the likelihood Φ(x). Its
score is the hazard λ = φ(x) / Φ(x), and its information λ (λ + x) runs from 1 at a far miss to 0 well inside.
"""

from __future__ import annotations

import math
from typing import Any

import pyro.distributions as dist
import torch
from torch import Tensor
from torch.special import log_ndtr, ndtr, ndtri

from ..kernels import LEAST_INFORMATION
from .families import Family, describe


class Censored(dist.TorchDistribution):
    """Normal or log-normal entries `inner`, with the `sides` and `limits` of `Conditions`."""

    arg_constraints: dict[str, Any] = {}  # noqa: RUF012

    def __init__(self, inner: Any, sides: Tensor, limits: Tensor) -> None:
        self.inner, self.sides, self.limits = inner, sides, limits
        self._plain = describe(inner)
        self._room = -sides * self._plain.residual(limits) / self._plain.std
        super().__init__(self._room.shape, validate_args=False)

    @property
    def support(self) -> Any:
        return self.inner.support

    def expand(self, batch_shape: Any, _instance: Any = None) -> Any:
        return Censored(self.inner.expand(batch_shape), self.sides, self.limits)

    def log_prob(self, value: Tensor) -> Tensor:
        return torch.where(self.sides != 0, log_ndtr(self._room), self.inner.log_prob(value))

    def sample(self, sample_shape: Any = ()) -> Tensor:
        """A draw beyond its limit is reported as that. A reading that has none gets its channel's widest."""
        x = self.inner.expand(self.batch_shape).sample(sample_shape)
        for side in (-1.0, 1.0):
            limits = (side * self.limits).masked_fill(self.sides != side, -math.inf)
            widest = limits.flatten(0, -2).amax(0).nan_to_num(neginf=math.inf)
            x = side * (side * x).minimum(limits.where(self.sides == side, widest).to(x))
        return x

    def beyond(self) -> Tensor:
        """A draw of each censored reading, given that it lies beyond its limit."""
        plain, room = self._plain, self._room.double()
        share = torch.rand_like(room) * ndtr(room)
        white = torch.where(share > 0, ndtri(share), room).to(plain.centre)
        return plain._replace(centre=plain.centre - self.sides * white * plain.std).typical

    def family(self) -> Family:
        """For `describe`."""
        plain, room, censored = self._plain, self._room, self.sides != 0
        hazard = (-room.square() / 2 - math.log(2 * math.pi) / 2 - log_ndtr(room)).exp()
        information = torch.where(censored, (hazard * (hazard + room)).clamp(LEAST_INFORMATION, 1.0), 1.0)
        about_level = (hazard * room).square().clamp(min=LEAST_INFORMATION)
        return plain._replace(
            std=plain.std / information.sqrt(),
            scale_information=torch.where(censored, about_level, plain.scale_information),
            level=plain.std,
            pull=(self.sides * hazard * plain.std / information).masked_fill(~censored, torch.nan),
        )
