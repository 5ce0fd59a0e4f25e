"""The synthesis with its sparse products in Triton. The mixing is a dense product, and torch's."""

# Triton reads annotations as part of a kernel, so its arguments cannot carry Python's types.
# mypy: allow-untyped-defs, allow-incomplete-defs, allow-untyped-decorators, allow-untyped-calls

from functools import partial

import triton
import triton.language as tl
from torch import Tensor

from firstguess_kernels.synthesis import Rows, reference

_ROWS, _COLUMNS = 16, 32


@triton.jit
def _product_kernel(
    target_ptr, source_ptr, starts_ptr, index_ptr, weight_ptr, rows, width, target_step,
    source_step, ROWS: tl.constexpr, COLUMNS: tl.constexpr,
):  # fmt: skip
    row = tl.program_id(0).to(tl.int64) * ROWS + tl.arange(0, ROWS)
    column = tl.program_id(1) * COLUMNS + tl.arange(0, COLUMNS)[None, :]
    first = tl.load(starts_ptr + row, row < rows, 0)
    count = tl.load(starts_ptr + row + 1, row < rows, 0) - first
    inside = (row < rows)[:, None] & (column < width)
    target_ptr += row[:, None] * target_step + column
    total = tl.load(target_ptr, inside, 0.0)
    for entry in range(tl.max(count)):
        index = tl.load(index_ptr + first + entry, entry < count, 0).to(tl.int64)
        weight = tl.load(weight_ptr + first + entry, entry < count, 0.0)
        at = source_ptr + index[:, None] * source_step + column
        total += weight[:, None] * tl.load(at, inside & (entry < count)[:, None], 0.0)
    tl.store(target_ptr, total, inside)


def _product(rows: Rows, part: int, source: Tensor, target: Tensor) -> None:
    if source.numel():
        height, width = target.shape
        _product_kernel[triton.cdiv(height, _ROWS), triton.cdiv(width, _COLUMNS)](
            *(target, source, rows.starts, rows.columns, rows.weights[part], height, width),
            *(target.stride(0), source.stride(0), _ROWS, _COLUMNS),
        )


add = partial(reference.add, product=_product)
adjoint = partial(reference.adjoint, product=_product)
add_covariance = partial(reference.add_covariance, product=_product)
