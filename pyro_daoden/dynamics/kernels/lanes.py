"""Sixteen trajectories at once, as one SIMD value.

A recurrence cannot be vectorised over time, and three states are too few to vectorise over. The
kernels therefore advance `LANES` trajectories together. Their scratch buffers have the shape
`(row, LANES)`; `load` reads a row as a value that supports `+ - * /`, and `store` writes one.
LLVM lowers these to the vector instructions of whatever processor it finds. Numba's own vectoriser
gives up on loops this short.
"""

from __future__ import annotations

import operator
from typing import Any

import numpy as np
from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.extending import intrinsic, lower_builtin, models, register_model, type_callable

from .jit import helper

LANES = 16
LOWEST_LIFT = -30.0  # below this, the two terms of squareplus cancel in float32


def scratch(rows: int, dtype: Any) -> np.ndarray:
    """A zeroed buffer whose rows each start a cache line."""
    flat = np.zeros((rows + 1) * LANES, dtype)
    skip = -flat.ctypes.data % 64 // flat.itemsize
    return flat[skip : skip + rows * LANES].reshape(rows, LANES)


class Lanes(types.Type):
    """The Numba type of one row."""

    def __init__(self, dtype: Any) -> None:
        self.dtype = dtype
        super().__init__(f"Lanes({dtype})")


@register_model(Lanes)
class _Model(models.PrimitiveModel):
    def __init__(self, manager: Any, kind: Lanes) -> None:
        super().__init__(manager, kind, ir.VectorType(manager.lookup(kind.dtype).get_value_type(), LANES))


def _address(context: Any, builder: Any, signature: Any, args: Any) -> Any:
    array, row = signature.args[:2]
    data = context.make_array(array)(context, builder, args[0]).data
    vector = context.get_value_type(Lanes(array.dtype))
    index = context.cast(builder, args[1], row, types.intp)
    return builder.gep(builder.bitcast(data, vector.as_pointer()), [index])


def _widen(context: Any, builder: Any, value: Any, source: Any, kind: Lanes) -> Any:
    if isinstance(source, Lanes):
        return value
    blank = ir.Constant(context.get_value_type(kind), ir.Undefined)
    first = builder.insert_element(blank, context.cast(builder, value, source, kind.dtype), ir.IntType(32)(0))
    return builder.shuffle_vector(first, blank, ir.Constant(ir.VectorType(ir.IntType(32), LANES), None))


@intrinsic
def _load(typer: Any, buffer: Any, row: Any) -> Any:
    def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        return builder.load(_address(context, builder, signature, args), align=4)

    return Lanes(buffer.dtype)(buffer, row), emit


@intrinsic
def _store(typer: Any, buffer: Any, row: Any, value: Any) -> Any:
    def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        wide = _widen(context, builder, args[2], value, Lanes(buffer.dtype))
        builder.store(wide, _address(context, builder, signature, args), align=4)
        return context.get_dummy_value()

    return types.none(buffer, row, value), emit


@intrinsic
def _if_positive(typer: Any, test: Any, then: Any, otherwise: Any) -> Any:
    def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        flags = builder.fcmp_ordered(">", args[0], ir.Constant(args[0].type, None))
        choices = (_widen(context, builder, v, k, test) for v, k in zip(args[1:], (then, otherwise)))
        return builder.select(flags, *choices)

    return test(test, then, otherwise), emit


@intrinsic
def _root(typer: Any, value: Any) -> Any:
    def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        name, vector = f"llvm.sqrt.v{LANES}f{value.dtype.bitwidth}", args[0].type
        function = cgutils.get_or_insert_function(builder.module, ir.FunctionType(vector, [vector]), name)
        return builder.call(function, args)

    return value(value), emit


@intrinsic
def _is_zero(typer: Any, value: Any) -> Any:
    def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        flags = builder.fcmp_unordered("!=", args[0], ir.Constant(args[0].type, None))
        return builder.icmp_unsigned("==", builder.bitcast(flags, ir.IntType(LANES)), ir.IntType(LANES)(0))

    return types.boolean(value), emit


# Kernels call these without the typing context that their Python signatures show.
load: Any = _load
store: Any = _store
if_positive: Any = _if_positive
root: Any = _root
is_zero: Any = _is_zero


def _define(operation: Any, instruction: str) -> None:
    @type_callable(operation)
    def _type(context: Any) -> Any:
        def result(left: Any, right: Any) -> Any:
            return next((kind for kind in (left, right) if isinstance(kind, Lanes)), None)

        return result

    def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        operands = (_widen(context, builder, v, k, signature.return_type) for v, k in zip(args, signature.args))
        return getattr(builder, instruction)(*operands, flags=("contract",))

    for kinds in ((Lanes, Lanes), (Lanes, types.Number), (types.Number, Lanes)):
        lower_builtin(operation, *kinds)(emit)


for _operation, _instruction in (
    (operator.add, "fadd"),
    (operator.sub, "fsub"),
    (operator.mul, "fmul"),
    (operator.truediv, "fdiv"),
):
    _define(_operation, _instruction)


@helper
def pull(buffer: np.ndarray, source: np.ndarray, rows: np.ndarray, offset: int) -> None:
    """Copy `source[rows[lane] + offset]` into each lane."""
    for lane in range(LANES):
        row = np.uint64(rows[lane] + offset)
        for column in range(source.shape[1]):
            buffer[column, lane] = source[row, column]


@helper
def push(buffer: np.ndarray, target: np.ndarray, rows: np.ndarray, offset: int, count: int) -> None:
    """Add the first `count` lanes to `target[rows[lane] + offset]`."""
    for lane in range(count):
        row = np.uint64(rows[lane] + offset)
        for column in range(target.shape[1]):
            target[row, column] += buffer[column, lane]


@helper
def silence(buffer: np.ndarray, count: int) -> None:
    """Zero the lanes that only fill up a block, so that they add nothing to a gradient."""
    for row in range(len(buffer)):
        for lane in range(count, LANES):
            buffer[row, lane] = 0


@helper
def squareplus(buffer: np.ndarray, row: int) -> None:
    """Replace x by (x + √(x² + 4)) / 2."""
    x = load(buffer, row)
    x = if_positive(x - LOWEST_LIFT, x, LOWEST_LIFT)
    store(buffer, row, (x + root(x * x + 4.0)) * 0.5)
