"""The Jacobians of the RK4 flow of a field that has a tape."""

from __future__ import annotations

from typing import Any

import numpy as np
import torch
from torch import Tensor

from ..data.span import Span
from . import threads
from .compiled import tangents as compiled
from .compiled.lanes import LANES
from .door import array, expect, first_order
from .flow import Integration, Tape, check_states, least_positive


def _run(kernel: Any, tape: Tape, integration: Integration, z: Tensor, *arguments: Any) -> np.ndarray:
    """Run a kernel at all points. Returns what it added to the coefficients' gradient."""
    tables = [*tape.derivative, tape.program.by_state, tape.program.by_parameter]
    derivative, points = compiled.Derivative(*tables), array(z, -1, z.shape[-1])
    expect("the states that the equations read", derivative.reads, [z.shape[-1], len(derivative.raised)])

    def share(start: int, stop: int) -> list[np.ndarray]:
        own, index = integration.fresh(sources=True), np.zeros((2, LANES), np.int64)
        tangents = compiled.make_tangents(derivative, own.work)
        kernel(*own, index, start, stop, points, derivative, tangents, *arguments)
        return [own.work.coefficient_grad.sum(1)]

    work = points.size * integration.work_per_point
    return threads.total(share, threads.shares(len(points), work, LANES))[0]


def _columns(tape: Tape, integration: Integration, z: Tensor, by_coefficient: bool) -> tuple[Tensor, Tensor]:
    states = z.shape[-1]
    program, columns = tape.program, states
    if by_coefficient:
        constants = program.size and program.size - tape.tables[0].size - program.by_parameter.shape[1]
        columns = tape.coefficients.numel() - constants
    forecast, out = z.new_zeros(z.shape), z.new_empty((*z.shape, columns))
    results = array(forecast, -1, states), array(out, -1, states, columns)
    _run(compiled.jacobian, tape, integration, z, by_coefficient, *results)
    return forecast, out


@first_order
class _Jacobian(torch.autograd.Function):
    @staticmethod
    def forward(ctx: Any, z: Tensor, _: Tensor, tape: Tape, span: Span) -> tuple[Tensor, Tensor]:
        ctx.save_for_backward(z)
        ctx.tape, ctx.integration = tape, Integration.of(tape, span, tape.program.ends[1])
        return _columns(tape, ctx.integration, z, by_coefficient=False)

    @staticmethod
    def backward(ctx: Any, forecast_seed: Tensor, seed: Tensor) -> tuple[Tensor, Tensor, None, None]:
        (z,) = ctx.saved_tensors
        grad, states = z.new_zeros(z.shape), z.shape[-1]
        flat = array(forecast_seed, -1, states), array(seed, -1, states, states), array(grad, -1, states)
        by_coefficient = _run(compiled.jacobian_adjoint, ctx.tape, ctx.integration, z, *flat)
        return grad, torch.from_numpy(by_coefficient).reshape(ctx.tape.coefficients.shape), None, None


def _of_logarithms(tape: Tape, forecast: Tensor, slopes: Tensor, z: Tensor | None = None) -> Tensor:
    """The `slopes` of the states' values as those of the states; and by the states `z`, if given."""
    if tape.logs is None:
        return slopes
    shift, gain = tape.logs

    def unit(states: Tensor) -> Tensor:
        return torch.where(gain != 0, gain * (shift + gain * states).exp(), 1.0)

    floored = (gain != 0) & (unit(forecast) < 1.01 * gain * least_positive(gain))
    slopes = slopes * (~floored / unit(forecast)).unsqueeze(-1)
    return slopes if z is None else slopes * unit(z).unsqueeze(-2)


def flow_jacobian(tape: Tape, z: Tensor, span: Span) -> tuple[Tensor, Tensor]:
    """F(z) and ∂F/∂z. Both are differentiable."""
    check_states(tape, z, span)
    forecast, jacobian = _Jacobian.apply(z, tape.coefficients, tape, span)
    return forecast, _of_logarithms(tape, forecast, jacobian, z)


def flow_slopes(tape: Tape, z: Tensor, span: Span) -> Tensor:
    """∂F/∂coefficients, without a program's constants."""
    check_states(tape, z, span)
    integration = Integration.of(tape, span, len(tape.program.code))
    return _of_logarithms(tape, *_columns(tape, integration, z, by_coefficient=True))
