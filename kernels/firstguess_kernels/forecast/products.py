"""Dense and sparse matrix products, whose sums do not depend on a library's threads."""

from __future__ import annotations

from typing import Any, NamedTuple

import numpy as np
from scipy import sparse

from firstguess_kernels.backend import Array, compiled, inlined, wide_vectors
from firstguess_kernels.lanes import LANES, broadcast, buffer, load, spread, store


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


def product(rows: Array, weights: Array, out: Array, start: Array | None = None) -> Array:
    """out = rows @ weights + start, for weights (batch, in, out).

    Rows may be longer than `in`. `start` is one row, or as many as `out`, which it may be.
    """
    batch, depth, width = weights.shape
    rows = rows.reshape(batch, -1, rows.shape[-1])
    start = np.zeros((1, width), np.float32) if start is None else start.reshape(-1, width)
    if rows.shape[2] < depth or width % LANES or len(start) not in (1, rows.shape[1]):
        raise ValueError(f"{rows.shape} and {start.shape} do not fit weights {weights.shape}")
    _dense(rows, weights, start, out.reshape(batch, rows.shape[1], width))
    return out


class Dense:
    """Weights ([batch,] in, out) and a bias, from which the sums start unless told otherwise."""

    def __init__(self, weights: Any, bias: Any = None) -> None:
        weights = widened(weights)
        self._weights = weights.reshape(-1, *weights.shape[-2:])
        self._bias = None if bias is None else widened(bias)

    def __call__(self, rows: Array, out: Array, start: Array | None = None) -> Array:
        return product(rows, self._weights, out, self._bias if start is None else start)


class Sparse(NamedTuple):
    """A matrix in compressed rows."""

    starts: Array  # (row + 1,), int32 like `taps`
    taps: Array
    weight: Array
    columns: int

    @classmethod
    def of(cls, matrix: Any) -> Sparse:
        rows = sparse.csr_array(matrix, dtype=np.float32)
        rows.data[np.abs(rows.data) < 1e-8] = 0
        rows.eliminate_zeros()
        starts, taps = rows.indptr.astype(np.int32), rows.indices.astype(np.int32)
        return cls(starts, taps, rows.data, rows.shape[1])

    def __call__(self, table: Array, out: Array, batch: int = 1, add: bool = False) -> Array:
        """Both are seen as (batch, row, the rest), and the matrix mixes their rows."""
        table = table.reshape(batch, self.columns, -1)
        result = out.reshape(batch, len(self.starts) - 1, table.shape[2])
        _sparse(self.starts, self.taps, self.weight, table, result, add)
        return out


@inlined
def _pair(values: Array, row: int, left: int, right: int) -> tuple[Any, Any]:
    row = min(row, len(values) - 1)
    return load(values, (row, left)), load(values, (row, right))


@inlined
def _plus(pair: tuple[Any, Any], factor: Any, left: Any, right: Any) -> tuple[Any, Any]:
    return pair[0] + factor * left, pair[1] + factor * right


@compiled
def _dense(rows: Array, weights: Array, start: Array, out: Array) -> None:
    """Six rows by two registers at a time. Past an edge the last one is repeated."""
    wide_vectors()
    last = rows.shape[1] - 1
    for batch in range(len(rows)):
        for i0 in range(0, last + 1, 6):
            i1, i2, i3 = min(i0 + 1, last), min(i0 + 2, last), min(i0 + 3, last)
            i4, i5 = min(i0 + 4, last), min(i0 + 5, last)
            for j in range(0, out.shape[2], 2 * LANES):
                k = min(j + LANES, out.shape[2] - LANES)
                a, b, c = _pair(start, i0, j, k), _pair(start, i1, j, k), _pair(start, i2, j, k)
                d, e, f = _pair(start, i3, j, k), _pair(start, i4, j, k), _pair(start, i5, j, k)
                for n in range(weights.shape[1]):
                    x, y = load(weights, (batch, n, j)), load(weights, (batch, n, k))
                    a = _plus(a, broadcast(rows, (batch, i0, n)), x, y)
                    b = _plus(b, broadcast(rows, (batch, i1, n)), x, y)
                    c = _plus(c, broadcast(rows, (batch, i2, n)), x, y)
                    d = _plus(d, broadcast(rows, (batch, i3, n)), x, y)
                    e = _plus(e, broadcast(rows, (batch, i4, n)), x, y)
                    f = _plus(f, broadcast(rows, (batch, i5, n)), x, y)
                for i, pair in ((i0, a), (i1, b), (i2, c), (i3, d), (i4, e), (i5, f)):
                    store(out, (batch, i, j), pair[0])
                    store(out, (batch, i, k), pair[1])


@compiled
def _sparse(starts: Array, taps: Array, weight: Array, table: Array, out: Array, add: bool) -> None:
    wide_vectors()
    last = out.shape[2] - LANES
    for batch in range(len(out)):
        for row in range(out.shape[1]):
            for i in range(0, last + 1, 3 * LANES):
                j, k = min(i + LANES, last), min(i + 2 * LANES, last)
                a = b = c = spread(0)
                for tap in range(np.uint32(starts[row]), np.uint32(starts[row + 1])):
                    factor, source = broadcast(weight, (tap,)), taps[tap]
                    a += factor * load(table, (batch, source, i))
                    b += factor * load(table, (batch, source, j))
                    c += factor * load(table, (batch, source, k))
                if add:
                    a += load(out, (batch, row, i))
                    b += load(out, (batch, row, j))
                    c += load(out, (batch, row, k))
                store(out, (batch, row, i), a)
                store(out, (batch, row, j), b)
                store(out, (batch, row, k), c)
