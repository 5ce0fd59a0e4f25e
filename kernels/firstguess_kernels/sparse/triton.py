"""The sparse products in Triton."""

# Triton reads annotations as part of a kernel, so its arguments cannot carry Python's types.
# mypy: allow-untyped-defs, allow-incomplete-defs, allow-untyped-decorators, allow-untyped-calls

from functools import partial

import triton
import triton.language as tl
from torch import Tensor

from firstguess_kernels.sparse import Sparse, reference

_ROWS, _LANES = (
    16,
    32,
)  # A program's tile. Its lanes take columns, or the entries of a vector's row.


@triton.jit
def _vector_kernel(
    out_ptr, vector_ptr, starts_ptr, index_ptr, weight_ptr, rows,
    ROWS: tl.constexpr, LANES: tl.constexpr,
):  # fmt: skip
    row = tl.program_id(0).to(tl.int64) * ROWS + tl.arange(0, ROWS)
    first = tl.load(starts_ptr + row, row < rows, 0)[:, None]
    count = tl.load(starts_ptr + row + 1, row < rows, 0)[:, None] - first
    total = tl.zeros((ROWS, LANES), tl.float32)
    for done in range(0, tl.max(count), LANES):
        entry = done + tl.arange(0, LANES)[None, :]
        index = tl.load(index_ptr + first + entry, entry < count, 0)
        weight = tl.load(weight_ptr + first + entry, entry < count, 0.0)
        total += weight * tl.load(vector_ptr + index, entry < count, 0.0)
    tl.store(out_ptr + row, tl.sum(total, 1), row < rows)


@triton.jit
def _table_kernel(
    target_ptr, source_ptr, starts_ptr, index_ptr, weight_ptr, slope_ptr,
    rows, width, winds, target_step, source_step,
    ADD: tl.constexpr, WINDS: tl.constexpr, ROWS: tl.constexpr, LANES: tl.constexpr,
):  # fmt: skip
    """A wind's column takes its own times one slope, and its partner's times the other."""
    row = tl.program_id(0).to(tl.int64) * ROWS + tl.arange(0, ROWS)[:, None]
    column = tl.program_id(1) * LANES + tl.arange(0, LANES)[None, :]
    first = tl.load(starts_ptr + row, row < rows, 0).to(tl.int64)
    count = tl.load(starts_ptr + row + 1, row < rows, 0) - first
    inside = (row < rows) & (column < width)
    is_wind, is_real = column >= width - 2 * winds, column < width - winds
    target = target_ptr + row * target_step + column
    total = tl.load(target, inside, 0.0) if ADD else tl.zeros((ROWS, LANES), tl.float32)
    for step in range(tl.max(count)):
        entry, present = first + step, step < count
        source = source_ptr + tl.load(index_ptr + entry, present, 0).to(tl.int64) * source_step
        weight = tl.load(weight_ptr + entry, present, 0.0)
        if WINDS:
            east = tl.load(slope_ptr + 2 * entry, present, 0.0)
            north = tl.load(slope_ptr + 2 * entry + 1, present, 0.0)
            partner = source + tl.where(is_real, column + winds, column - winds)
            turned = north * tl.load(partner, inside & present & is_wind, 0.0)
            total += tl.where(is_real, -turned, turned)
            weight = tl.where(is_wind, east, weight)
        total += weight * tl.load(source + column, inside & present, 0.0)
    tl.store(target, total, inside)


def spread(
    matrix: Sparse, source: Tensor, target: Tensor, width: int, winds: int, add: bool
) -> None:
    if len(matrix) and width:
        slopes = matrix.slopes if winds else matrix.weights  # An empty tensor has no address.
        _table_kernel[triton.cdiv(len(matrix), _ROWS), triton.cdiv(width, _LANES)](
            *(target, source, matrix.starts, matrix.index, matrix.weights, slopes),
            *(len(matrix), width, winds, target.stride(0), source.stride(0)),
            *(add, winds > 0, _ROWS, _LANES),
        )


def _product(matrix: Sparse, source: Tensor) -> Tensor:
    source, target = source.contiguous(), source.new_empty(len(matrix), source.shape[1])
    if source.shape[1] != 1:
        spread(matrix, source, target, source.shape[1], 0, False)
    elif len(matrix):
        _vector_kernel[(triton.cdiv(len(matrix), _ROWS),)](
            target, source, matrix.starts, matrix.index, matrix.weights, len(matrix), _ROWS, _LANES
        )
    return target


times = partial(reference.times, product=_product)
transposed_times = partial(reference.transposed_times, product=_product)
gram = partial(reference.gram, product=_product)
dots = partial(reference.dots, product=_product)
outer = partial(reference.outer, product=_product)
