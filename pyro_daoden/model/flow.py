"""The flow F of a field by the classical Runge–Kutta method, compiled where that is possible."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor, nn
from torch.autograd.function import once_differentiable

from ..data.span import Span
from ..kernels import threads
from ..kernels.compiled import flow as kernels
from ..kernels.compiled.lanes import LANES
from ..kernels.compiled.polynomial import Intervals, Polynomial, Scratch, make_scratch
from .fields import PolynomialField, call_field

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


def rk4(field: nn.Module, z: Tensor, span: Span, max_step: float | None) -> Tensor:
    """The reference flow, in plain torch."""
    counts = torch.from_numpy(substeps(array(span.dt), max_step)).to(span.dt.device)
    for interval in range(span.dt.shape[-1]):
        count, controls = counts[..., interval, None], span.controls[..., interval, :]
        step = span.dt[..., interval, None] / count.clamp(min=1)
        for substep in range(int(count.max()) if count.numel() else 0):
            h = step * (substep < count)
            k1 = call_field(field, z, controls)
            k2 = call_field(field, torch.addcmul(z, h / 2, k1), controls)
            k3 = call_field(field, torch.addcmul(z, h / 2, k2), controls)
            k4 = call_field(field, torch.addcmul(z, h, k3), controls)
            z = torch.addcmul(z, h / 6, torch.add(k1 + k4, k2 + k3, alpha=2))
    return z


def has_kernels(z: Tensor) -> bool:
    """Whether the kernels serve this device and dtype."""
    return z.is_cpu and z.dtype in (torch.float32, torch.float64)


def is_single(tensor: Tensor) -> bool:
    """Whether this is float32 on the CPU: all that the shortcuts around small torch operations serve.

    A subclass must see those operations; `pyro.render_model` finds its edges through one.
    """
    return type(tensor) in (Tensor, nn.Parameter) and tensor.is_cpu and tensor.dtype == torch.float32


def is_compiled(field: nn.Module | None, z: Tensor) -> bool:
    """Whether the kernels can evaluate this field. A subclass with its own `forward` is the user's."""
    return (
        isinstance(field, PolynomialField)
        and type(field).forward is PolynomialField.forward
        and has_kernels(z)
    )


def array(tensor: Tensor, *shape: int) -> np.ndarray:
    """A contiguous NumPy view, or copy, for a kernel."""
    values = np.ascontiguousarray((tensor.detach() if tensor.requires_grad else tensor).numpy())
    return values.reshape(shape) if shape else values


class Compiled(NamedTuple):
    """The leading arguments of every kernel that integrates."""

    field: Polynomial
    intervals: Intervals
    work: Scratch

    @property
    def work_per_point(self) -> int:
        """Roughly the cost of one forecast, in the multiplications of a matrix product."""
        return 8 * self.field.term.size * len(self.work.steps) + 200 * len(self.field.rate)

    def fresh(self) -> Compiled:
        """The same with zeroed buffers."""
        return self._replace(work=make_scratch(self.field, self.intervals))

    def reset(self) -> Compiled:
        """The same buffers, ready for an adjoint pass."""
        self.work.coefficient_grad.fill(0)
        return self

    def coefficient_grad(self, shape: torch.Size) -> Tensor:
        """What an adjoint pass has summed up."""
        return torch.from_numpy(self.work.coefficient_grad.sum(1)).reshape(shape)


def compile_field(
    field: Any, span: Span, max_step: float | None, frame: tuple[Tensor, Tensor] | None = None
) -> Compiled:
    """Kernel arguments for states in data units, or in `(z - loc) / scale` for a `frame`."""
    states, shift, size = field.state_dim, array(field.loc).copy(), array(field.scale)
    dtype, gain, rate = shift.dtype, 1 / size, size[:states] / field.time_scale
    if frame is not None:
        loc, scale = map(array, frame)
        shift[:states], gain[:states], rate = (
            (shift[:states] - loc) / scale,
            gain[:states] * scale,
            rate / scale,
        )
    polynomial = Polynomial(array(field.coefficients, -1).copy(), *field.tables, shift, gain, rate)  # type: ignore[call-arg]
    if ("intervals", max_step) not in span.derived:
        shape = span.dt.shape[:-1].numel(), span.dt.shape[-1]
        dt = array(span.dt, *shape)
        count = substeps(dt, max_step)
        step = (dt / np.maximum(count, 1)).astype(dtype)
        span.derived["intervals", max_step] = Intervals(
            step, count, array(span.controls, *shape, field.control_dim)
        )
    intervals = span.derived["intervals", max_step]
    return Compiled(polynomial, intervals, make_scratch(polynomial, intervals))


def block_index() -> np.ndarray:
    """Scratch for the row numbers of a block of points."""
    return np.zeros((2, LANES), np.int64)


def _at_points(
    kernel: Any, compiled: Compiled, passes: int, z: np.ndarray, *arrays: np.ndarray
) -> list[Scratch]:
    """Run a kernel that integrates each point `passes` times. Returns the buffers of each thread."""

    def share(start: int, stop: int) -> Scratch:
        own = compiled.fresh() if start else compiled
        kernel(*own, block_index(), start, stop, z, *arrays)
        return own.work

    return threads.run(share, threads.shares(len(z), len(z) * passes * compiled.work_per_point, LANES))


class _Flow(torch.autograd.Function):
    @staticmethod
    def forward(ctx: Any, z: Tensor, coefficients: Tensor, compiled: Compiled) -> Tensor:
        z = z.contiguous()
        out, flat = torch.zeros_like(z), array(z, -1, z.shape[-1])
        _at_points(kernels.carry, compiled, 1, flat, flat[:0], array(out, *flat.shape))
        ctx.save_for_backward(z)
        ctx.compiled, ctx.shape = compiled, coefficients.shape
        return out

    @staticmethod
    @once_differentiable
    def backward(ctx: Any, seed: Tensor) -> tuple[Tensor, Tensor, None]:
        (z,) = ctx.saved_tensors
        grad = torch.zeros_like(z)
        flat = (array(x, -1, z.shape[-1]) for x in (z, seed, grad))
        works = _at_points(kernels.carry, ctx.compiled.reset(), 3, *flat)
        by_coefficient = sum(work.coefficient_grad.sum(1) for work in works)
        return grad, torch.from_numpy(by_coefficient).reshape(ctx.shape), None


def flow(field: nn.Module, z: Tensor, span: Span, max_step: float | None) -> Tensor:
    """F(z). The trailing batch dimensions of `z` are those of `span`."""
    if not is_compiled(field, z) or z.numel() == 0:
        return rk4(field, z, span, max_step)
    return _Flow.apply(z, field.coefficients, compile_field(field, span, max_step))


def repeatable_flow(field: nn.Module, span: Span, max_step: float | None) -> Callable[[Tensor], Tensor]:
    """`flow` of a compiled field without gradients, with the set-up done once."""
    compiled, index = compile_field(field, span, max_step), block_index()

    def advance(z: Tensor) -> Tensor:
        out, flat = np.zeros(z.shape, compiled.field.rate.dtype), array(z, -1, z.shape[-1])
        kernels.carry(*compiled, index, 0, len(flat), flat, flat[:0], out.reshape(flat.shape))
        return torch.from_numpy(out)

    return advance


def flow_jacobians(compiled: Compiled, z: Tensor, with_coefficients: bool) -> tuple[Tensor, Tensor, Tensor]:
    """F(z), ∂F/∂z and ∂F/∂coefficients; the last has no columns unless asked for."""
    states, columns = z.shape[-1], len(compiled.field.coefficient) * with_coefficients
    out, by_state, by_coefficient = (z.new_zeros((*z.shape, *tail)) for tail in ((), (states,), (columns,)))
    flat = array(z, -1, states), array(out, -1, states), array(by_state, -1, states)
    _at_points(kernels.jacobians, compiled, 1 + states, *flat, array(by_coefficient, z.numel(), columns))
    return out, by_state, by_coefficient
