"""Matrix products on tiles that stay in cache, for the CPU samplers.

A tile is (row, column), with rows in fours, and holds zeros beyond its data. BLAS would need the
centred ensemble in memory, and orders its sums by the number of threads.
"""

from __future__ import annotations

import numpy as np
from numpy import float32, uint64

from firstguess_kernels.backend import Array, compiled, inlined, wide_vectors

WIDTH = 512
Four = tuple[float32, float32, float32, float32]


@compiled
def blank(rows: int) -> Array:
    """A tile. Its rows start on cache lines, and are staggered so as not to share cache sets."""
    size = -(-rows // 4) * 4 * (WIDTH + 16)
    memory = np.zeros(size + 16, float32)
    skip = -(memory.ctypes.data // 4) & 15
    return memory[skip : skip + size].reshape(-1, WIDTH + 16)


@compiled
def load(tile: Array, rows: Array, origin: Array, scale: float32, start: int) -> None:
    """Fill the tile with rows - scale origin, from this column on."""
    wide_vectors()
    width = min(WIDTH, len(origin) - start)
    for row in range(len(rows)):
        for i in range(width):
            tile[row, i] = rows[row, uint64(start + i)] - scale * origin[uint64(start + i)]
        tile[row, width : whole(width)] = 0


@compiled
def store(rows: Array, tile: Array, start: int) -> None:
    wide_vectors()
    for row in range(len(rows)):
        for i in range(min(WIDTH, rows.shape[1] - start)):
            rows[row, uint64(start + i)] = tile[row, i]


@inlined
def whole(width: int) -> int:
    """Rounded up to whole vectors, since leftover columns would be taken one by one."""
    return (width + 15) & -16


@inlined
def _four(tile: Array, row: int, i: int) -> Four:
    return tile[row, i], tile[row + 1, i], tile[row + 2, i], tile[row + 3, i]


@inlined
def _add_times(total: Four, x: float32, y: Four) -> Four:
    return total[0] + x * y[0], total[1] + x * y[1], total[2] + x * y[2], total[3] + x * y[3]


@compiled
def add_products(out: Array, left: Array, right: Array, width: int) -> None:
    """out += left right', in blocks of 4 x 4 sums that stay in registers."""
    wide_vectors()
    for row in range(0, len(left), 4):
        for other in range(0, len(right), 4):
            a = b = c = d = (float32(0), float32(0), float32(0), float32(0))
            for i in range(whole(width)):
                x, y = _four(left, row, i), _four(right, other, i)
                a, b = _add_times(a, x[0], y), _add_times(b, x[1], y)
                c, d = _add_times(c, x[2], y), _add_times(d, x[3], y)
            for k in range(4):
                out[row, other + k] += a[k]
                out[row + 1, other + k] += b[k]
                out[row + 2, other + k] += c[k]
                out[row + 3, other + k] += d[k]


@compiled
def add_mixtures(out: Array, weights: Array, tile: Array, width: int) -> None:
    """out += weights tile, in blocks of 4 x 4 weights. A sharp softmax leaves most blocks empty."""
    wide_vectors()
    zero = (float32(0), float32(0), float32(0), float32(0))
    for row in range(0, len(out), 4):
        for other in range(0, len(tile), 4):
            a, b = _four(weights, row, other), _four(weights, row, other + 1)
            c, d = _four(weights, row, other + 2), _four(weights, row, other + 3)
            if a == zero and b == zero and c == zero and d == zero:
                continue
            for i in range(whole(width)):
                x = _four(tile, other, i)
                total = _add_times(_add_times(_four(out, row, i), x[0], a), x[1], b)
                total = _add_times(_add_times(total, x[2], c), x[3], d)
                out[row, i], out[row + 1, i], out[row + 2, i], out[row + 3, i] = total
