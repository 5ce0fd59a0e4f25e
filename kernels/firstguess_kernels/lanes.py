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
from numba.extending import intrinsic, lower_builtin, models, register_model, type_callable
from numpy.typing import NDArray

from firstguess_kernels import series
from firstguess_kernels.backend import inlined
from firstguess_kernels.instructions import FUSE, INDICES, LONG, VECTOR, WORD, Code, element
from firstguess_kernels.instructions import LANES as LANES

_LN_2 = math.log(2)


class _Lanes(types.Type):  # type: ignore[misc]
    pass


_lanes = _Lanes("Lanes")
register_model(_Lanes)(lambda manager, kind: models.PrimitiveModel(manager, kind, VECTOR))


def buffer(*shape: int) -> NDArray[np.float32]:
    """Zeros (*shape, LANES), aligned so that no register straddles two cache lines."""
    size = math.prod(shape) * LANES
    raw = np.zeros(size + 16, dtype=np.float32)
    skip = -raw.__array_interface__["data"][0] % 64 // 4
    return raw[skip : skip + size].reshape(*shape, LANES)


def _vector(context: Any, builder: Any, value: Any, kind: Any) -> Any:
    if kind == _lanes:
        return value
    return Code(builder).repeat(context.cast(builder, value, kind, types.float32))


def _is_plain(array: Any, index: Any) -> bool:
    return bool(array.dtype == types.float32 and array.layout == "C" and len(index) == array.ndim)


def _access(signature: Any, emit: Callable[..., Any]) -> Any:
    """An intrinsic whose first arguments are an array and an index. `emit` gets their address."""

    def lower(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        address = element(context, builder, signature.args, arguments)
        return emit(Code(builder), address, *arguments[2:])

    return (signature, lower) if _is_plain(*signature.args[:2]) else None


@intrinsic
def load(_: Any, array: Any, index: Any) -> Any:
    return _access(_lanes(array, index), Code.load)


@intrinsic
def load_first(_: Any, array: Any, index: Any, count: Any) -> Any:
    """The first `count` lanes, and zeros. Memory beyond them is not touched."""
    return _access(_lanes(array, index, types.int64), Code.load_first)


@intrinsic
def load_broadcast(_: Any, array: Any, index: Any) -> Any:
    """One element in every lane."""
    return _access(_lanes(array, index), lambda code, address: code.repeat(code.b.load(address)))


@intrinsic
def store(_: Any, array: Any, index: Any, value: Any) -> Any:
    """Of lanes, or of a number in every lane."""

    def emit(context: Any, builder: Any, signature: Any, arguments: Any) -> None:
        address = element(context, builder, signature.args, arguments)
        Code(builder).store(address, 0, _vector(context, builder, arguments[2], value))

    return (types.void(array, index, value), emit) if _is_plain(array, index) else None


@intrinsic
def store_first(_: Any, array: Any, index: Any, count: Any, value: Any) -> Any:
    return _access(types.void(array, index, types.int64, _lanes), Code.store_first)


@intrinsic
def transpose(_: Any, source: Any, rows: Any, column: Any, target: Any, index: Any) -> Any:
    """Turn a square of a matrix, whose `rows` are an int64 array (LANES,) or the first of a run.

    Its columns are stored from `index` on, along the last axis but one of `target`.
    """
    listed = isinstance(rows, types.Array) and rows.dtype == types.int64

    def emit(context: Any, builder: Any, signature: Any, arguments: Any) -> None:
        def array(n: int) -> Any:
            return context.make_array(signature.args[n])(context, builder, arguments[n])

        code = Code(builder)
        read, written = (cgutils.unpack_tuple(builder, array(n).shape)[-1] for n in (0, 3))
        if listed:
            numbers = [builder.load(code.past(array(1).data, lane)) for lane in range(LANES)]
        else:
            numbers = [builder.add(arguments[1], LONG(lane)) for lane in range(LANES)]
        first = code.past(array(0).data, arguments[2])
        square = [code.load(code.past(first, row, read)) for row in numbers]
        out = element(context, builder, (target, index), arguments[3:])
        for lane, vector in enumerate(code.transposed(square)):
            code.store(code.past(out, lane, written), 0, vector)

    signature = types.void(source, rows if listed else types.int64, types.int64, target, index)
    return (signature, emit) if _is_plain(source, (0, 0)) and _is_plain(target, index) else None


@intrinsic
def signs(_: Any, word: Any) -> Any:
    """1 or -1 for each of an integer's lowest bits."""

    def emit(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        bits = builder.trunc(arguments[0], ir.IntType(LANES))
        mask = builder.bitcast(bits, ir.VectorType(ir.IntType(1), LANES))
        return builder.select(mask, VECTOR([1.0] * LANES), VECTOR([-1.0] * LANES))

    return _lanes(types.int64), emit


@intrinsic
def if_less(_: Any, left: Any, right: Any, yes: Any, no: Any) -> Any:
    """`yes if left < right else no`, in each lane."""

    def emit(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        return builder.select(builder.fcmp_ordered("<", *arguments[:2]), *arguments[2:])

    return _lanes(_lanes, _lanes, _lanes, _lanes), emit


@intrinsic
def broadcast(_: Any, number: Any) -> Any:
    """The number in every lane."""
    return _lanes(number), lambda context, builder, _, x: _vector(context, builder, x[0], number)


@intrinsic
def total(_: Any, value: Any) -> Any:
    """The sum of the lanes."""

    def emit(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        vector, half = arguments[0], LANES // 2
        while half:
            swap = INDICES([lane ^ half for lane in range(LANES)])
            vector = builder.fadd(vector, builder.shuffle_vector(vector, vector, swap))
            half //= 2
        return builder.extract_element(vector, WORD(0))

    return types.float32(_lanes), emit


def _pointwise(emit: Callable[[Any, Any], Any]) -> Any:
    def typer(_: Any, value: Any) -> Any:
        return _lanes(_lanes), lambda context, builder, _, arguments: emit(builder, arguments[0])

    return intrinsic(typer)


def _from_llvm(name: str) -> Any:
    full = f"llvm.{name}.v{LANES}f32"
    return _pointwise(lambda builder, vector: Code(builder).call(full, VECTOR, vector))


def _words(value: int) -> Any:
    return INDICES([value] * LANES)


sqrt, floor, _rint = map(_from_llvm, ("sqrt", "floor", "rint"))


@_pointwise
def _two_to(builder: Any, whole: Any) -> Any:
    biased = builder.add(builder.fptosi(whole, INDICES), _words(127))
    return builder.bitcast(builder.shl(biased, _words(23)), VECTOR)


@_pointwise
def _exponent(builder: Any, vector: Any) -> Any:
    """Of the power of two that is nearest in ratio."""
    bits = builder.sub(builder.bitcast(vector, INDICES), _words(int(series.ROOT_HALF_BITS)))
    return builder.sitofp(builder.ashr(bits, _words(23)), VECTOR)


@inlined
def horner(coefficients: tuple[float, ...], x: Any) -> Any:
    result = broadcast(coefficients[0])
    for coefficient in coefficients[1:]:
        result = result * x + coefficient
    return result


@inlined
def exp(x: Any) -> Any:
    """As `series.exp`."""
    power = x * (1 / _LN_2)
    whole = _rint(power)
    return horner(series.POWER, power - whole) * _two_to(whole)


@inlined
def log(x: Any) -> Any:
    """As `series.log`."""
    exponent = _exponent(x)
    excess = x * _two_to(0 - exponent) - 1
    return exponent * _LN_2 + excess * horner(series.LOG, excess)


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


_define((operator.add, operator.iadd), lambda builder, a, b: builder.fadd(a, b, flags=FUSE))
_define((operator.sub, operator.isub), lambda builder, a, b: builder.fsub(a, b, flags=FUSE))
_define((operator.mul, operator.imul), lambda builder, a, b: builder.fmul(a, b, flags=FUSE))
_define((operator.truediv,), lambda builder, a, b: builder.fdiv(a, b))
_define((max,), lambda builder, a, b: builder.select(builder.fcmp_ordered(">", a, b), a, b))
