"""Jacobians by central differences, which work for any module. They need float64."""

from __future__ import annotations

from collections.abc import Callable

import torch
from torch import Tensor

#: In standard deviations. Near the cube root of float64's resolution, the error is least: about 1e-10.
NUDGE = 1e-5


def nudged(z: Tensor, directions: Tensor) -> Tensor:
    """`z` `(sequence, time, state)` itself, then a nudge up each of the `directions`, then one down each."""
    nudges = torch.cat([torch.zeros_like(directions[:1]), directions, -directions])
    return z + NUDGE * nudges[:, None, None]


def value_and_slopes(values: Tensor) -> tuple[Tensor, Tensor]:
    """From a function's values at the `nudged` points. The directions come last."""
    count = len(values) // 2
    centre, up, down = values.split([1, count, count])
    return centre[0], ((up - down) / (2 * NUDGE)).movedim(0, -1).contiguous()


def value_and_jacobian(function: Callable[[Tensor], Tensor], z: Tensor) -> tuple[Tensor, Tensor]:
    """Of a function that acts on each time's state alone."""
    return value_and_slopes(function(nudged(z, torch.eye(z.shape[-1]).to(z))))
