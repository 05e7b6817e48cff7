"""The stretches of time that forecasts cover."""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import torch
from torch import Tensor
from torch.nn.functional import pad

from .interpolation import DEGREES

MAX_SUBSTEPS = 2_000
SLACK = 0.01  # of a step: it keeps rounding from splitting an interval that is a multiple of that step
# Of an interval, at each end. A field that switches at a row's time is so read on the interval's own side.
_INSIDE = 1e-10
_CUBIC = DEGREES["cubic"]


def substeps(dt: np.ndarray, max_step: float | None, least: int = 1) -> np.ndarray:
    """How many equal steps cover each interval; none for padding."""
    if max_step is None:
        return least * (dt > 0).astype(np.int64)
    count = np.maximum(np.ceil(dt / float(max_step) - SLACK), least * (dt > 0))
    if count.max(initial=0) > MAX_SUBSTEPS:
        raise ValueError(
            f"A time step of {dt.max():g} needs more than {MAX_SUBSTEPS} steps of {max_step:g}. "
            "Either the system changes far faster than that step: then fit its fast and its slow "
            "stretch apart. Or the step is a gap: then check the time unit, or split the sequence there."
        )
    return count.astype(np.int64)


def sources(steps: int, n_step: int) -> np.ndarray:
    """The time that each of 1..steps-1 is forecast from: one back before `n_step`, then `n_step` back."""
    earlier = np.arange(steps - 1)
    earlier[n_step - 1 :] -= n_step - 1
    return earlier


@dataclass
class Span:
    """`dt` is `(..., interval)`, with zeros for unused intervals, and `start` has the times at which they begin.

    `controls` `(..., interval, control)` are those at that time. Unless they are held, `bends`
    `(..., interval, power, control)` has their coefficients for the powers 1.. of the interval's elapsed share.
    """

    dt: Tensor
    controls: Tensor
    start: Tensor | None = None
    bends: Tensor | None = None
    #: Whether some intervals of no length lie between replicates, and not in the padding.
    replicates: bool = False
    #: Where a `Division` has made these steps: the time whose process noise each gets, in place of `dt`.
    noise_time: Tensor | None = None
    #: 1 where an interval begins at a row of the data, and 0 inside one or over padding. By default all do.
    fresh: Tensor | None = None
    #: What guide and model both derive from the span, such as the kernels' intervals.
    derived: dict[Any, Any] = field(default_factory=dict, repr=False)

    @classmethod
    def over(cls, times: Tensor, controls: Tensor, bends: Tensor, lengths: Tensor | None = None) -> Span:
        """One-step forecasts between `times` `(sequence, time)`, which are padding beyond any `lengths`.

        The others have a row per time or per step. `bends` are those of `interpolation.bends`.
        """
        steps = times.shape[1] - 1
        if bends.shape[-2] > _CUBIC:
            controls, bends = controls[:, :steps] + bends[:, :steps, _CUBIC], bends[:, :, :_CUBIC]
        bent = bends[:, :steps, None] if bends.shape[-2] else None
        dt = times.diff().unsqueeze(-1)
        fresh = torch.ones_like(dt)
        if lengths is not None:
            fresh[torch.arange(1, steps + 1) >= lengths[:, None]] = 0.0
        return cls(dt, controls[:, :steps, None], times[:, :-1, None], bent, fresh=fresh)

    def begins_at_row(self) -> Tensor:
        """`fresh`, or its default. Only there do jumps happen."""
        return torch.ones_like(self.dt) if self.fresh is None else self.fresh

    def apply(self, function: Callable[[Tensor], Tensor]) -> Span:
        """The span of `function` of each tensor."""
        tensors = {name: function(part) for name, part in vars(self).items() if isinstance(part, Tensor)}
        return Span(replicates=self.replicates, **tensors)  # type: ignore[arg-type]

    def part(self, begin: Tensor, end: Tensor) -> Span:
        """What lies between these shares of each interval."""
        start = None if self.start is None else self.start + begin * self.dt
        dt, fresh = (end - begin) * self.dt, self.begins_at_row() * (begin == 0)
        if self.bends is None:
            return Span(dt, self.controls, start, replicates=self.replicates, fresh=fresh)
        # The same curves, as polynomials in the elapsed share of the part.
        old, offset, length = self.curves(timed=False).unbind(-2), begin[..., None], (end - begin)[..., None]
        shifted = [
            sum(math.comb(high, low) * offset ** (high - low) * old[high] for high in range(low, len(old)))
            for low in range(len(old))
        ]
        controls, *bends = (length**power * own for power, own in enumerate(shifted))
        return Span(dt, controls, start, torch.stack(bends, -2), self.replicates, fresh=fresh)

    def at(self, step: int) -> Span:
        """The forecasts that end at time `step + 1`."""
        return self.apply(lambda part: part[:, step])

    def joined(self, n_step: int, active: Tensor) -> Span:
        """The n-step forecasts that these one-step ones add up to. Only the `active` ones are not empty."""
        if n_step == 1:
            return self
        steps, device = self.dt.shape[1], self.dt.device
        index = torch.from_numpy(sources(steps + 1, n_step)[:, None] + np.arange(n_step)).to(device)
        used = (index <= torch.arange(steps, device=device)[:, None]) & active.unsqueeze(-1)
        span = self.apply(lambda part: part[:, index.clamp(max=steps - 1), 0])
        span.dt, span.fresh = span.dt * used, span.begins_at_row() * used
        return span

    def curves(self, timed: bool) -> Tensor:
        """`(..., interval, power, input)`, from the power 0 on. If `timed`, the time follows the controls."""
        curves = self.controls.unsqueeze(-2)
        if self.bends is not None:
            curves = torch.cat([curves, self.bends], -2)
        if not timed:
            return curves
        curves = pad(curves, (0, 1, 0, max(0, 2 - curves.shape[-2])))
        curves[..., 0, -1] = (0.0 if self.start is None else self.start) + _INSIDE * self.dt
        curves[..., 1, -1] = (1 - 2 * _INSIDE) * self.dt
        return curves

    def first_inputs(self, timed: bool) -> Tensor:
        """`(..., interval, input)`: the controls at each interval's start and, if `timed`, that time."""
        start = torch.zeros_like(self.dt) if self.start is None else self.start
        return torch.cat([self.controls, start.unsqueeze(-1)], -1) if timed else self.controls
