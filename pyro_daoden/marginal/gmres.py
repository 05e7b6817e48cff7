"""GMRES (Saad and Schultz, 1986). SciPy's takes 13 MB to import, and one more product for each solution."""

from __future__ import annotations

from collections.abc import Callable

import torch
from torch import Tensor


def gmres(product: Callable[[Tensor], Tensor], given: Tensor, tolerance: float, iterations: int) -> Tensor:
    """The x whose `product` is `given`, to a relative `tolerance`. It is NaN if a product overflows."""
    basis, hessenberg = [given / given.norm()], given.new_zeros(iterations + 1, iterations)
    target = torch.eye(iterations + 1, 1).to(given)
    for k in range(iterations):
        new = product(basis[k])
        for j, earlier in enumerate(basis):
            hessenberg[j, k] = (earlier * new).sum()
            new = new - hessenberg[j, k] * earlier
        hessenberg[k + 1, k] = new.norm()
        if not hessenberg.isfinite().all():
            return torch.full_like(given, torch.nan)
        weights = torch.linalg.lstsq(hessenberg[:, : k + 1], target, driver="gelsd").solution
        if (hessenberg[:, : k + 1] @ weights - target).norm() <= tolerance or not new.any():
            break
        basis.append(new / new.norm())
    return given.norm() * sum(weight * vector for weight, vector in zip(weights[:, 0], basis))
