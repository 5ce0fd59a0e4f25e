"""A SIMD register of float32 as a numba value, for kernels that place their own registers.

Lanes add, subtract, multiply and divide with each other and with numbers, and have `sqrt`, `exp`
and `log`. They are loaded from and stored to C-contiguous float32 arrays, at an index that names
the first of `LANES` elements. No index is checked or wrapped.
"""

# mypy: allow-untyped-decorators

from __future__ import annotations

import math
import operator
from collections.abc import Callable
from typing import Any

import numpy as np
from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.core.registry import cpu_target
from numba.extending import intrinsic, lower_builtin, models, register_model, type_callable
from numpy.typing import NDArray

from firstguess_kernels import series
from firstguess_kernels.backend import inlined

# numba keys its cache by these same features.
LANES = 16 if "+avx512f" in cpu_target.target_context.codegen().magic_tuple()[2] else 8

_VECTOR = ir.VectorType(ir.FloatType(), LANES)
_POINTER = _VECTOR.as_pointer()
_WORD = ir.IntType(32)
_INDICES = ir.VectorType(_WORD, LANES)
_LN_2 = math.log(2)


class _Lanes(types.Type):  # type: ignore[misc]
    pass


_lanes = _Lanes("Lanes")
register_model(_Lanes)(lambda manager, kind: models.PrimitiveModel(manager, kind, _VECTOR))


def buffer(*shape: int) -> NDArray[np.float32]:
    """Zeros (*shape, LANES), aligned so that no register straddles two cache lines."""
    size = math.prod(shape) * LANES
    raw = np.zeros(size + 16, dtype=np.float32)
    skip = -raw.__array_interface__["data"][0] % 64 // 4
    return raw[skip : skip + size].reshape(*shape, LANES)


def _repeat(builder: Any, scalar: Any) -> Any:
    first = builder.insert_element(ir.VectorType(scalar.type, LANES)(None), scalar, _WORD(0))
    return builder.shuffle_vector(first, first, _INDICES(None))


def _mask(builder: Any, count: Any) -> Any:
    limit = _repeat(builder, builder.trunc(count, _WORD))
    return builder.icmp_signed("<", _INDICES(list(range(LANES))), limit)


def _call(builder: Any, access: str, result: Any, operands: list[Any]) -> Any:
    kind = ir.FunctionType(result, [operand.type for operand in operands])
    name = f"llvm.masked.{access}.v{LANES}f32.p0"
    return builder.call(cgutils.get_or_insert_function(builder.module, kind, name), operands)


def _vector(context: Any, builder: Any, value: Any, kind: Any) -> Any:
    if kind == _lanes:
        return value
    return _repeat(builder, context.cast(builder, value, kind, types.float32))


def _element(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
    array_type, index_type = signature.args[:2]
    array = context.make_array(array_type)(context, builder, arguments[0])
    index = [
        context.cast(builder, value, kind, types.intp)
        for value, kind in zip(cgutils.unpack_tuple(builder, arguments[1]), index_type, strict=True)
    ]
    return cgutils.get_item_pointer(context, builder, array_type, array, index)


def _is_plain(array: Any, index: Any) -> bool:
    return bool(array.dtype == types.float32 and array.layout == "C" and len(index) == array.ndim)


@intrinsic
def load(_: Any, array: Any, index: Any) -> Any:
    def emit(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        pointer = _element(context, builder, signature, arguments)
        return builder.load(builder.bitcast(pointer, _POINTER), align=4)

    return (_lanes(array, index), emit) if _is_plain(array, index) else None


@intrinsic
def store(_: Any, array: Any, index: Any, value: Any) -> Any:
    def emit(context: Any, builder: Any, signature: Any, arguments: Any) -> None:
        pointer = _element(context, builder, signature, arguments)
        vector = _vector(context, builder, arguments[2], value)
        builder.store(vector, builder.bitcast(pointer, _POINTER), align=4)

    return (types.void(array, index, value), emit) if _is_plain(array, index) else None


@intrinsic
def broadcast(_: Any, array: Any, index: Any) -> Any:
    """One element in every lane."""

    def emit(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        return _repeat(builder, builder.load(_element(context, builder, signature, arguments)))

    return (_lanes(array, index), emit) if _is_plain(array, index) else None


@intrinsic
def transpose(_: Any, source: Any, rows: Any, column: Any, target: Any, index: Any) -> Any:
    """Turn a square of a matrix, whose `rows` are an int64 array (LANES,) or the first of a run.

    Its columns are stored from `index` on, along the last axis but one of `target`.
    """

    def emit(context: Any, builder: Any, signature: Any, arguments: Any) -> None:
        matrix, out = (
            context.make_array(signature.args[n])(context, builder, arguments[n]) for n in (0, 3)
        )
        read, written = (cgutils.unpack_tuple(builder, x.shape)[-1] for x in (matrix, out))
        first, square = builder.gep(matrix.data, [arguments[2]]), []
        for lane in map(read.type, range(LANES)):
            if isinstance(rows, types.Array):
                listed = context.make_array(rows)(context, builder, arguments[1]).data
                row = builder.load(builder.gep(listed, [lane]))
            else:
                row = builder.add(arguments[1], lane)
            pointer = builder.gep(first, [builder.mul(row, read)])
            square.append(builder.load(builder.bitcast(pointer, _POINTER), align=4))
        for half in (1 << bit for bit in range(LANES.bit_length() - 1)):
            low = [lane + (LANES - half) * bool(lane & half) for lane in range(LANES)]
            for a in (a for a in range(LANES) if not a & half):
                square[a], square[a + half] = (
                    builder.shuffle_vector(square[a], square[a + half], _INDICES(lanes))
                    for lanes in (low, [lane + half for lane in low])
                )
        first = _element(context, builder, types.void(target, index), arguments[3:])
        for lane, vector in enumerate(square):
            pointer = builder.gep(first, [builder.mul(written.type(lane), written)])
            builder.store(vector, builder.bitcast(pointer, _POINTER), align=4)

    listed = isinstance(rows, types.Array) and rows.dtype == types.int64
    signature = types.void(source, rows if listed else types.int64, types.int64, target, index)
    return (signature, emit) if _is_plain(source, (0, 0)) and _is_plain(target, index) else None


@intrinsic
def signs(_: Any, word: Any) -> Any:
    """1 or -1 for each of an integer's lowest bits."""

    def emit(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        bits = builder.trunc(arguments[0], ir.IntType(LANES))
        mask = builder.bitcast(bits, ir.VectorType(ir.IntType(1), LANES))
        return builder.select(mask, _VECTOR([1.0] * LANES), _VECTOR([-1.0] * LANES))

    return _lanes(types.int64), emit


@intrinsic
def load_first(_: Any, array: Any, index: Any, count: Any) -> Any:
    """The first `count` lanes, and zeros. Memory beyond them is not touched."""

    def emit(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        pointer = builder.bitcast(_element(context, builder, signature, arguments), _POINTER)
        operands = [pointer, _WORD(4), _mask(builder, arguments[2]), _VECTOR(None)]
        return _call(builder, "load", _VECTOR, operands)

    return (_lanes(array, index, types.int64), emit) if _is_plain(array, index) else None


@intrinsic
def store_first(_: Any, array: Any, index: Any, count: Any, value: Any) -> Any:
    def emit(context: Any, builder: Any, signature: Any, arguments: Any) -> None:
        pointer = builder.bitcast(_element(context, builder, signature, arguments), _POINTER)
        operands = [arguments[3], pointer, _WORD(4), _mask(builder, arguments[2])]
        _call(builder, "store", ir.VoidType(), operands)

    return (
        (types.void(array, index, types.int64, _lanes), emit) if _is_plain(array, index) else None
    )


@intrinsic
def spread(_: Any, number: Any) -> Any:
    """The number in every lane."""
    return _lanes(number), lambda context, builder, _, x: _vector(context, builder, x[0], number)


@intrinsic
def total(_: Any, value: Any) -> Any:
    """The sum of the lanes."""

    def emit(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        vector, half = arguments[0], LANES // 2
        while half:
            swap = _INDICES([lane ^ half for lane in range(LANES)])
            vector = builder.fadd(vector, builder.shuffle_vector(vector, vector, swap))
            half //= 2
        return builder.extract_element(vector, _WORD(0))

    return types.float32(_lanes), emit


def _pointwise(emit: Callable[[Any, Any], Any]) -> Any:
    def typer(_: Any, value: Any) -> Any:
        return _lanes(_lanes), lambda context, builder, _, arguments: emit(builder, arguments[0])

    return intrinsic(typer)


def _from_llvm(name: str) -> Any:
    def emit(builder: Any, vector: Any) -> Any:
        kind, full = ir.FunctionType(_VECTOR, [_VECTOR]), f"llvm.{name}.v{LANES}f32"
        return builder.call(cgutils.get_or_insert_function(builder.module, kind, full), [vector])

    return _pointwise(emit)


def _words(value: int) -> Any:
    return _INDICES([value] * LANES)


sqrt, _rint = _from_llvm("sqrt"), _from_llvm("rint")


@_pointwise
def _two_to(builder: Any, whole: Any) -> Any:
    biased = builder.add(builder.fptosi(whole, _INDICES), _words(127))
    return builder.bitcast(builder.shl(biased, _words(23)), _VECTOR)


@_pointwise
def _exponent(builder: Any, vector: Any) -> Any:
    """Of the power of two that is nearest in ratio."""
    bits = builder.sub(builder.bitcast(vector, _INDICES), _words(int(series.ROOT_HALF_BITS)))
    return builder.sitofp(builder.ashr(bits, _words(23)), _VECTOR)


@inlined
def _horner(coefficients: tuple[float, ...], x: Any) -> Any:
    result = spread(coefficients[0])
    for coefficient in coefficients[1:]:
        result = result * x + coefficient
    return result


@inlined
def exp(x: Any) -> Any:
    """As `series.exp`."""
    power = x * (1 / _LN_2)
    whole = _rint(power)
    return _horner(series.POWER, power - whole) * _two_to(whole)


@inlined
def log(x: Any) -> Any:
    """As `series.log`."""
    exponent = _exponent(x)
    excess = x * _two_to(0 - exponent) - 1
    return exponent * _LN_2 + excess * _horner(series.LOG, excess)


def _define(functions: tuple[Any, ...], emit: Callable[[Any, Any, Any], Any]) -> None:
    def typer(left: Any, right: Any) -> Any:
        return _lanes if _lanes in (left, right) else None

    def lower(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        pairs = zip(arguments, signature.args, strict=True)
        return emit(builder, *(_vector(context, builder, *pair) for pair in pairs))

    for function in functions:
        type_callable(function)(lambda _: typer)
        for kinds in ((_Lanes, _Lanes), (_Lanes, types.Number), (types.Number, _Lanes)):
            lower_builtin(function, *kinds)(lower)


_FUSE = ("contract",)  # a product and a sum may become one instruction; nothing is reordered
_define((operator.add, operator.iadd), lambda builder, a, b: builder.fadd(a, b, flags=_FUSE))
_define((operator.sub, operator.isub), lambda builder, a, b: builder.fsub(a, b, flags=_FUSE))
_define((operator.mul, operator.imul), lambda builder, a, b: builder.fmul(a, b, flags=_FUSE))
_define((operator.truediv,), lambda builder, a, b: builder.fdiv(a, b))
_define((max,), lambda builder, a, b: builder.select(builder.fcmp_ordered(">", a, b), a, b))
