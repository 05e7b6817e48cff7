"""The distributions of Gaussian readings, of which any may be missing."""

from __future__ import annotations

import math
from typing import Any

import numpy as np
import pyro.distributions as dist
import torch
from torch import Tensor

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


class CorrelatedNormal(dist.Normal):
    """Each entry is this `Normal`, and those along the last dimension have this `correlation`."""

    def __init__(self, loc: Tensor, scale: Tensor, correlation: Tensor) -> None:
        super().__init__(loc, scale, validate_args=False)
        self.correlation = correlation

    def expand(self, batch_shape: Any, _instance: Any = None) -> Any:
        return CorrelatedNormal(self.loc.expand(batch_shape), self.scale, self.correlation)

    def rsample(self, sample_shape: Any = ()) -> Tensor:
        white = torch.randn(self.shape(sample_shape)).to(self.loc)
        return self.loc + self.scale * (white @ torch.linalg.cholesky_ex(self.correlation).L.mT)

    @torch.no_grad()
    def sample(self, sample_shape: Any = ()) -> Tensor:
        return self.rsample(sample_shape)

    def conditional_log_prob(self, value: Tensor, mask: Tensor) -> Tensor:
        """Of each entry in `mask`, given those before it. They add up to the joint density."""
        matrices = decorrelating(self.correlation, mask)
        standard = torch.where(mask, (value - self.loc) / self.scale, 0.0)
        white = (matrices * standard.unsqueeze(-2)).sum(-1)
        return (matrices.diagonal(dim1=-2, dim2=-1) / (self.scale * _ROOT)).log() - white.square() / 2


def decorrelating(correlation: Tensor, mask: Tensor) -> Tensor:
    """For each row of `mask`, the lower triangular matrix that makes errors of these channels independent."""
    rows = mask.flatten(0, -2)
    packed = np.packbits(rows.cpu().contiguous().numpy(), 1)  # torch's `unique` of rows is far slower
    _, firsts, which = np.unique(packed.view(f"V{packed.shape[1]}"), return_index=True, return_inverse=True)
    patterns = rows[firsts]
    identity = torch.eye(len(correlation)).to(correlation)
    among = torch.where(patterns.unsqueeze(-1) & patterns.unsqueeze(-2), correlation, identity)
    inverse = torch.linalg.solve_triangular(torch.linalg.cholesky_ex(among).L, identity, upper=False)
    return inverse[which.reshape(mask.shape[:-1])]
