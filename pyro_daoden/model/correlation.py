"""A correlation matrix from unconstrained `links`.

The links fill the lower triangle under a diagonal of ones. With each row scaled to the length 1, that is the matrix's
Cholesky factor.
"""

from __future__ import annotations

import torch
from torch import Tensor, nn


class Correlatable(nn.Module):
    """A noise of some `size`, whose entries are independent unless it has `links` to learn."""

    scale: Tensor
    size: int
    correlated = False

    def let_correlate(self, allowed: bool) -> None:
        """Give it the links of the identity, or take its links away."""
        if allowed and not self.correlated:
            self.links = nn.Parameter(self.scale.new_zeros(self.size * (self.size - 1) // 2))
        elif self.correlated and not allowed:
            del self.links
        self.correlated = allowed

    def correlations(self) -> Tensor:
        """Their matrix."""
        return matrix(self.links, self.size) if self.correlated else torch.eye(self.size).to(self.scale)


def _triangle(links: Tensor, size: int) -> Tensor:
    below = torch.tril_indices(size, size, -1, device=links.device)
    flat = links.new_zeros(*links.shape[:-1], size * size).index_copy(-1, below[0] * size + below[1], links)
    return torch.eye(size).to(links) + flat.unflatten(-1, (size, size))


def factor(links: Tensor, size: int) -> Tensor:
    """The Cholesky factor."""
    triangle = _triangle(links, size)
    return triangle / triangle.square().sum(-1, keepdim=True).sqrt()


def matrix(links: Tensor, size: int) -> Tensor:
    """The correlations."""
    root = factor(links, size)
    return root @ root.mT


def log_prior(links: Tensor, size: int) -> Tensor:
    """Of `(..., link)`, up to a constant, if all correlation matrices are equally likely (Lewandowski et al., 2009)."""
    return -(size + 1) / 2 * _triangle(links, size).square().sum(-1).log().sum(-1)


def prior_precision(links: Tensor, size: int) -> Tensor:
    """Per link, that of the Gaussian around zero which has the slope of `log_prior` at `links`."""
    rows = torch.tril_indices(size, size, -1)[0]
    return (size + 1) / _triangle(links, size).square().sum(-1)[rows]
