"""Transposed copies. Torch makes them an element at a time on the CPU, and well on a GPU."""

from __future__ import annotations

from torch import Tensor

from firstguess_kernels.backend import Array, choose, compiled, parallel, wide_vectors
from firstguess_kernels.lanes import LANES, transpose

_STRIP = 4 * LANES  # rows of one task


def transposed(values: Tensor) -> Tensor:
    """`values.mT.contiguous()`, of float32."""
    rows, columns = values.shape[-2:]
    if choose(values) != "cpu" or min(rows, columns) < LANES:
        return values.mT.contiguous()
    out = values.new_empty(*values.shape[:-2], columns, rows)
    source, target = values.contiguous().view(-1, columns), out.view(-1, columns, rows)
    parallel(_turn, len(target) * max(rows // _STRIP, 1), source, target, grain=64)
    return out


@compiled
def _turn(first: int, last: int, source: Array, target: Array) -> None:
    """A matrix's last strip takes the rows that are left over. Its last squares overlap."""
    wide_vectors()
    _, columns, rows = target.shape
    strips = max(rows // _STRIP, 1)
    for task in range(first, last):
        matrix, strip = task // strips, task % strips
        for column in range(0, columns, LANES):
            j = min(column, columns - LANES)
            for row in range(
                strip * _STRIP, rows if strip == strips - 1 else (strip + 1) * _STRIP, LANES
            ):
                i = min(row, rows - LANES)
                transpose(source, matrix * rows + i, j, target, (matrix, j, i))
