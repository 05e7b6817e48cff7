"""Sixteen trajectories at once, as one SIMD value.

A recurrence cannot be vectorised over time, and three states are too few to vectorise over. The
kernels therefore advance `LANES` trajectories together. Their scratch buffers have the shape
`(row, LANES)`; `load` reads a row as a value that supports `+ - * /`, and `store` writes one.
LLVM lowers these to the vector instructions of whatever processor it finds. Numba's own vectoriser
gives up on loops this short.

`vectors` views a buffer as an array of such values, so that code written for arrays of floats runs on all lanes. Where
that code branches, `!=` and `>` hold if they do in any lane.
"""

from __future__ import annotations

import ctypes
import itertools
import math
import operator
from collections.abc import Sequence
from typing import Any

import numpy as np
from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.core.typeconv import Conversion
from numba.extending import intrinsic, lower_builtin, lower_cast, models, register_model, type_callable
from numba.np.arrayobj import populate_array

from ... import compat
from .jit import helper, inlined

LANES = 16
LOWEST_LIFT = -30.0  # below this, the two terms of squareplus cancel in float32
_ROUNDER = (
    1.5 * 2**52 + 1023
)  # added to a double, it leaves the rounded value's biased exponent in the low bits
_LOG_2 = 0.693145751953125, 1.4286068203094172e-06  # the first part's multiples are exact


def scratch(sizes: Sequence[int], dtype: Any) -> list[np.ndarray]:
    """Zeroed buffers with these numbers of rows, each of which starts a cache line."""
    ends = list(itertools.accumulate(sizes, initial=0))
    flat = np.zeros((ends[-1] + 1) * LANES, dtype)
    skip = -ctypes.addressof(ctypes.c_char.from_buffer(flat.data)) % 64 // flat.itemsize
    rows = flat[skip : skip + ends[-1] * LANES].reshape(-1, LANES)
    return [rows[start:end] for start, end in itertools.pairwise(ends)]


class Lanes(types.Type):
    """The Numba type of one row."""

    def __init__(self, dtype: Any) -> None:
        self.dtype = dtype
        super().__init__(f"Lanes({dtype})")

    def can_convert_from(self, context: Any, other: Any) -> Any:
        """A number stands for itself in every lane."""
        return Conversion.safe if isinstance(other, types.Float) else None

    def unify(self, context: Any, other: Any) -> Any:
        """A variable that holds lanes may begin as a number."""
        return self if isinstance(other, types.Float) else None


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


@lower_cast(types.Float, Lanes)
def _cast(context: Any, builder: Any, source: Any, kind: Lanes, value: Any) -> Any:
    return _widen(context, builder, value, source, kind)


@intrinsic
def _vectors(typer: Any, buffer: Any) -> Any:
    """A contiguous `(..., LANES)` as an array of one dimension less."""
    kind = types.Array(Lanes(buffer.dtype), buffer.ndim - 1, "C", aligned=False)

    def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        source = context.make_array(buffer)(context, builder, args[0])
        view = context.make_array(kind)(context, builder)
        shape, strides = (cgutils.unpack_tuple(builder, part)[:-1] for part in (source.shape, source.strides))
        data = builder.bitcast(source.data, view.data.type)
        populate_array(view, data, shape, strides, itemsize=strides[-1], meminfo=None)
        return compat.struct_value(view)

    return (kind(buffer), emit) if buffer.layout == "C" else None


@intrinsic
def _load(typer: Any, buffer: Any, row: Any) -> Any:
    def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        return builder.load(_address(context, builder, signature, args), align=4)

    return Lanes(buffer.dtype)(buffer, row), emit


@intrinsic
def _entry(typer: Any, buffer: Any, index: Any) -> Any:
    """One number by its flat index."""

    def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        data = context.make_array(buffer)(context, builder, args[0]).data
        return builder.load(builder.gep(data, [args[1]]))

    return buffer.dtype(buffer, types.intp), emit


@intrinsic
def _pick(typer: Any, values: Any, index: Any) -> Any:
    """A number of a vector that all lanes share, or a row of a buffer that has one for each lane."""

    def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        if values.ndim == 2:
            return builder.load(_address(context, builder, signature, args), align=4)
        data = context.make_array(values)(context, builder, args[0]).data
        return builder.load(builder.gep(data, [context.cast(builder, args[1], index, types.intp)]))

    return (Lanes(values.dtype) if values.ndim == 2 else values.dtype)(values, index), emit


@intrinsic
def _store(typer: Any, buffer: Any, row: Any, value: Any) -> Any:
    def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        wide = _widen(context, builder, args[2], value, Lanes(buffer.dtype))
        builder.store(wide, _address(context, builder, signature, args), align=4)
        return context.get_dummy_value()

    return types.none(buffer, row, value), emit


def _select(comparison: str) -> Any:
    def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        test, *kinds = signature.args
        flags = builder.fcmp_ordered(comparison, args[0], ir.Constant(args[0].type, None))
        return builder.select(flags, *(_widen(context, builder, v, k, test) for v, k in zip(args[1:], kinds)))

    return emit


@intrinsic
def _if_positive(typer: Any, test: Any, then: Any, otherwise: Any) -> Any:
    return test(test, then, otherwise), _select(">")


@intrinsic
def _if_zero(typer: Any, test: Any, then: Any, otherwise: Any) -> Any:
    return test(test, then, otherwise), _select("==")


@intrinsic
def _root(typer: Any, value: Any) -> Any:
    def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        name, vector = f"llvm.sqrt.v{LANES}f{value.dtype.bitwidth}", args[0].type
        function = cgutils.get_or_insert_function(builder.module, ir.FunctionType(vector, [vector]), name)
        return builder.call(function, args)

    return value(value), emit


@intrinsic
def _exponential(typer: Any, value: Any) -> Any:
    """exp(x) = 2ᵏ exp(x - k log 2), the latter by its series. LLVM's own would call the C library for each lane."""

    def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        wide, whole = ir.VectorType(ir.DoubleType(), LANES), ir.VectorType(ir.IntType(64), LANES)
        x, single = args[0], value.dtype.bitwidth < 64
        x = builder.fpext(x, wide) if single else x

        def each(number: float) -> Any:
            return wide([float(number)] * LANES)

        def times_plus(a: Any, b: Any, c: Any) -> Any:
            return builder.fadd(builder.fmul(a, b, flags=("contract",)), c, flags=("contract",))

        shifted = times_plus(x, each(1 / math.log(2)), each(_ROUNDER))
        k, rest, series = builder.fsub(shifted, each(_ROUNDER)), x, each(0)
        for part in _LOG_2:
            rest = times_plus(k, each(-part), rest)
        for power in range(13, -1, -1):
            series = times_plus(series, rest, each(1 / math.factorial(power)))
        scale = builder.shl(builder.bitcast(shifted, whole), whole([52] * LANES))
        result = builder.fmul(series, builder.bitcast(scale, wide))
        result = builder.select(builder.fcmp_ordered("<", x, each(-708)), each(0), result)
        result = builder.select(builder.fcmp_ordered(">", x, each(709)), each(math.inf), result)
        return builder.fptrunc(result, args[0].type) if single else result

    return value(value), emit


# Kernels call these without the typing context that their Python signatures show.
vectors: Any = _vectors
load: Any = _load
entry: Any = _entry
pick: Any = _pick
store: Any = _store
if_positive: Any = _if_positive
if_zero: Any = _if_zero
root: Any = _root
exponential: Any = _exponential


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
    (operator.iadd, "fadd"),
    (operator.isub, "fsub"),
    (operator.imul, "fmul"),
):
    _define(_operation, _instruction)


def _define_comparison(operation: Any, symbol: str) -> None:
    @type_callable(operation)
    def _type(context: Any) -> Any:
        return lambda left, right: types.boolean if isinstance(left, Lanes) else None

    @lower_builtin(operation, Lanes, types.Number)
    def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        number = _widen(context, builder, args[1], signature.args[1], signature.args[0])
        flags = builder.bitcast(builder.fcmp_unordered(symbol, args[0], number), ir.IntType(LANES))
        return builder.icmp_unsigned("!=", flags, flags.type(0))


_define_comparison(operator.ne, "!=")
_define_comparison(operator.gt, ">")


def _define_transfer(function: Any, move: Any) -> None:
    """Emit `move(builder, address in the buffer, addresses in the table)` for each column."""
    builder, (buffer, table, rows, columns, offset, count) = (
        ir.IRBuilder(function.append_basic_block()),
        function.args,
    )
    size = columns.type

    def copy(lanes: list[Any]) -> None:
        numbers = (builder.add(builder.load(builder.gep(rows, [lane])), offset) for lane in lanes)
        starts = [builder.gep(table, [builder.mul(number, columns)]) for number in numbers]
        with cgutils.for_range(builder, columns) as loop:
            line = builder.gep(buffer, [builder.mul(loop.index, size(LANES))])
            move(builder, line, [(lane, builder.gep(at, [loop.index])) for lane, at in zip(lanes, starts)])

    with builder.if_else(builder.icmp_signed("==", count, size(LANES)), likely=True) as (full, partial):
        with full:
            copy([size(lane) for lane in range(LANES)])
        with partial, cgutils.for_range(builder, count) as loop:
            copy([loop.index])
    builder.ret_void()


def _transfer(context: Any, builder: Any, signature: Any, args: Any, count: Any, move: Any) -> Any:
    """Call one shared function per direction. A copy at every call site would double the compile time."""
    buffer, table, rows = (
        context.make_array(k)(context, builder, v) for k, v in zip(signature.args[:3], args)
    )
    offset = context.cast(builder, args[3], signature.args[3], types.intp)
    values = buffer.data, table.data, rows.data, cgutils.unpack_tuple(builder, table.shape)[1], offset, count
    kind = ir.FunctionType(ir.VoidType(), [value.type for value in values])
    name = f"pyro_daoden{move.__name__}_{signature.args[0].dtype}"
    function = cgutils.get_or_insert_function(builder.module, kind, name)
    if function.is_declaration:
        function.linkage = "linkonce_odr"
        function.attributes.add("noinline")
        _define_transfer(function, move)
    builder.call(function, values)
    return context.get_dummy_value()


def _gather(builder: Any, line: Any, cells: Any) -> None:
    values = [(lane, builder.load(address)) for lane, address in cells]
    vector = ir.Constant(ir.VectorType(values[0][1].type, LANES), ir.Undefined)
    for lane, value in values:
        vector = builder.insert_element(vector, value, lane)
    builder.store(vector, builder.bitcast(line, vector.type.as_pointer()), align=4)


def _scatter(builder: Any, line: Any, cells: Any) -> None:
    for lane, address in cells:
        builder.store(builder.fadd(builder.load(address), builder.load(builder.gep(line, [lane]))), address)


@intrinsic
def _pull(typer: Any, buffer: Any, source: Any, rows: Any, offset: Any) -> Any:
    """Copy `source[rows[lane] + offset]` into each lane."""

    def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        return _transfer(context, builder, signature, args, context.get_constant(types.intp, LANES), _gather)

    return (types.none(buffer, source, rows, offset), emit) if buffer.dtype == source.dtype else None


@intrinsic
def _push(typer: Any, buffer: Any, target: Any, rows: Any, offset: Any, count: Any) -> Any:
    """Add the first `count` lanes to `target[rows[lane] + offset]`."""

    def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        return _transfer(context, builder, signature, args, args[4], _scatter)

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


@inlined
def single_tanh(x: Any) -> Any:
    """Lambert's continued fraction at x / 4, doubled twice. The error is below float32's resolution."""
    x = if_positive(x - 10.0, 10.0, x)
    x = if_positive(-10.0 - x, -10.0, x) * 0.25
    square = x * x
    top = x * (1.0 + square * (17325 / 135135 + square * (378 / 135135 + square * (1 / 135135))))
    bottom = 1.0 + square * (62370 / 135135 + square * (3150 / 135135 + square * (28 / 135135)))
    twice_top, twice_bottom = 2.0 * top * bottom, top * top + bottom * bottom
    return 2.0 * twice_top * twice_bottom / (twice_top * twice_top + twice_bottom * twice_bottom)
