"""The sparse products in Triton."""

# Triton reads annotations as part of a kernel, so its arguments cannot carry Python's types.
# mypy: allow-untyped-defs, allow-incomplete-defs, allow-untyped-decorators, allow-untyped-calls

from functools import partial

import triton
import triton.language as tl
from torch import Tensor

from firstguess_kernels.sparse import Sparse, reference

_TILE, _COLUMNS = 512, 32


@triton.jit
def _product_kernel(
    target_ptr, source_ptr, starts_ptr, index_ptr, weight_ptr, rows, width, source_step,
    ROWS: tl.constexpr, COLUMNS: tl.constexpr,
):  # fmt: skip
    row = tl.program_id(0).to(tl.int64) * ROWS + tl.arange(0, ROWS)
    column = tl.program_id(1) * COLUMNS + tl.arange(0, COLUMNS)[None, :]
    first = tl.load(starts_ptr + row, row < rows, 0)
    count = tl.load(starts_ptr + row + 1, row < rows, 0) - first
    inside = (row < rows)[:, None] & (column < width)
    total = tl.zeros((ROWS, COLUMNS), tl.float32)
    for entry in range(tl.max(count)):
        index = tl.load(index_ptr + first + entry, entry < count, 0).to(tl.int64)
        weight = tl.load(weight_ptr + first + entry, entry < count, 0.0)
        at = source_ptr + index[:, None] * source_step + column
        total += weight[:, None] * tl.load(at, inside & (entry < count)[:, None], 0.0)
    tl.store(target_ptr + row[:, None] * width + column, total, inside)


def _product(matrix: Sparse, source: Tensor) -> Tensor:
    width = source.shape[1]
    target = source.new_empty(len(matrix), width)
    if target.numel():
        columns = 1 if width == 1 else _COLUMNS
        rows = _TILE // columns
        _product_kernel[triton.cdiv(len(matrix), rows), triton.cdiv(width, columns)](
            *(target, source, matrix.starts, matrix.index, matrix.weights, len(matrix), width),
            *(source.stride(0), rows, columns),
        )
    return target


times = partial(reference.times, product=_product)
transposed_times = partial(reference.transposed_times, product=_product)
gram = partial(reference.gram, product=_product)
spread = partial(reference.spread, product=_product)
dots = partial(reference.dots, product=_product)
outer = partial(reference.outer, product=_product)
