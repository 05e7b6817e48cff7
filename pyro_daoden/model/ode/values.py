"""Tell a number from a prior, among the values that the user gives."""

from __future__ import annotations

import math
from numbers import Real
from typing import Any

import numpy as np
from torch import Tensor
from torch.distributions import Distribution

from ...data.arrays import refuse_gradients
from ..priors import for_pyro


def as_number(value: Any) -> float | None:
    """`value` if it is one finite number."""
    refuse_gradients(**{"A number": value})
    if isinstance(value, Tensor | np.ndarray) and value.ndim == 0:
        value = value.item()
    return float(value) if isinstance(value, Real) and math.isfinite(value) else None


def as_prior(value: Any, what: str) -> Any:
    """`value` if it is a distribution, which must then be of one real number; else None."""
    if not isinstance(value, Distribution):
        return None
    if value.batch_shape + value.event_shape != () or getattr(value.support, "is_discrete", False):
        raise ValueError(
            f"The prior of {what} must be a continuous distribution of one number, not {value!r}."
        )
    return for_pyro(value)
