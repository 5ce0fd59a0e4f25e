"""Algebra on LANES small matrices at once, held as (row, column, LANES).

Each lane is another domain, so nothing is shuffled, and no size wastes part of a register.
"""

from __future__ import annotations

from typing import Any

from numpy import bool_, float32

from firstguess_kernels.backend import Array, compiled, inlined
from firstguess_kernels.lanes import load, spread, store
from firstguess_kernels.local.rational import RIDGE

BLOCK = 4


def padded(size: int) -> int:
    """The room needed along an axis: whole blocks, and an odd stride to spread over cache sets."""
    return -(-size // BLOCK) * BLOCK + 1


@inlined
def _four(matrix: Array, i: int, j: int) -> Any:
    return (
        load(matrix, (i, j, 0)),
        load(matrix, (i, j + 1, 0)),
        load(matrix, (i, j + 2, 0)),
        load(matrix, (i, j + 3, 0)),
    )


@inlined
def _add(sums: Any, x: Any, y: Any) -> Any:
    return sums[0] + x * y[0], sums[1] + x * y[1], sums[2] + x * y[2], sums[3] + x * y[3]


@compiled
def multiply(
    out: Array, a: Array, b: Array, rows: int, columns: int, terms: int, lower: bool_
) -> None:
    """out = a' b, with `terms` rows of each. If `lower`, blocks above the diagonal are left out.

    The flag is NumPy's, since numba would compile this again for each of Python's two.
    """
    zero = spread(0)
    for i in range(0, rows, BLOCK):
        for j in range(0, i + 1 if lower else columns, BLOCK):
            s0 = s1 = s2 = s3 = (zero, zero, zero, zero)
            for k in range(terms):
                x, y = _four(a, k, i), _four(b, k, j)
                s0, s1 = _add(s0, x[0], y), _add(s1, x[1], y)
                s2, s3 = _add(s2, x[2], y), _add(s3, x[3], y)
            for c in range(BLOCK):
                store(out, (i, j + c, 0), s0[c])
                store(out, (i + 1, j + c, 0), s1[c])
                store(out, (i + 2, j + c, 0), s2[c])
                store(out, (i + 3, j + c, 0), s3[c])


@compiled
def invert(out: Array, gram: Array, shift: float32, column: Array) -> None:
    """out = (gram + shift I)⁻¹ by the symmetric sweep, which has no chains of dependent sums.

    Only the lower triangle of `gram` is read. `column` (size, LANES) is working space.
    """
    size = len(column)
    for i in range(size):
        for j in range(i):
            store(out, (i, j, 0), load(gram, (i, j, 0)))
        store(out, (i, i, 0), load(gram, (i, i, 0)) * (1 + RIDGE) + shift)
    for k in range(size):
        for i in range(size):
            store(column, (i, 0), load(out, (max(i, k), min(i, k), 0)))
        # In exact arithmetic no pivot falls below the shift.
        reciprocal = 1 / max(load(column, (k, 0)), shift)
        for i in range(size):
            factor = load(column, (i, 0)) * reciprocal
            for j in range(i + 1):
                store(out, (i, j, 0), load(out, (i, j, 0)) - factor * load(column, (j, 0)))
        for i in range(size):
            store(out, (max(i, k), min(i, k), 0), load(column, (i, 0)) * reciprocal)
        store(out, (k, k, 0), 0 - reciprocal)
    for i in range(size):
        for j in range(i + 1):
            value = 0 - load(out, (i, j, 0))
            store(out, (i, j, 0), value)
            store(out, (j, i, 0), value)
