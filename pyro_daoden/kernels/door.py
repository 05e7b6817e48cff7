"""What every call of a kernel passes: the off switch, the shape check, and the refusal of second derivatives."""

from __future__ import annotations

import os
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from typing import Any

import numpy as np
import torch
from torch import Tensor, nn

_enabled = os.environ.get("PYRO_DAODEN_KERNELS") != "0"


@contextmanager
def use_kernels(enabled: bool) -> Iterator[None]:
    """Turn the compiled kernels on or off inside a `with` block.

    Without them everything runs in plain torch: with the same results up to rounding, with derivatives of
    any order, and many times slower. `PYRO_DAODEN_KERNELS=0` in the environment turns them off from the start.
    """
    global _enabled
    before, _enabled = _enabled, bool(enabled)
    try:
        yield
    finally:
        _enabled = before


def enabled() -> bool:
    """Whether the switch is on."""
    return _enabled


def serves(tensor: Tensor) -> bool:
    """Whether the kernels are on, and serve this device and dtype."""
    return _enabled and tensor.is_cpu and tensor.dtype in (torch.float32, torch.float64)


def serves_single(tensor: Tensor) -> bool:
    """`serves`, for the kernels that only replace small torch operations in float32.

    A tensor subclass must see those operations; `pyro.render_model` finds its edges through one.
    """
    return (
        _enabled
        and type(tensor) in (Tensor, nn.Parameter)
        and tensor.is_cpu
        and tensor.dtype == torch.float32
    )


def expect(what: str, array: Tensor | np.ndarray, shape: Sequence[int], *, leading: bool = False) -> None:
    """Refuse an array unless it has `shape`, after any further dimensions if `leading`."""
    found = tuple(array.shape)
    if (found[max(0, len(found) - len(shape)) :] if leading else found) != tuple(shape):
        raise ValueError(
            f"The shape of {what} is {found}, but must {'end in' if leading else 'be'} {tuple(shape)}. "
            "Check that the model's parts, the guide and the data agree in their states, channels and controls."
        )


def expect_indices(what: str, indices: Tensor | np.ndarray, count: int) -> None:
    """Refuse indices that point outside `count` entries."""
    values = np.asarray(indices)
    if values.size and not (values.min() >= 0 and values.max() < count):
        raise ValueError(
            f"{what} must lie in 0..{count - 1}, but reach from {values.min()} to {values.max()}."
        )


def array(tensor: Tensor, *shape: int) -> np.ndarray:
    """A contiguous NumPy view, or copy, for a kernel."""
    values = np.ascontiguousarray((tensor.detach() if tensor.requires_grad else tensor).numpy())
    return values.reshape(shape) if shape else values


class _NoSecondDerivative(torch.autograd.Function):
    """Ties a gradient to its kernel's inputs. Without that link, autograd takes its derivative for zero."""

    @staticmethod
    def forward(ctx: Any, gradient: Tensor, *inputs: Tensor) -> Tensor:
        return gradient.clone()

    @staticmethod
    def backward(ctx: Any, _: Tensor) -> Any:
        raise NotImplementedError(
            "The compiled kernels have first derivatives only. For higher ones, run the model inside "
            "`with pyro_daoden.use_kernels(False):`."
        )


def first_order(function: Any) -> Any:
    """Decorate an autograd function whose `backward` is a kernel, so that a second derivative raises."""
    forward, backward = function.forward, function.backward

    def remember_inputs(ctx: Any, *arguments: Any) -> Any:
        ctx.differentiable = [each for each, needed in zip(arguments, ctx.needs_input_grad) if needed]
        return forward(ctx, *arguments)

    def guard_gradients(ctx: Any, *seeds: Tensor) -> Any:
        gradients = backward(ctx, *seeds)
        if not torch.is_grad_enabled():  # it is on only under create_graph=True
            return gradients
        sources = *ctx.differentiable, *seeds
        return tuple(
            each if each is None else _NoSecondDerivative.apply(each, *sources) for each in gradients
        )

    function.forward, function.backward = staticmethod(remember_inputs), staticmethod(guard_gradients)
    return function
