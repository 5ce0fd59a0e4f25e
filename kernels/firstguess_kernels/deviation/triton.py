"""The deviations' squares in Triton, with a place in each thread."""

# Triton reads annotations as part of a kernel, so its arguments cannot carry Python's types.
# mypy: allow-untyped-defs, allow-incomplete-defs, allow-untyped-decorators, allow-untyped-calls

import torch
import triton
import triton.language as tl
from torch import Tensor

from firstguess_kernels.deviation import Rows

_BLOCK = 128


@triton.jit
def _entries(starts_ptr, place, places):
    """Each place's first entry, and how many it has."""
    first = tl.load(starts_ptr + place, place < places, 0)
    return first, tl.load(starts_ptr + place + 1, place < places, 0) - first


@triton.jit
def _scale_kernel(
    scaled_ptr, starts_ptr, field_ptr, weight_ptr, corner_starts_ptr, point_ptr, share_ptr,
    maps_ptr, places, fields, BLOCK: tl.constexpr,
):  # fmt: skip
    place = tl.program_id(0).to(tl.int64) * BLOCK + tl.arange(0, BLOCK)
    first, count = _entries(starts_ptr, place, places)
    corner, corners = _entries(corner_starts_ptr, place, places)
    for i in range(tl.max(count)):
        field = tl.load(field_ptr + first + i, i < count, 0)
        deviation = tl.zeros((BLOCK,), tl.float32)
        for k in range(tl.max(corners)):
            live = (i < count) & (k < corners)
            point = tl.load(point_ptr + corner + k, live, 0).to(tl.int64)
            share = tl.load(share_ptr + corner + k, live, 0.0)
            deviation += share * tl.load(maps_ptr + point * fields + field, live, 0.0)
        weight = tl.load(weight_ptr + first + i, i < count, 0.0)
        tl.store(scaled_ptr + first + i, weight * deviation, i < count)


@triton.jit
def _square_kernel(
    out_ptr, starts_ptr, field_ptr, scaled_ptr, correlation_ptr, places, fields, BLOCK: tl.constexpr
):
    place = tl.program_id(0).to(tl.int64) * BLOCK + tl.arange(0, BLOCK)
    first, count = _entries(starts_ptr, place, places)
    total = tl.zeros((BLOCK,), tl.float64)
    for i in range(tl.max(count)):
        live = i < count
        row_ptr = correlation_ptr + tl.load(field_ptr + first + i, live, 0) * fields
        own = tl.load(scaled_ptr + first + i, live, 0.0).to(tl.float64)
        for j in range(i + 1):
            link = tl.load(row_ptr + tl.load(field_ptr + first + j, live, 0), live, 0.0)
            total += own * link * tl.load(scaled_ptr + first + j, live, 0.0) * tl.where(j < i, 2, 1)
    tl.store(out_ptr + place, total, place < places)


def squares(weights: Rows, corners: Rows, maps: Tensor, correlation: Tensor) -> Tensor:
    out, scaled = correlation.new_empty(len(weights.starts) - 1), torch.empty_like(weights.values)
    if len(out):
        grid, sizes = (triton.cdiv(len(out), _BLOCK),), (len(out), len(correlation), _BLOCK)
        _scale_kernel[grid](scaled, *weights, *corners, maps, *sizes)
        _square_kernel[grid](out, weights.starts, weights.columns, scaled, correlation, *sizes)
    return out
