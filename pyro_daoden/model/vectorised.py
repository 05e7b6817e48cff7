"""A function of one parameter vector, for many at once."""

from __future__ import annotations

from collections.abc import Callable

import torch
from torch import Tensor


def over_rows(function: Callable[..., Tensor], *tensors: Tensor) -> Tensor:
    """`function` of each row of the `tensors`, stacked."""
    try:
        return torch.vmap(function)(*tensors)
    except RuntimeError:  # the user's code branches on its values, or writes in place
        return torch.stack(list(map(function, *tensors)))
