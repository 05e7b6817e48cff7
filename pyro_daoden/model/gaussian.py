"""The Gaussian emission's distribution, with its masked log-density in one kernel."""

from __future__ import annotations

import math
from typing import Any

import numpy as np
import pyro.distributions as dist
import torch
from torch import Tensor
from torch.autograd.function import once_differentiable

from ..kernels.compiled.emission import gaussian
from .flow import array, is_single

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
            plain and self._std.shape == mask.shape[-1:] and all(map(is_single, (value, self.loc, self._std)))
        )

    def masked_log_prob(self, value: Tensor, mask: Tensor) -> Tensor:
        """The sum over the observed channels."""
        return _Masked.apply(self.loc, self._std, value, mask)


class _Masked(torch.autograd.Function):
    @staticmethod
    def forward(ctx: Any, loc: Tensor, std: Tensor, value: Tensor, mask: Tensor) -> Tensor:
        shape, scale = (mask.shape[:-1].numel(), len(std)), array(std)
        centre = array(loc, -1, *shape)
        with np.errstate(all="ignore"):  # it surfaces as a non-finite loss
            ctx.inputs = array(value, *shape), array(mask, *shape), centre, 1 / scale, np.log(scale * _ROOT)
        terms = np.zeros(centre.shape[:2], np.float32)
        gaussian(*ctx.inputs, terms, centre[:0], np.zeros(len(std)))
        return torch.from_numpy(terms.reshape(loc.shape[:-1]))

    @staticmethod
    @once_differentiable
    def backward(ctx: Any, seed: Tensor) -> tuple[Tensor | None, ...]:
        centre, precision = ctx.inputs[2:4]
        by_loc, by_log_std = np.zeros_like(centre), np.zeros(len(precision))
        gaussian(*ctx.inputs, array(seed, *centre.shape[:2]), by_loc, by_log_std)
        by_std = torch.from_numpy(by_log_std).float() * torch.from_numpy(precision)
        return torch.from_numpy(by_loc.reshape(*seed.shape, -1)), by_std, None, None
