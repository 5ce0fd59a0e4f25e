"""Dense and sparse matrix products, whose sums do not depend on a library's threads.

Operands are ([batch,] row, column), and may be views whose columns are contiguous. A single batch
or row of an input serves for all.
"""

from __future__ import annotations

from functools import partial
from typing import Any, NamedTuple

import numpy as np
from scipy import sparse

from firstguess_kernels.backend import Array, compiled
from firstguess_kernels.blocks import at, multiplier
from firstguess_kernels.forecast import Step
from firstguess_kernels.lanes import LANES, buffer
from firstguess_kernels.transposing import turn

GROUP = 4  # rows of a sparse matrix that share their loads
_ROWS = LANES // 2  # of a dense product at a time
_dense_rows, _sparse_rows = multiplier(_ROWS, 3), multiplier(GROUP, 3 * LANES // 8)

Strided = tuple[Array, int, int]  # the first element, and the steps between batches and rows


def whole(count: int) -> int:
    """The next multiple of `LANES`."""
    return -(-count // LANES) * LANES


def zeros(*shape: int) -> Array:
    """Aligned, and with the last axis made whole."""
    return buffer(*shape[:-1], whole(shape[-1]) // LANES).reshape(*shape[:-1], -1)


def widened(values: Any) -> Array:
    """A copy whose last axis is made whole with zeros."""
    values = np.asarray(values)
    room = zeros(*values.shape)
    room[..., : values.shape[-1]] = values
    return room


def _strided(values: Array, *shape: int) -> Strided:
    """Checks that it can stand for this shape. Its rows may be longer."""
    batched = values[(None,) * (3 - values.ndim)]
    (batch, rows, columns), steps = batched.shape, batched.strides
    plain = batched.dtype == np.float32 and (steps[2] == 4 or columns == 1)
    if not plain or batch not in (1, shape[0]) or rows not in (1, shape[1]) or columns < shape[2]:
        raise ValueError(f"{batched.dtype} {values.shape} with steps {steps} does not fit {shape}")
    return batched[0, 0, :1], steps[0] // 4 * (batch > 1), steps[1] // 4 * (rows > 1)


def _ends(out: Array, start: Array | None) -> tuple[tuple[int, ...], Strided, Strided]:
    shape = (1, *out.shape)[-3:]
    if shape[2] % LANES:
        raise ValueError(f"a product's rows must be whole registers, not {shape[2]} long")
    start = np.zeros(shape[2], np.float32) if start is None else start
    return shape, _strided(out, *shape), _strided(start, *shape)


def product(rows: Array, weights: Array, out: Array, start: Array | None = None) -> Step:
    """out = rows @ weights + start. Rows may be longer than needed, and `start` may be `out`."""
    (batch, count, width), *ends = _ends(out, start)
    depth = weights.shape[-2]
    inputs = _strided(rows, batch, count, depth), _strided(weights, batch, depth, width)
    return partial(_dense, *ends[0], *ends[1], *inputs[0], *inputs[1], batch, count, depth, width)


class Sparse(NamedTuple):
    """A matrix in groups of rows, each with the columns that any of its rows needs."""

    rows: Array  # (group, GROUP), int32 like the next two
    starts: Array  # (group + 1,)
    taps: Array
    weight: Array  # (tap, GROUP)
    shape: tuple[int, int]

    @classmethod
    def of(cls, matrix: Any, order: Any = None) -> Sparse:
        """Only the rows in `order` are made, and its neighbours should share their columns."""
        matrix = sparse.csr_array(matrix, dtype=np.float32)
        height, width = matrix.shape
        order = np.arange(height) if order is None else np.ravel(order)
        rows = np.pad(order, (0, -len(order) % GROUP), "edge").astype(np.int32)
        entries = matrix[rows].tocoo()
        kept = np.abs(entries.data) >= 1e-8
        group, place = np.divmod(entries.row[kept].astype(np.int64), GROUP)
        keys, tap = np.unique(group * width + entries.col[kept], return_inverse=True)
        weight = np.zeros((len(keys) + 1, GROUP), np.float32)
        weight[tap, place] = entries.data[kept]
        starts = np.searchsorted(keys, width * np.arange(len(rows) // GROUP + 1))
        indices = (x.astype(np.int32) for x in (starts, keys % width))
        return cls._make([rows.reshape(-1, GROUP), *indices, weight, (height, width)])

    def band(self, first: int, count: int) -> Sparse:
        """Some rows of a matrix that has them in order. `first` begins a group."""
        begin, end = first // GROUP, -(-(first + count) // GROUP)
        rows, starts = self.rows[begin:end] - np.int32(first), self.starts[begin : end + 1]
        return Sparse(rows, starts, self.taps, self.weight, (int(rows.max()) + 1, self.shape[1]))

    def times(self, table: Array, out: Array, start: Array | None = None) -> Step:
        """out = self @ table + start."""
        (batch, count, width), *ends = _ends(out, start)
        if count != self.shape[0]:
            raise ValueError(f"a matrix {self.shape} does not make {count} rows")
        source = _strided(table, batch, self.shape[1], width)
        return partial(_sparse, *ends[0], *ends[1], *source, *self[:4], batch, width)


def transposed(source: Array, out: Array) -> None:
    """Of two-dimensional arrays."""
    (given, _, step), (target, _, out_step) = (
        _strided(x, 1, *shape) for x, shape in ((source, source.shape), (out, source.shape[::-1]))
    )
    turn(target, out_step, given, step, source.shape[0], source.shape[1], 1)


@compiled
def _dense(
    out: Array, out_batch: int, out_row: int, start: Array, start_batch: int, start_row: int,
    rows: Array, rows_batch: int, rows_row: int, weights: Array, weights_batch: int,
    weights_row: int, batches: int, count: int, depth: int, width: int,
) -> None:  # fmt: skip
    for b in range(batches):
        table = at(weights, (b * weights_batch,)), weights_row
        for i in range(0, count, _ROWS):
            target = at(out, (b * out_batch + i * out_row,)), out_row
            before = at(start, (b * start_batch + i * start_row,)), start_row
            factors = at(rows, (b * rows_batch + i * rows_row,)), rows_row, 1
            _dense_rows(target, before, count - i, factors, table, None, depth, width)


@compiled
def _sparse(
    out: Array, out_batch: int, out_row: int, start: Array, start_batch: int, start_row: int,
    table: Array, table_batch: int, table_row: int, rows: Array, starts: Array, taps: Array,
    weight: Array, batches: int, width: int,
) -> None:  # fmt: skip
    for b in range(batches):
        target = at(out, (b * out_batch,)), out_row
        before = at(start, (b * start_batch,)), start_row
        source = at(table, (b * table_batch,)), table_row
        for group in range(len(rows)):
            first, count = starts[group], starts[group + 1] - starts[group]
            factors, columns = (at(weight, (first, 0)), 1, GROUP), at(taps, (first,))
            _sparse_rows(
                target, before, at(rows, (group, 0)), factors, source, columns, count, width
            )
