"""The stretches of time that forecasts cover."""

from __future__ import annotations

from dataclasses import dataclass, field
from typing import Any

import numpy as np
import torch
from torch import Tensor

MAX_SUBSTEPS = 2_000


def substeps(dt: np.ndarray, max_step: float | None) -> np.ndarray:
    """How many equal RK4 steps cover each interval; none for padding."""
    if max_step is None:
        return (dt > 0).astype(np.int64)
    # The slack keeps rounding from splitting an interval that equals a multiple of max_step.
    count = np.maximum(np.ceil(dt / float(max_step) - 0.01), dt > 0)
    if count.max(initial=0) > MAX_SUBSTEPS:
        raise ValueError(
            f"A time step of {dt.max():g} needs more than {MAX_SUBSTEPS} RK4 steps of {max_step:g}. "
            "Check the time unit, or split the sequence at that gap."
        )
    return count.astype(np.int64)


def sources(steps: int, n_step: int) -> np.ndarray:
    """The time that each of 1..steps-1 is forecast from: one back before `n_step`, then `n_step` back."""
    earlier = np.arange(steps - 1)
    earlier[n_step - 1 :] -= n_step - 1
    return earlier


@dataclass
class Span:
    """`dt` is `(..., interval)`, with zeros for unused intervals; `controls` adds a last dimension."""

    dt: Tensor
    controls: Tensor
    #: What guide and model both derive from the span, such as the kernels' intervals.
    derived: dict[Any, Any] = field(default_factory=dict, repr=False)

    @classmethod
    def between(cls, dt: Tensor, controls: Tensor, n_step: int) -> Span:
        """The n-step forecasts over steps `dt` `(sequence, time - 1)` with `controls` at each time."""
        if n_step == 1:
            return cls(dt.unsqueeze(-1), controls[:, :-1].unsqueeze(-2))
        steps = dt.shape[1]
        index = torch.from_numpy(sources(steps + 1, n_step)[:, None] + np.arange(n_step)).to(dt.device)
        used = (index <= torch.arange(steps, device=dt.device)[:, None]) & (dt > 0).unsqueeze(-1)
        index = index.clamp(max=steps - 1)
        return cls(dt[:, index] * used, controls[:, index])

    def at(self, step: int) -> Span:
        """The forecasts that end at time `step + 1`."""
        return Span(self.dt[:, step], self.controls[:, step])
