"""A covariance that is diagonal or full."""

from __future__ import annotations

from typing import Any, NamedTuple

import pyro.distributions as dist
import torch
from torch import Tensor


def positive_root(matrix: Tensor, least: float = 0.0) -> Tensor:
    """A square root of the symmetric `matrix`, with its eigenvalues raised to the `least`."""
    values, axes = torch.linalg.eigh(matrix)
    return axes * values.clamp(min=least).sqrt().unsqueeze(-2)


class Covariance(NamedTuple):
    """`entries` are `(..., state, state)`, or the diagonal alone as `(..., state, 1)`."""

    entries: Tensor

    @classmethod
    def of(cls, distribution: Any) -> Covariance:
        """That of a distribution of states. Unless it tells its `covariance_matrix`, they count as independent."""
        if hasattr(distribution, "covariance_matrix"):
            return cls(distribution.covariance_matrix)
        return cls(distribution.variance.unsqueeze(-1))

    def around(self, mean: Tensor) -> Any:
        """The Gaussian with this `mean`. An overflow in either surfaces as a density that is not finite."""
        if self.is_diagonal:
            return dist.Normal(mean, self.diagonal().sqrt(), validate_args=False)
        root = torch.linalg.cholesky_ex(self.entries).L
        return dist.MultivariateNormal(mean, scale_tril=root, validate_args=False)

    @property
    def is_diagonal(self) -> bool:
        """Whether it holds the diagonal alone."""
        return self.entries.shape[-1] == 1

    def diagonal(self) -> Tensor:
        """The variances."""
        return self.entries[..., 0] if self.is_diagonal else self.entries.diagonal(dim1=-2, dim2=-1)

    def dense(self) -> Tensor:
        """The whole matrix."""
        return torch.diag_embed(self.diagonal()) if self.is_diagonal else self.entries

    def times(self, vector: Tensor) -> Tensor:
        """Its product with `vector`."""
        return self.diagonal() * vector if self.is_diagonal else (self.entries * vector.unsqueeze(-2)).sum(-1)

    def diagonal_of_product(self, matrix: Tensor) -> Tensor:
        """With a symmetric `matrix`."""
        if self.is_diagonal:
            return self.diagonal() * matrix.diagonal(dim1=-2, dim2=-1)
        return (self.entries * matrix).sum(-1)

    def root(self) -> Tensor:
        """A matrix whose product with its transpose is this covariance."""
        if self.is_diagonal:
            return torch.diag_embed(self.diagonal().sqrt())
        return positive_root(self.entries)  # unlike Cholesky's factor, it exists without noise

    def colour(self, white: Tensor) -> Tensor:
        """Draws with this covariance, from standard normal ones `(..., state, draw)`."""
        return self.entries.sqrt() * white if self.is_diagonal else self.root() @ white

    def over(self, scale: Tensor) -> Covariance:
        """That of the states divided by `scale`."""
        return Covariance(self.entries / (scale[:, None] * (scale[:, None] if self.is_diagonal else scale)))

    def at_least(self, variance: Tensor | float) -> Covariance:
        """With independent noise added to each state that has less than this `variance`."""
        lacking = (variance - self.diagonal()).clamp(min=0)
        return Covariance(
            self.entries + (lacking.unsqueeze(-1) if self.is_diagonal else lacking.diag_embed())
        )
