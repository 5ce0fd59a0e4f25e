"""Functions of `lanes` that choose between values."""

# mypy: allow-untyped-decorators

from __future__ import annotations

import math
from typing import Any

from llvmlite import ir
from numba.core import cgutils
from numba.extending import intrinsic

from firstguess_kernels import series
from firstguess_kernels.backend import inlined
from firstguess_kernels.lanes import LANES, spread


@intrinsic
def if_less(_: Any, left: Any, right: Any, yes: Any, no: Any) -> Any:
    """`yes if left < right else no`, in each lane."""

    def emit(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        return builder.select(builder.fcmp_ordered("<", *arguments[:2]), *arguments[2:])

    return left(left, left, left, left), emit


@intrinsic
def floor(_: Any, value: Any) -> Any:
    def emit(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        own = ir.FunctionType(arguments[0].type, [arguments[0].type])
        function = cgutils.get_or_insert_function(builder.module, own, f"llvm.floor.v{LANES}f32")
        return builder.call(function, arguments)

    return value(value), emit


@inlined
def arctan2(y: Any, x: Any) -> tuple[Any, Any]:
    """As `series.arctan_and_slope`: the angle, and 1 / (x² + y²)."""
    zero, across, up = spread(0), x * x, y * y
    inverse = 1 / (across + up)
    square, ratio = if_less(up, across, up, across) * inverse, zero
    for coefficient in series.ARCTAN:
        ratio = ratio * square + coefficient
    angle, half_turn = x * y * inverse * ratio, if_less(y, zero, zero - math.pi, zero + math.pi)
    flat = angle + if_less(x, zero, half_turn, zero)
    return if_less(across, up, half_turn * 0.5 - angle, flat), inverse
