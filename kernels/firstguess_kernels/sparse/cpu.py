"""The sparse products on the CPU. Those that scatter run on one thread, to keep their order.

Past a table's last register the kernels repeat it, which costs less than a branch.
"""

from __future__ import annotations

import numpy as np
from numpy import float32, uint32
from torch import Tensor

from firstguess_kernels.backend import Array, compiled, parallel, wide_vectors
from firstguess_kernels.lanes import LANES, broadcast, load, load_broadcast, store, total
from firstguess_kernels.sparse import Sparse

_NONE = np.empty(0, np.float32)
_WORTH_A_THREAD = 1_000_000  # products of two registers, which take about a millisecond


def times(matrix: Sparse, vector: Tensor, out: Tensor) -> None:
    parallel(_times, len(matrix), *_arrays(matrix), vector, out, grain=_grain(matrix, 1))


def transposed_times(matrix: Sparse, vector: Tensor, out: Tensor) -> None:
    _scatter(*_arrays(matrix), _NONE, vector.numpy(), out.zero_().numpy())


def gram(matrix: Sparse, vector: Tensor, deviation: Tensor, out: Tensor) -> None:
    _scatter(*_arrays(matrix), vector.numpy(), deviation.numpy(), out.zero_().numpy())


def spread(
    matrix: Sparse, source: Tensor, target: Tensor, width: int, winds: int, add: bool
) -> None:
    arguments = (*_arrays(matrix), source, target, width, add)
    grain = _grain(matrix, width // LANES)
    if winds:
        parallel(_spread_winds, len(matrix), *arguments, matrix.slopes, winds, grain=grain)
    elif width:
        parallel(_spread, len(matrix), *arguments, grain=grain)


def dots(matrix: Sparse, table: Tensor, rows: Tensor, out: Tensor) -> None:
    grain = _grain(matrix, rows.shape[1] // LANES)
    parallel(_dots, len(matrix), *_arrays(matrix), table, rows, out, grain=grain)


def outer(matrix: Sparse, vector: Tensor, rows: Tensor, table: Tensor) -> None:
    _outer(*_arrays(matrix), vector.numpy(), rows.numpy(), table.zero_().numpy())


def _arrays(matrix: Sparse) -> tuple[Array, Array, Array]:
    """Unsigned indices need no wrapping."""
    return (
        matrix.starts.numpy().view(uint32),
        matrix.index.numpy().view(uint32),
        matrix.weights.numpy(),
    )


def _grain(matrix: Sparse, registers: int) -> int:
    return _WORTH_A_THREAD * len(matrix) // (len(matrix.index) * registers + 1) + 1


@compiled
def _times(
    first: int, last: int, starts: Array, index: Array, weights: Array, vector: Array, out: Array
) -> None:
    for row in range(first, last):
        product = float32(0)
        for entry in range(starts[row], starts[row + 1]):
            product += weights[entry] * vector[index[entry]]
        out[row] = product


@compiled
def _scatter(
    starts: Array, index: Array, weights: Array, vector: Array, factors: Array, out: Array
) -> None:
    """Aᵀ factors, or Aᵀ factors² A vector if there is a vector."""
    for row in range(len(factors)):
        factor, begin, end = factors[row], starts[row], starts[row + 1]
        if len(vector):
            product = float32(0)
            for entry in range(begin, end):
                product += weights[entry] * vector[index[entry]]
            factor *= factor * product
        for entry in range(begin, end):
            out[index[entry]] += weights[entry] * factor


@compiled
def _spread(
    first: int, last: int, starts: Array, index: Array, weights: Array, source: Array,
    target: Array, width: int, add: bool,
) -> None:  # fmt: skip
    wide_vectors()
    end = width - LANES
    for row in range(first, last):
        for i in range(0, width, 5 * LANES):
            j, k = min(i + LANES, end), min(i + 2 * LANES, end)
            m, n = min(i + 3 * LANES, end), min(i + 4 * LANES, end)
            a = b = c = d = e = broadcast(0)
            if add:
                a, b, c = load(target, (row, i)), load(target, (row, j)), load(target, (row, k))
                d, e = load(target, (row, m)), load(target, (row, n))
            for entry in range(starts[row], starts[row + 1]):
                weight, node = load_broadcast(weights, (entry,)), index[entry]
                a += weight * load(source, (node, i))
                b += weight * load(source, (node, j))
                c += weight * load(source, (node, k))
                d += weight * load(source, (node, m))
                e += weight * load(source, (node, n))
            store(target, (row, i), a)
            store(target, (row, j), b)
            store(target, (row, k), c)
            store(target, (row, m), d)
            store(target, (row, n), e)


@compiled
def _spread_winds(
    first: int, last: int, starts: Array, index: Array, weights: Array, source: Array,
    target: Array, width: int, add: bool, slopes: Array, winds: int,
) -> None:  # fmt: skip
    """Each step takes three registers of scalars, and one of complex numbers."""
    wide_vectors()
    scalars = width - 2 * winds
    end = max(scalars - LANES, 0)
    for row in range(first, last):
        for step in range(0, max((scalars + 2) // 3, winds), LANES):
            i, j, k = min(3 * step, end), min(3 * step + LANES, end), min(3 * step + 2 * LANES, end)
            real = scalars + min(step, winds - LANES)
            a = b = c = u = v = across = along = broadcast(0)
            if add:
                a, b, c = load(target, (row, i)), load(target, (row, j)), load(target, (row, k))
                u, v = load(target, (row, real)), load(target, (row, real + winds))
            for entry in range(starts[row], starts[row + 1]):
                weight, node = load_broadcast(weights, (entry,)), index[entry]
                a += weight * load(source, (node, i))
                b += weight * load(source, (node, j))
                c += weight * load(source, (node, k))
                east, north = load_broadcast(slopes, (entry, 0)), load_broadcast(slopes, (entry, 1))
                x, y = load(source, (node, real)), load(source, (node, real + winds))
                u, v = u + east * x, v + east * y
                across, along = across + north * y, along + north * x
            if 3 * step < scalars:
                store(target, (row, i), a)
                store(target, (row, j), b)
                store(target, (row, k), c)
            if step < winds:
                store(target, (row, real), u - across)
                store(target, (row, real + winds), v + along)


@compiled
def _dots(
    first: int, last: int, starts: Array, index: Array, weights: Array, table: Array, rows: Array,
    out: Array,
) -> None:  # fmt: skip
    wide_vectors()
    width = rows.shape[1]
    for row in range(first, last):
        dot = broadcast(0)
        for i in range(0, width, 2 * LANES):
            j = min(i + LANES, width - LANES)
            a = b = broadcast(0)
            for entry in range(starts[row], starts[row + 1]):
                weight, k = load_broadcast(weights, (entry,)), index[entry]
                a, b = a + weight * load(table, (k, i)), b + weight * load(table, (k, j))
            dot += a * load(rows, (row, i))
            if j > i:
                dot += b * load(rows, (row, j))
        out[row] = total(dot)


@compiled
def _outer(
    starts: Array, index: Array, weights: Array, vector: Array, rows: Array, table: Array
) -> None:
    wide_vectors()
    width = rows.shape[1]
    for row in range(len(rows)):
        for i in range(0, width, 2 * LANES):
            j, factor = min(i + LANES, width - LANES), load_broadcast(vector, (row,))
            a, b = factor * load(rows, (row, i)), factor * load(rows, (row, j))
            for entry in range(starts[row], starts[row + 1]):
                weight, k = load_broadcast(weights, (entry,)), index[entry]
                left, right = load(table, (k, i)), load(table, (k, j))
                store(table, (k, i), left + weight * a)
                store(table, (k, j), right + weight * b)
