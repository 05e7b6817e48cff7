"""The flow F of a field, by the classical Runge–Kutta method."""

from __future__ import annotations

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor, nn

from .. import kernels
from ..data.span import Span, substeps
from .fields import call_field, is_timed, tape_of
from .positive import flags, to_states, to_values


def slope_at(field: nn.Module, z: Tensor, curves: Tensor, share: Tensor | float) -> Tensor:
    """dz/dt once this `share` of an interval has elapsed. `curves` are that interval's, from `Span.curves`."""
    inputs = curves[..., -1, :]
    for power in reversed(range(curves.shape[-2] - 1)):
        inputs = curves[..., power, :] + share * inputs
    if is_timed(field):
        return call_field(field, z, inputs[..., :-1], inputs[..., -1])
    return call_field(field, z, inputs)


class Solver(NamedTuple):
    """It takes `least_steps` or more equal steps over an interval, each of at most `max_step`.

    `stepping` chooses those numbers.
    """

    max_step: float | None = None
    least_steps: int = 1

    def counts(self, dt: Tensor) -> np.ndarray:
        """The steps of each interval."""
        return substeps(dt.detach().cpu().numpy(), self.max_step, self.least_steps)

    def halved(self) -> Solver:
        """One with twice as many in every interval, or nearly."""
        return Solver(self.max_step and self.max_step / 2, 2 * self.least_steps)

    def tape(self, field: nn.Module, positive: Sequence[int] = ()) -> kernels.Tape | None:
        """What `flow` computes, for the kernels; None if they cannot."""
        tape = tape_of(field)
        if tape is None:
            return None
        logs = torch.stack([torch.zeros_like(tape.rate), flags(positive, tape.rate)]) if positive else None
        return tape._replace(max_step=self.max_step, least_steps=self.least_steps, logs=logs)

    def flow(self, field: nn.Module, z: Tensor, span: Span, positive: Sequence[int] = ()) -> Tensor:
        """F(z), on the kernels if the field has a tape. The trailing batch dimensions of `z` are those of `span`.

        The `positive` states are logarithms. RK4 carries their values, so that one may start from nearly zero.
        """
        tape = self.tape(field, positive) if kernels.serves(z) and z.numel() else None
        if tape is None:
            return to_states(self.reference(field, to_values(z, positive), span), positive)
        return kernels.flow(tape, z, span)

    def reference(self, field: nn.Module, z: Tensor, span: Span) -> Tensor:
        """F(z) in plain torch."""
        counts = self.counts(span.dt)
        for interval, curves in enumerate(span.curves(is_timed(field)).unbind(-3)):
            count = torch.from_numpy(counts[..., interval, None]).to(span.dt)
            step, part = span.dt[..., interval, None] / count.clamp(min=1), 1 / count.clamp(min=1)
            for substep in range(int(count.max()) if count.numel() else 0):
                h, shares = step * (substep < count), [0.0] * 3
                if curves.shape[-2] > 1:
                    shares = [((substep + reach) * part).clamp(max=1) for reach in (0, 0.5, 1)]  # type: ignore[misc]
                k1 = slope_at(field, z, curves, shares[0])
                k2 = slope_at(field, torch.addcmul(z, h / 2, k1), curves, shares[1])
                k3 = slope_at(field, torch.addcmul(z, h / 2, k2), curves, shares[1])
                k4 = slope_at(field, torch.addcmul(z, h, k3), curves, shares[2])
                z = torch.addcmul(z, h / 6, torch.add(k1 + k4, k2 + k3, alpha=2))
        return z
