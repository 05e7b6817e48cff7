"""The flow of a field that has a tape, and its Jacobians, as differentiable functions of tensors."""

from __future__ import annotations

from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor
from torch.nn.functional import pad

from ..data.span import Span, substeps
from .compiled.runge_kutta import Intervals
from .door import array, expect, first_order
from .field import CompiledField, Integration, intervals
from .program import Program
from .tableaux import RK4, SDIRK4


def least_positive(like: Tensor) -> float:
    """The floor of a positive state. Its square, and its inverse's, are still normal numbers."""
    return torch.finfo(like.dtype).tiny ** 0.49


class Tape(NamedTuple):
    """A field as a `program`, which the kernels run without compiling anything for it.

    Gradients go to `coefficients`. `compiled.field` explains `shift`, `gain` and `rate`. An interval takes
    `least_steps` or more steps of at most `max_step`, which may be `implicit`. `logs` has the shift and gain of
    `compiled.logarithms`, if any states are positive.
    """

    coefficients: Tensor
    program: Program
    shift: Tensor
    gain: Tensor
    rate: Tensor
    max_step: float | None = None
    least_steps: int = 1
    implicit: bool = False
    logs: Tensor | None = None

    def standardised(self, loc: Tensor, scale: Tensor) -> Tape:
        """The same field for the states `(z - loc) / scale`."""
        expect("the states' scales", scale, self.rate.shape)
        states, logs = len(scale), self.logs
        if logs is not None:
            positive, logs = logs[1] != 0, torch.stack([logs[0] + logs[1] * loc, logs[1] * scale])
            loc, scale = loc.masked_fill(positive, 0.0), scale.masked_fill(positive, 1.0)
        shift = torch.cat([(self.shift[:states] - loc) / scale, self.shift[states:]])
        gain = torch.cat([self.gain[:states] * scale, self.gain[states:]])
        return self._replace(shift=shift, gain=gain, rate=self.rate / scale, logs=logs)

    def compiled(self) -> CompiledField:
        """With the present values of the coefficients."""
        logs = (
            None
            if self.logs is None
            else array(pad(self.logs, (0, 0, 0, 2), value=least_positive(self.logs)))
        )
        frame = array(self.shift), array(self.gain), array(self.rate)
        return CompiledField(self.program, array(self.coefficients, -1), frame, logs)

    def intervals(self, span: Span) -> Intervals:
        """The steps that cover `span`."""
        program = self.program
        controls = program.variables - program.states - program.timed - program.jumps
        expect("the controls", span.controls, [*span.dt.shape, controls])
        key = "intervals", self.max_step, self.least_steps, self.implicit, program.timed, program.jumps
        if (key, self.rate.dtype) not in span.derived:
            span.derived[key, self.rate.dtype] = self._intervals(span)
        return span.derived[key, self.rate.dtype]

    def _intervals(self, span: Span) -> Intervals:
        shape = span.dt.shape[:-1].numel(), span.dt.shape[-1]
        dt = array(span.dt, *shape)
        counts = substeps(dt, self.max_step, self.least_steps)
        inputs = span.curves(self.program.timed)
        curves = array(inputs, *shape, *inputs.shape[-2:])
        method, dtype = SDIRK4 if self.implicit else RK4, array(self.rate).dtype
        if not self.program.jumps:
            return intervals(dt.astype(dtype), counts, curves, method)

        def in_turn(jump: np.ndarray, flow: np.ndarray) -> np.ndarray:
            return np.stack([jump, flow], 2).reshape(shape[0], 2 * shape[1], *flow.shape[2:])

        # Each interval follows a jump of its own.
        fresh, first = array(span.begins_at_row(), *shape), span.first_inputs(self.program.timed)
        flowing = np.pad(curves, ((0, 0),) * 3 + ((0, 1),))
        jumping = np.zeros_like(flowing)
        jumping[:, :, 0] = array(pad(first, (0, 1), value=1.0), *shape, flowing.shape[-1])
        pairs = in_turn(fresh, dt).astype(dtype), in_turn(fresh, counts), in_turn(jumping, flowing)
        return intervals(*pairs, method, flows=np.arange(2 * shape[1]) % 2)

    def over(self, span: Span) -> Integration:
        """Ready to integrate."""
        return self.compiled().over(self.intervals(span))


def _check_states(tape: Tape, z: Tensor, span: Span) -> None:
    """Leading dimensions of `z` share the span, and so do those where the span has a leading 1."""
    points = list(span.dt.shape[:-1])
    while points and points[0] == 1:
        del points[0]
    expect(f"the states of a field on {len(tape.rate)}", z, [*points, len(tape.rate)], leading=True)


def _points(z: Tensor) -> Any:
    return array(z, -1, z.shape[-1])


@first_order
class _Flow(torch.autograd.Function):
    @staticmethod
    def forward(ctx: Any, z: Tensor, coefficients: Tensor, field: CompiledField, steps: Intervals) -> Tensor:
        ctx.save_for_backward(z)
        ctx.field = field
        ctx.integration = field.over(steps)
        ctx.shape = coefficients.shape
        return torch.from_numpy(field.carry(ctx.integration, _points(z)).reshape(z.shape))

    @staticmethod
    def backward(ctx: Any, seed: Tensor) -> tuple[Tensor, Tensor, None, None]:
        (z,) = ctx.saved_tensors
        by_z, by_coefficient = ctx.field.carry_adjoint(ctx.integration, _points(z), _points(seed))
        return (
            torch.from_numpy(by_z.reshape(z.shape)),
            torch.from_numpy(by_coefficient.reshape(ctx.shape)),
            None,
            None,
        )


def flow(tape: Tape, z: Tensor, span: Span) -> Tensor:
    """F(z). The trailing batch dimensions of `z` are those of `span`."""
    _check_states(tape, z, span)
    return _Flow.apply(z, tape.coefficients, tape.compiled(), tape.intervals(span))


@first_order
class _Jacobian(torch.autograd.Function):
    @staticmethod
    def forward(
        ctx: Any, z: Tensor, coefficients: Tensor, field: CompiledField, steps: Intervals
    ) -> tuple[Tensor, Tensor]:
        ctx.save_for_backward(z)
        ctx.field = field
        ctx.steps = steps
        ctx.shape = coefficients.shape
        forecast, by_state, _ = field.linearise(steps, _points(z))
        return torch.from_numpy(forecast.reshape(z.shape)), torch.from_numpy(
            by_state.reshape(*z.shape, z.shape[-1])
        )

    @staticmethod
    def backward(ctx: Any, forecast_seed: Tensor, seed: Tensor) -> tuple[Tensor, Tensor, None, None]:
        (z,) = ctx.saved_tensors
        seeds = _points(forecast_seed), array(seed, -1, *seed.shape[-2:])
        by_z, by_coefficient = ctx.field.linearise_adjoint(ctx.steps, _points(z), *seeds)
        return (
            torch.from_numpy(by_z.reshape(z.shape)),
            torch.from_numpy(by_coefficient.reshape(ctx.shape)),
            None,
            None,
        )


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
    _check_states(tape, z, span)
    forecast, jacobian = _Jacobian.apply(z, tape.coefficients, tape.compiled(), tape.intervals(span))
    return forecast, _of_logarithms(tape, forecast, jacobian, z)


def flow_slopes(tape: Tape, z: Tensor, span: Span) -> Tensor:
    """∂F/∂coefficients, without a program's constants."""
    _check_states(tape, z, span)
    columns = tape.program.columns
    forecast, _, slopes = tape.compiled().linearise(tape.intervals(span), _points(z), columns)
    forecast, slopes = forecast.reshape(z.shape), slopes.reshape(*z.shape, columns)
    return _of_logarithms(tape, torch.from_numpy(forecast), torch.from_numpy(slopes))


class Runs:
    """`flow` without gradients through the steps of `span` `(sequence, step, interval)`, with the set-up done once."""

    def __init__(self, tape: Tape, span: Span) -> None:
        self.tape, self.first = tape, span.at(0)
        if "by step" not in span.derived:
            span.derived["by step"] = span.apply(lambda part: part.transpose(0, 1))
        self.field = tape.compiled()
        self.integration = self.field.over(tape.intervals(span.derived["by step"]))

    def carry(self, z: Tensor, shocks: Tensor, start: int = 0) -> Tensor:
        """The path from `z` through the steps from `start` on, with `shocks` `(step, *z.shape)` after each."""
        _check_states(self.tape, z, self.first)
        expect("the shocks", shocks, [len(shocks), *z.shape])
        sequences, steps = len(self.first.dt), self.integration.intervals
        table = steps.table[start * sequences : (start + len(shocks)) * sequences]
        expect("the steps", table, [len(shocks) * sequences, table.shape[1]])
        points = _points(z.to(self.tape.rate))
        own = self.integration._replace(intervals=steps._replace(table=table))
        path = self.field.carry(own, points, array(shocks.to(self.tape.rate), len(shocks), *points.shape))
        return torch.from_numpy(path.reshape(shocks.shape))
