"""The RK4 flow of a field that has a tape, with its adjoint."""

from __future__ import annotations

from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor
from torch.nn.functional import pad

from ..data.span import Span, substeps
from . import threads
from .compiled import flow as compiled
from .compiled.lanes import LANES
from .compiled.polynomial import Intervals, Polynomial, Scratch, make_scratch
from .door import array, expect, first_order


class Program(NamedTuple):
    """A user's equations as the `code` of `compiled.instructions`, with the nodes that hold its results.

    The first `ends[0]` instructions give the `output`, those up to `ends[1]` the derivatives `by_state`, and the
    rest those `by_parameter`. The tape has `size` coefficients: a polynomial's, the parameters, and constants.
    If the program is `timed`, the time is its last control.
    """

    code: np.ndarray
    ends: tuple[int, int]
    output: np.ndarray
    by_state: np.ndarray
    by_parameter: np.ndarray
    size: int
    timed: bool


_NO_NODES = np.zeros((0, 0), np.uint32)
_NO_PROGRAM = Program(_NO_NODES, (0, 0), np.zeros(0, np.uint32), _NO_NODES, _NO_NODES, 0, False)


def least_positive(like: Tensor) -> float:
    """The floor of a positive state. Its square, and its inverse's, are still normal numbers."""
    return torch.finfo(like.dtype).tiny ** 0.49


class Tape(NamedTuple):
    """A field as a list of products and a `program`, which the kernels run without compiling anything for it.

    `tables` are the `slot`, `term`, `left` and `right` of `compiled.polynomial.Polynomial`, which also
    explains `shift`, `gain` and `rate`. `derivative` has those of `compiled.tangents.Derivative`.
    Gradients go to `coefficients`. An interval takes `least_steps` or more RK4 steps, of at most `max_step`.
    `logs` has the shift and gain of `compiled.logarithms`, if any states are positive.
    """

    coefficients: Tensor
    tables: tuple[np.ndarray, ...]
    derivative: tuple[np.ndarray, ...]
    shift: Tensor
    gain: Tensor
    rate: Tensor
    max_step: float | None = None
    least_steps: int = 1
    program: Program = _NO_PROGRAM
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


class Integration(NamedTuple):
    """The leading arguments of every kernel that integrates."""

    field: Polynomial
    intervals: Intervals
    work: Scratch

    @classmethod
    def of(cls, tape: Tape, span: Span, end: int | None = None) -> Integration:
        """Check `tape`, and lay out the RK4 steps that cover `span`. The program runs to `end`, or for its value."""
        (slot, _, left, _), program = tape.tables, tape.program
        coefficients, variables = array(tape.coefficients, -1).copy(), int((left[1:] == 0).sum())
        expect("the field's coefficients, flattened", coefficients, [program.size or int(slot[-1, -1]) + 1])
        expect("the field's loc", tape.shift, [variables])
        expect("the field's scale", tape.gain, [variables])
        expect("the field's rates", tape.rate, [len(slot)])
        expect("the controls", span.controls, [*span.dt.shape, variables - len(slot) - program.timed])
        logs = np.zeros((0, len(slot)), coefficients.dtype)
        if tape.logs is not None:
            expect("the positive states", tape.logs, [2, len(slot)])
            logs = array(pad(tape.logs, (0, 0, 0, 1), value=least_positive(tape.logs)))
        code = program.code[: program.ends[0] if end is None else end]
        frame = map(array, (tape.shift, tape.gain, tape.rate))
        field = Polynomial(coefficients, *tape.tables, code, program.output, *frame, logs)  # type: ignore[call-arg]
        key = "intervals", tape.max_step, tape.least_steps, program.timed
        if key not in span.derived:
            shape = span.dt.shape[:-1].numel(), span.dt.shape[-1]
            dt = array(span.dt, *shape)
            count = substeps(dt, tape.max_step, tape.least_steps)
            step = (dt / np.maximum(count, 1)).astype(field.rate.dtype)
            curves = span.curves(program.timed).flatten(-2)
            span.derived[key] = Intervals(step, count, array(curves, *shape, curves.shape[-1]))
        return cls(field, span.derived[key], make_scratch(field, span.derived[key]))

    @property
    def work_per_point(self) -> int:
        """Roughly the cost of one forecast, in the multiplications of a matrix product."""
        operations, states = self.field.term.size + len(self.field.code), len(self.field.rate)
        return 8 * operations * len(self.work.steps) + 200 * states

    def fresh(self, sources: bool = False) -> Integration:
        """The same with zeroed buffers."""
        return self._replace(work=make_scratch(self.field, self.intervals, sources))

    def reset(self) -> Integration:
        """The same buffers, ready for an adjoint pass."""
        self.work.coefficient_grad.fill(0)
        return self


def check_states(tape: Tape, z: Tensor, span: Span) -> None:
    """Leading dimensions of `z` share the span, and so do those where the span has a leading 1."""
    points = list(span.dt.shape[:-1])
    while points and points[0] == 1:
        del points[0]
    expect(f"the states of a field on {len(tape.rate)}", z, [*points, len(tape.rate)], leading=True)


def _carry(integration: Integration, passes: int, z: np.ndarray, *arrays: np.ndarray) -> list[Scratch]:
    """Run the kernel, which integrates each point `passes` times. Returns the buffers of each thread."""

    def share(start: int, stop: int) -> Scratch:
        own = integration.fresh() if start else integration
        compiled.carry(*own, np.zeros((2, LANES), np.int64), start, stop, z, *arrays)
        return own.work

    return threads.run(share, threads.shares(len(z), len(z) * passes * integration.work_per_point, LANES))


@first_order
class _Flow(torch.autograd.Function):
    @staticmethod
    def forward(ctx: Any, z: Tensor, coefficients: Tensor, integration: Integration) -> Tensor:
        z = z.contiguous()
        out, flat = torch.zeros_like(z), array(z, -1, z.shape[-1])
        _carry(integration, 1, flat, flat[:0], array(out, *flat.shape))
        ctx.save_for_backward(z)
        ctx.integration, ctx.shape = integration, coefficients.shape
        return out

    @staticmethod
    def backward(ctx: Any, seed: Tensor) -> tuple[Tensor, Tensor, None]:
        (z,) = ctx.saved_tensors
        grad = torch.zeros_like(z)
        flat = (array(x, -1, z.shape[-1]) for x in (z, seed, grad))
        works = _carry(ctx.integration.reset(), 3, *flat)
        by_coefficient = sum(work.coefficient_grad.sum(1) for work in works)
        return grad, torch.from_numpy(by_coefficient).reshape(ctx.shape), None


def flow(tape: Tape, z: Tensor, span: Span) -> Tensor:
    """F(z). The trailing batch dimensions of `z` are those of `span`."""
    check_states(tape, z, span)
    return _Flow.apply(z, tape.coefficients, Integration.of(tape, span))


class Runs:
    """`flow` without gradients through the steps of `span` `(sequence, step, interval)`, with the set-up done once."""

    def __init__(self, tape: Tape, span: Span) -> None:
        self.tape, self.first = tape, span.at(0)
        if "by step" not in span.derived:
            span.derived["by step"] = span.apply(lambda part: part.transpose(0, 1))
        self.integration = Integration.of(tape, span.derived["by step"])

    def carry(self, z: Tensor, shocks: Tensor, start: int = 0) -> Tensor:
        """From `z`, through the steps from `start` on. The `shocks` `(step, *z.shape)` after each become the path."""
        check_states(self.tape, z, self.first)
        expect("the shocks", shocks, [len(shocks), *z.shape])
        sequences = len(self.first.dt)
        rows = slice(start * sequences, (start + len(shocks)) * sequences)
        intervals = Intervals(*(part[rows] for part in self.integration.intervals))
        expect("the steps", intervals.step[:, 0], [len(shocks) * sequences])
        path = shocks.to(self.tape.rate).contiguous()
        flat = array(z.to(path), -1, z.shape[-1])
        if path.numel():
            run = self.integration._replace(intervals=intervals)
            _carry(run, len(path), flat, flat[:0], array(path, -1, z.shape[-1]))
        return path
