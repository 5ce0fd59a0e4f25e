"""The semi-Lagrangian step in Triton. Taps and weights stay in registers."""

# Triton reads annotations as part of a kernel, so its arguments cannot carry Python's types.
# mypy: allow-untyped-defs, allow-incomplete-defs, allow-untyped-decorators, allow-untyped-calls

import math

import triton
import triton.language as tl
from torch import Tensor

from firstguess_kernels.forecast.transport import reference
from firstguess_kernels.triton_math import arctan_and_slope

_POINTS, _CHANNELS = 16, 32
_PI, _CALM = tl.constexpr(math.pi), tl.constexpr(reference.CALM)


@triton.jit
def _arctan2(y, x):
    steep = tl.abs(y) > tl.abs(x)
    angle, _ = arctan_and_slope(tl.where(steep, x, y) / tl.where(steep, y, x))
    half_turn = tl.where(y < 0, -_PI, _PI)
    return tl.where(steep, half_turn / 2 - angle, angle + tl.where(x < 0, half_turn, 0.0))


@triton.jit
def _split(cells):
    """Whole cells and the rest. A NaN is no index."""
    base = tl.where(tl.abs(cells) < 1e6, tl.floor(cells), 0.0)
    return base.to(tl.int32), cells - base


@triton.jit
def _lagrange(x, TAP: tl.constexpr):
    """The weight of one of the points -1, 0, 1 and 2."""
    weight = tl.full(x.shape, 1, tl.float32)
    for other in tl.static_range(4):
        if other != TAP:
            weight *= (x - (other - 1)) * (1 / (TAP - other))
    return weight


@triton.jit
def _advect_kernel(
    out_ptr, fields_ptr, shift_ptr, lat_ptr, sin_ptr, cos_ptr, points, rows, columns, width,
    POINTS: tl.constexpr, CHANNELS: tl.constexpr,
):  # fmt: skip
    point = tl.program_id(0).to(tl.int64) * POINTS + tl.arange(0, POINTS)
    channel = tl.program_id(1) * CHANNELS + tl.arange(0, CHANNELS)[None, :]
    inside = (point < points)[:, None] & (channel < width)
    point = tl.minimum(point, points - 1)
    member, row, column = point // columns // rows, point // columns % rows, point % columns
    east, north = tl.load(shift_ptr + 2 * point), tl.load(shift_ptr + 2 * point + 1)
    sin, cos = tl.load(sin_ptr + row), tl.load(cos_ptr + row)
    outward = cos + north * sin + tl.where(east == 0, _CALM, 0.0)
    reached = _arctan2(sin - north * cos, tl.sqrt(outward * outward + east * east))
    per_row = (rows - 1) / (tl.load(lat_ptr) - tl.load(lat_ptr + rows - 1))
    down, y = _split((tl.load(lat_ptr + row) - reached) * per_row)
    along, x = _split(_arctan2(east, outward) * columns * (-0.5 / _PI))
    total = tl.zeros((POINTS, CHANNELS), tl.float32)
    for i in tl.static_range(4):
        line = member * (rows + 4) + tl.minimum(tl.maximum(row + down + 1 + i, 0), rows + 3)
        for j in tl.static_range(4):
            place = line * columns + (column + along + j - 1 + 2 * columns) % columns
            values = tl.load(fields_ptr + place[:, None] * width + channel, inside, 0.0)
            total += (_lagrange(y, i) * _lagrange(x, j))[:, None] * values
    tl.store(out_ptr + point[:, None] * width + channel, total, inside)


def advect(padded: Tensor, shift: Tensor, lat: Tensor) -> Tensor:
    (batch, rows, columns, _), width = shift.shape, padded.shape[3]
    out, points = padded.new_empty(batch, rows, columns, width), batch * rows * columns
    _advect_kernel[triton.cdiv(points, _POINTS), triton.cdiv(width, _CHANNELS)](
        out, padded, shift, lat, lat.sin(), lat.cos(), points, rows, columns, width,
        POINTS=_POINTS, CHANNELS=_CHANNELS,
    )  # fmt: skip
    return out
