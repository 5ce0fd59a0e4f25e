"""Cholesky factors of LANES domains at a time, held as (row, column, LANES).

Each lane is another domain, so no sum crosses a register, and no size wastes part of one.
"""

from __future__ import annotations

import numpy as np

from firstguess_kernels.backend import Array, compiled
from firstguess_kernels.blocks import SIDE, at, subtract_products
from firstguess_kernels.lanes import LANES, buffer, load, sqrt, store


def padded(count: int) -> int:
    return -(-count // SIDE) * SIDE


def matrix_room(members: int, more_rows: int = 0) -> Array:
    """An odd stride spreads a column over the cache's sets."""
    return buffer(padded(members) + padded(more_rows), padded(members) + 1)


@compiled
def factor(out: Array, source: Array, floor: Array, triangular: np.bool_) -> None:
    """From [A; B] to [L; B L′⁻¹], where L L′ = A. Only A's lower triangle counts.

    L's diagonal is only ever divided by, so its inverse is kept. In exact arithmetic no pivot
    would fall below `floor`. If B is upper `triangular`, the blocks beneath are left alone.
    Given Python's own True and False, numba would compile this twice.
    """
    size, step = len(floor), out.shape[1] * LANES
    for j in range(0, size, SIDE):
        end = size + j + SIDE if triangular else len(out)
        for i in range(j, end, SIDE):
            k = max(i - size, 0) if triangular else 0
            left, right = at(out, (i, k, 0)), at(out, (j, k, 0))
            subtract_products(at(out, (i, j, 0)), at(source, (i, j, 0)), left, right, step, j - k)
        for c in range(j, j + SIDE):
            scale = 1 / sqrt(max(load(out, (c, c, 0)), floor[c]))
            store(out, (c, c, 0), scale)
            for i in range(c + 1, j + SIDE):
                below = load(out, (i, c, 0)) * scale
                store(out, (i, c, 0), below)
                for k in range(c + 1, i + 1):
                    store(out, (i, k, 0), load(out, (i, k, 0)) - below * load(out, (k, c, 0)))
        b, c, d = j + 1, j + 2, j + 3
        jj, bj, bb = load(out, (j, j, 0)), load(out, (b, j, 0)), load(out, (b, b, 0))
        cj, cb, cc = load(out, (c, j, 0)), load(out, (c, b, 0)), load(out, (c, c, 0))
        dj, db, dc = load(out, (d, j, 0)), load(out, (d, b, 0)), load(out, (d, c, 0))
        dd = load(out, (d, d, 0))
        for i in range(j + SIDE, end):
            x = load(out, (i, j, 0)) * jj
            y = (load(out, (i, b, 0)) - x * bj) * bb
            z = (load(out, (i, c, 0)) - x * cj - y * cb) * cc
            store(out, (i, d, 0), (load(out, (i, d, 0)) - x * dj - y * db - z * dc) * dd)
            store(out, (i, j, 0), x)
            store(out, (i, b, 0), y)
            store(out, (i, c, 0), z)
