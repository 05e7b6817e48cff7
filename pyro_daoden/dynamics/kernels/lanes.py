"""Sixteen trajectories at once, as one SIMD value.

A recurrence cannot be vectorised over time, and three states are too few to vectorise over. The
kernels therefore advance `LANES` trajectories together. Their scratch buffers have the shape
`(row, LANES)`; `load` reads a row as a value that supports `+ - * /`, and `store` writes one.
LLVM lowers these to the vector instructions of whatever processor it finds. Numba's own vectoriser
gives up on loops this short.
"""

from __future__ import annotations

import itertools
import operator
from collections.abc import Sequence
from typing import Any

import numpy as np
from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.extending import intrinsic, lower_builtin, models, register_model, type_callable

from .jit import helper, inlined

LANES = 16
LOWEST_LIFT = -30.0  # below this, the two terms of squareplus cancel in float32


def scratch(sizes: Sequence[int], dtype: Any) -> list[np.ndarray]:
    """Zeroed buffers with these numbers of rows, each of which starts a cache line."""
    ends = list(itertools.accumulate(sizes, initial=0))
    flat = np.zeros((ends[-1] + 1) * LANES, dtype)
    skip = -flat.ctypes.data % 64 // flat.itemsize
    rows = flat[skip : skip + ends[-1] * LANES].reshape(-1, LANES)
    return [rows[start:end] for start, end in itertools.pairwise(ends)]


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
        operands = (
            _widen(context, builder, v, k, signature.return_type) for v, k in zip(args, signature.args)
        )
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


def _transfer(context: Any, builder: Any, signature: Any, args: Any, lanes: Any, move: Any) -> Any:
    """Emit `move(address in the buffer, address in the table)` for each column of each lane."""
    buffer, table, rows = (
        context.make_array(k)(context, builder, v) for k, v in zip(signature.args[:3], args)
    )
    columns = cgutils.unpack_tuple(builder, table.shape)[1]
    size = columns.type
    offset = context.cast(builder, args[3], signature.args[3], types.intp)

    def start(lane: Any) -> Any:
        row = builder.add(builder.load(builder.gep(rows.data, [lane])), offset)
        return builder.gep(table.data, [builder.mul(row, columns)])

    def copy(starts: list[tuple[Any, Any]]) -> None:
        with cgutils.for_range(builder, columns) as loop:
            line = builder.gep(buffer.data, [builder.mul(loop.index, size(LANES))])
            move(line, [(lane, builder.gep(address, [loop.index])) for lane, address in starts])

    def whole() -> None:
        copy([(size(lane), start(size(lane))) for lane in range(LANES)])

    if lanes is None:
        whole()
    else:
        with builder.if_else(builder.icmp_signed("==", lanes, size(LANES)), likely=True) as (full, partial):
            with full:
                whole()
            with partial, cgutils.for_range(builder, lanes) as loop:
                copy([(loop.index, start(loop.index))])
    return context.get_dummy_value()


@intrinsic
def _pull(typer: Any, buffer: Any, source: Any, rows: Any, offset: Any) -> Any:
    """Copy `source[rows[lane] + offset]` into each lane."""

    def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        def move(line: Any, cells: Any) -> None:
            vector = ir.Constant(context.get_value_type(Lanes(buffer.dtype)), ir.Undefined)
            for lane, address in cells:
                vector = builder.insert_element(vector, builder.load(address), lane)
            builder.store(vector, builder.bitcast(line, vector.type.as_pointer()), align=4)

        return _transfer(context, builder, signature, args, None, move)

    return (types.none(buffer, source, rows, offset), emit) if buffer.dtype == source.dtype else None


@intrinsic
def _push(typer: Any, buffer: Any, target: Any, rows: Any, offset: Any, count: Any) -> Any:
    """Add the first `count` lanes to `target[rows[lane] + offset]`."""

    def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        def move(line: Any, cells: Any) -> None:
            for lane, address in cells:
                builder.store(
                    builder.fadd(builder.load(address), builder.load(builder.gep(line, [lane]))), address
                )

        return _transfer(context, builder, signature, args, args[4], move)

    return (
        (types.none(buffer, target, rows, offset, types.intp), emit) if buffer.dtype == target.dtype else None
    )


pull: Any = _pull
push: Any = _push


@helper
def silence(buffer: np.ndarray, count: int) -> None:
    """Zero the lanes that only fill up a block, so that they add nothing to a gradient."""
    for row in range(len(buffer)):
        for lane in range(count, LANES):
            buffer[row, lane] = 0


@inlined
def squareplus(buffer: np.ndarray, row: int) -> None:
    """Replace x by (x + √(x² + 4)) / 2."""
    x = load(buffer, row)
    x = if_positive(x - LOWEST_LIFT, x, LOWEST_LIFT)
    store(buffer, row, (x + root(x * x + 4.0)) * 0.5)
