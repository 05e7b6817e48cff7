"""The flow F of a field, by a Runge–Kutta method: the classical one, or an implicit one for stiff systems."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from functools import partial
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor, nn

from .. import kernels
from ..data.span import Span, substeps
from .fields import call_field, has_jumps, is_timed, tape_of
from .positive import flags, to_states, to_values


def slope_at(field: nn.Module, z: Tensor, curves: Tensor, share: Tensor | float) -> Tensor:
    """dz/dt once this `share` of an interval has elapsed. `curves` are that interval's, from `Span.curves`."""
    inputs = curves[..., -1, :]
    for power in reversed(range(curves.shape[-2] - 1)):
        inputs = curves[..., power, :] + share * inputs
    if is_timed(field):
        return call_field(field, z, inputs[..., :-1], inputs[..., -1])
    return call_field(field, z, inputs)


def jumped(field: Any, z: Tensor, span: Span, interval: int = 0) -> Tensor:
    """The values `z` after any jump at the start of an interval."""
    if not has_jumps(field):
        return z
    inputs = span.first_inputs(timed=True)[..., interval, :].expand(*z.shape[:-1], -1)
    fresh = span.begins_at_row()[..., interval, None] > 0
    return torch.where(fresh, z + field.jump(z, inputs[..., :-1], inputs[..., -1]), z)


def _implicit_point(slope: Callable[[Tensor], Tensor], base: Tensor, weight: Tensor, z: Tensor) -> Tensor:
    """The root of Y = base + weight · slope(Y), by Newton's method from `z`. NaN if it finds none.

    Only the last two corrections carry gradients. At a root, that gives the derivatives of the implicit function.
    """
    eye, eps = torch.eye(z.shape[-1]).to(z), torch.finfo(z.dtype).eps

    def corrected(point: Tensor, matrix: Tensor) -> Tensor:
        return point + torch.linalg.solve_ex(matrix, base + weight * slope(point) - point).result

    with torch.no_grad():
        point = z.detach()
        for _ in range(kernels.NEWTON_ITERATIONS):
            size = point.abs() + z.abs()
            nudge = eps ** (1 / 3) * size.maximum(eps**0.25 * size.amax(-1, keepdim=True)).clamp(min=eps)
            moves = nudge * eye.view(len(eye), *[1] * (z.dim() - 1), -1)
            jacobian = (slope(point + moves) - slope(point - moves)).movedim(0, -1) / (
                2 * nudge.unsqueeze(-2)
            )
            matrix = eye - weight.unsqueeze(-1) * jacobian
            point, before = corrected(point, matrix), point
            if not ((point - before).abs() > eps**0.5 * size).any():
                break
        failed = (point - before).norm(dim=-1, keepdim=True) > kernels.FAILED * size.norm(
            dim=-1, keepdim=True
        )
    return corrected(corrected(point, matrix), matrix).masked_fill(failed, torch.nan)


class Solver(NamedTuple):
    """It takes `least_steps` or more steps over an interval, whose mean length is at most `max_step`.

    Those of RK4 are equal. `implicit` ones begin short, since a dose or a first state sets off the fast modes.
    `stepping` chooses all three.
    """

    max_step: float | None = None
    least_steps: int = 1
    implicit: bool = False

    def counts(self, dt: Tensor) -> np.ndarray:
        """The steps of each interval."""
        return substeps(dt.detach().cpu().numpy(), self.max_step, self.least_steps)

    def cost(self, dt: Tensor) -> int:
        """That of all the intervals, in steps of RK4."""
        return int(self.counts(dt).sum()) * (kernels.IMPLICIT_COST if self.implicit else 1)

    def halved(self) -> Solver:
        """One with twice as many in every interval, or nearly."""
        return Solver(self.max_step and self.max_step / 2, 2 * self.least_steps, self.implicit)

    def tape(self, field: nn.Module, positive: Sequence[int] = ()) -> kernels.Tape | None:
        """What `flow` computes, for the kernels; None if they cannot."""
        tape = tape_of(field)
        if tape is None or (self.implicit and not tape.program.differentiated):
            return None
        logs = torch.stack([torch.zeros_like(tape.rate), flags(positive, tape.rate)]) if positive else None
        return tape._replace(**self._asdict(), logs=logs)

    def flow(self, field: nn.Module, z: Tensor, span: Span, positive: Sequence[int] = ()) -> Tensor:
        """F(z), on the kernels if the field has a tape. The trailing batch dimensions of `z` are those of `span`.

        The `positive` states are logarithms. The steps carry their values, so that one may start from nearly zero.
        """
        tape = self.tape(field, positive) if kernels.serves(z) and z.numel() else None
        if tape is None:
            return to_states(self.reference(field, to_values(z, positive), span), positive)
        return kernels.flow(tape, z, span)

    def reference(self, field: nn.Module, z: Tensor, span: Span) -> Tensor:
        """F(z) in plain torch."""
        counts = self.counts(span.dt)
        for interval, curves in enumerate(span.curves(is_timed(field)).unbind(-3)):
            z = jumped(field, z, span, interval)
            count = torch.from_numpy(counts[..., interval, None]).to(span.dt)
            step, part = span.dt[..., interval, None] / count.clamp(min=1), 1 / count.clamp(min=1)
            for done in range(int(count.max()) if count.numel() else 0):
                begun, length = (done**2 * part, (2 * done + 1) * part) if self.implicit else (done, 1)
                z = self._step(field, z, curves, step * length * (done < count), begun * part, length * part)
        return z

    def _step(
        self, field: nn.Module, z: Tensor, curves: Tensor, h: Tensor, begun: Tensor, part: Tensor
    ) -> Tensor:
        """One of the length `h`, which is this `part` of its interval after the share that has `begun`."""
        a, b, c = (own.tolist() for own in (kernels.SDIRK4 if self.implicit else kernels.RK4))
        point, moves = z, list[Tensor]()

        def plus(weights: list[float]) -> Tensor:
            total = z
            for weight, move in zip(weights, moves):
                total = total.add(move, alpha=weight) if weight else total
            return total

        for stage, weights in enumerate(a):
            share = (begun + c[stage] * part).clamp(max=1) if curves.shape[-2] > 1 else 0.0
            slope, base = partial(slope_at, field, curves=curves, share=share), plus(weights)
            if self.implicit:
                point = _implicit_point(slope, base, weights[stage] * h, point)
                moves.append((point - base) / weights[stage])
            else:
                moves.append(h * slope(base))
        return plus(b)
