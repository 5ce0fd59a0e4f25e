"""The random numbers of `random` and the arctangent of `series`, for Triton kernels."""

# Triton reads annotations as part of a kernel, so its arguments cannot carry Python's types.
# mypy: allow-untyped-defs, allow-incomplete-defs, allow-untyped-decorators, allow-untyped-calls

import math

import torch
import triton
import triton.language as tl
from torch import Tensor

from firstguess_kernels import series

_ARCTAN_SERIES, _ARCTAN_TERMS = tl.constexpr(series.ARCTAN), tl.constexpr(len(series.ARCTAN))
_COSINE_SERIES, _COSINE_TERMS = tl.constexpr(series.COSINE), tl.constexpr(len(series.COSINE))
_SINE_SERIES, _SINE_TERMS = tl.constexpr(series.SINE), tl.constexpr(len(series.SINE))
_PI = tl.constexpr(math.pi)


@triton.jit
def _horner(COEFFICIENTS: tl.constexpr, TERMS: tl.constexpr, x):
    total = tl.full(x.shape, COEFFICIENTS[0], x.dtype)
    for term in tl.static_range(1, TERMS):
        total = tl.fma(total, x, tl.full(x.shape, COEFFICIENTS[term], x.dtype))
    return total


@triton.jit
def arctan_and_slope(x):
    # As in `series`: libdevice's arctan would divide again, and the interpreter lacks it.
    slope = 1 / (1 + x * x)
    angle = x * slope * _horner(_ARCTAN_SERIES, _ARCTAN_TERMS, tl.minimum(slope, 1 - slope))
    return tl.where(slope < 0.5, tl.where(x > 0, _PI / 2, -_PI / 2) - angle, angle), slope


@triton.jit
def _box_muller(first, second):
    radius = tl.sqrt(-2 * tl.log(((first >> 1).to(tl.float32) + 0.5) * 2.0**-31))
    angle = second.to(tl.int32, bitcast=True).to(tl.float32) * (_PI * 2.0**-31)
    # tl.sin and tl.cos carry a path for huge angles, which needs a stack and makes registers spill.
    square = angle * angle
    cosine = _horner(_COSINE_SERIES, _COSINE_TERMS, square)
    return radius * cosine, radius * angle * _horner(_SINE_SERIES, _SINE_TERMS, square)


@triton.jit
def normal_quad(seed, stream, quad, column):
    """The deviates of rows 4 quad to 4 quad + 3. `column` is int64, and broadcasts with `quad`."""
    zero = (0 * (quad + column)).to(tl.uint32)
    low, high = zero + column.to(tl.uint32), zero + (column >> 32).to(tl.uint32)
    w0, w1, w2, w3 = tl.philox(
        seed, low, high, zero + tl.cast(quad, tl.uint32), zero + tl.cast(stream, tl.uint32)
    )
    a, b = _box_muller(w0, w1)
    c, d = _box_muller(w2, w3)
    return a, b, c, d


@triton.jit
def normal_tile(seed, stream, first_row, column, ROWS: tl.constexpr):
    """Deviates (ROWS, column), from a row that is a multiple of four."""
    quad = first_row // 4 + tl.arange(0, ROWS // 4)
    a, b, c, d = normal_quad(seed, stream, quad[:, None], column[None, :])
    quads = tl.permute(tl.join(tl.join(a, c), tl.join(b, d)), (0, 2, 3, 1))
    return tl.reshape(quads, (ROWS, column.shape[0]))


@triton.jit(do_not_specialize=["seed", "stream"])
def _normal_kernel(out_ptr, rows, columns, seed, stream, BLOCK: tl.constexpr):
    column = tl.program_id(0).to(tl.int64) * BLOCK + tl.arange(0, BLOCK)
    first_row = 4 * tl.program_id(1)
    row = first_row + tl.arange(0, 4).to(tl.int64)[:, None]
    deviates = normal_tile(seed, stream, first_row, column, 4)
    tl.store(out_ptr + row * columns + column, deviates, (row < rows) & (column < columns))


def normal(rows: int, columns: int, seed: int, stream: int, device: torch.device | str) -> Tensor:
    out = torch.empty(rows, columns, dtype=torch.float32, device=device)
    grid = (triton.cdiv(columns, 256), triton.cdiv(rows, 4))
    _normal_kernel[grid](out, rows, columns, seed, stream, BLOCK=256)
    return out
