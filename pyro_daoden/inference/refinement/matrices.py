"""Factors of precisions and covariances."""

from __future__ import annotations

import torch
from torch import Tensor

from ...model.covariance import positive_root

_RIDGES = 1e-12, 1e-9, 1e-6, 1e-3  # the least of these that rounding allows is added to a unit diagonal


def scaled_cholesky(precision: Tensor) -> tuple[Tensor, Tensor]:
    """The factors that scale `precision` to a unit diagonal, and the Cholesky factor of the result."""
    unit = precision.diagonal().clamp(min=1e-12).rsqrt()
    scaled = precision * (unit * unit[:, None])
    diagonal = scaled.diagonal().clone()
    for ridge in _RIDGES:
        scaled.diagonal().copy_(diagonal + ridge)
        lower, failed = torch.linalg.cholesky_ex(scaled)
        if not failed:
            return unit, lower
    raise FloatingPointError("the coefficients' precision is not positive definite")


def inverse_root(precision: Tensor) -> Tensor:
    """A square root of the inverse."""
    unit, lower = scaled_cholesky(precision)
    return unit[:, None] * torch.linalg.solve_triangular(lower.T, torch.eye(len(unit)).to(unit), upper=True)


def clipped(matrix: Tensor, least: float = 0.0) -> Tensor:
    """The symmetric `matrix`, with its eigenvalues raised to the `least`."""
    root = positive_root(matrix, least)
    return root @ root.T
