"""The Gaussian emission's distribution, with its masked log-density in one kernel."""

from __future__ import annotations

import math
from typing import Any

import pyro.distributions as dist
import torch
from torch import Tensor

from .. import kernels

_ROOT = math.sqrt(2 * math.pi)


class ChannelNormal(dist.Normal):
    """Takes the logarithm of one scale per channel, where `Normal` takes it of a broadcast copy per entry."""

    def __init__(self, loc: Tensor, scale: Tensor) -> None:
        super().__init__(loc, scale, validate_args=False)
        self._std = scale

    def expand(self, batch_shape: Any, _instance: Any = None) -> Any:
        return ChannelNormal(self.loc.expand(batch_shape), self._std)

    def log_prob(self, value: Tensor) -> Tensor:
        white = (value - self.loc) / self._std
        return torch.addcmul(-(self._std * _ROOT).log(), white, white, value=-0.5)

    def is_compiled(self, value: Tensor, mask: Tensor) -> bool:
        """Whether `masked_log_prob` serves these data."""
        plain = value.shape == mask.shape == self.loc.shape[-mask.dim() :] and not value.requires_grad
        return (
            plain
            and self._std.shape == mask.shape[-1:]
            and all(map(kernels.serves_single, (value, self.loc, self._std)))
        )

    def masked_log_prob(self, value: Tensor, mask: Tensor) -> Tensor:
        """The sum over the observed channels."""
        return kernels.gaussian_log_prob(self.loc, self._std, value, mask)
