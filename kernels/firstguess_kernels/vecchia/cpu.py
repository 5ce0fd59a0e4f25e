"""The regressions on the CPU, with a set in each lane."""

from __future__ import annotations

from typing import Any

import numpy as np
from torch import Tensor

from firstguess_kernels.backend import Array, compiled, inlined, parallel, wide_vectors
from firstguess_kernels.lanes import LANES, broadcast, buffer, load, sqrt, store, transpose
from firstguess_kernels.sparse import Sparse
from firstguess_kernels.vecchia import LARGEST_SET, NOISE, PLACE, PROFILE, SHARED, SIGHT, Packed


def inverse_root(packed: Packed, sets: Sparse, weights: Tensor) -> None:
    sites, kind, sizes, *bounds = packed
    # Sets of one size fill a register, and those of one kind read the same few covariances.
    key = sets.starts.diff() * len(sizes) + kind[sets.index[sets.starts[1:] - 1]]
    order = np.argsort(key.numpy().astype(np.uint16), kind="stable")
    order = np.pad(order, (0, -len(order) % LANES), "edge")

    def room() -> list[Array]:
        shapes = (sites.shape[1], sizes.shape[2], LARGEST_SET)
        numbers = np.empty((LARGEST_SET, LANES), np.int64), np.empty(LANES, np.int64)
        return [*(buffer(LARGEST_SET, n + 1) for n in shapes), buffer(LARGEST_SET), *numbers]

    arrays = (order, sets.starts, sets.index, sites, kind, len(sizes), sizes.flatten(0, 1))
    parallel(_inverse_root, len(order) // LANES, *arrays, *bounds, weights, workspace=room)


@inlined
def _fall(x: Any) -> Any:
    """1 - exp(-x), which keeps its precision where x is small and is never subnormal."""
    y = max(x * (-1 / 16), -1)
    fall = 0 - y * (1 + y * 0.5 * (1 + y * (1 / 3) * (1 + y * 0.25)))
    for _ in range(4):
        fall = fall * (2 - fall)
    return fall


@inlined
def _field(members: Array, a: int, b: int, at: int, x: Any, y: Any, z: Any) -> tuple[Any, Any, Any]:
    """What multiplies a Gaussian, as a quadratic in its inverse length."""
    a0, a1 = load(members, (a, at, 0)), load(members, (a, at + 1, 0))
    a2, a3 = load(members, (a, at + 2, 0)), load(members, (a, at + 3, 0))
    b0, b1 = load(members, (b, at, 0)), load(members, (b, at + 1, 0))
    b2, b3 = load(members, (b, at + 2, 0)), load(members, (b, at + 3, 0))
    ours, theirs = a1 * x + a2 * y + a3 * z, b1 * x + b2 * y + b3 * z
    return a0 * b0 + a1 * b1 + a2 * b2 + a3 * b3, a0 * theirs - b0 * ours, ours * theirs


@inlined
def _pair(
    members: Array, sizes: Array, a: int, b: int, lengths: int, patterns: int, end: int
) -> Any:
    """The covariance of two members of each set. `members` is (member, packed column, set)."""
    x = load(members, (a, 0, 0)) - load(members, (b, 0, 0))
    y = load(members, (a, 1, 0)) - load(members, (b, 1, 0))
    z = load(members, (a, 2, 0)) - load(members, (b, 2, 0))
    fall, total, short = _fall(0.5 * (x * x + y * y + z * z)), broadcast(0), broadcast(1)
    f, g = _field(members, a, b, SIGHT, x, y, z), _field(members, a, b, SIGHT + 4, x, y, z)
    for at in range(0, 2 * lengths, 2):
        both = load(sizes, (b, at, 0)) * (f[0] + short * (f[1] - short * f[2]))
        both += load(sizes, (b, at + 1, 0)) * (g[0] + short * (g[1] - short * g[2]))
        total += both - fall * both
        fall = fall * (2 - fall)
        fall, short = fall * (2 - fall), 2 * short
    apart = load(members, (a, PROFILE, 0)) - load(members, (b, PROFILE, 0))
    same = max(1 - apart * apart, 0)
    for at in range(SHARED, patterns, 2):
        rise = load(members, (a, at + 1, 0)) - load(members, (b, at + 1, 0))
        both = load(members, (a, at, 0)) * load(members, (b, at, 0))
        total += same * both * (1 - _fall(0.5 * rise * rise))
    if patterns < end:
        both = square = broadcast(0)
        for at in range(patterns, end):
            both += load(members, (a, at, 0)) * load(members, (b, at, 0))
        for at in range(PLACE, SHARED):
            apart = load(members, (a, at, 0)) - load(members, (b, at, 0))
            square += apart * apart
        total += both * (1 - _fall(0.5 * square))
    return total


@compiled
def _inverse_root(
    first: int, last: int, order: Array, starts: Array, index: Array, sites: Array, kind: Array,
    count: int, covariances: Array, lengths: int, patterns: int, end: int, weights: Array,
    members: Array, sizes: Array, root: Array, row: Array, kinds: Array, rows: Array,
) -> None:  # fmt: skip
    """Smaller sets begin with absent members. The factor's diagonal holds reciprocals."""
    wide_vectors()
    for block in range(first * LANES, last * LANES, LANES):
        width = 1
        for lane in range(block, block + LANES):
            width = max(width, starts[order[lane] + 1] - starts[order[lane]])
        for i in range(width):
            for lane in range(LANES):
                number = order[block + lane]
                entry = starts[number + 1] - width + i
                rows[lane] = index[entry] if entry >= starts[number] else len(sites) - 1
                kinds[i, lane] = kind[rows[lane]]
            for column in range(0, end, LANES):
                transpose(sites, rows, column, members, (i, column, 0))
        for i in range(width):
            for j in range(i + 1):
                for lane in range(LANES):
                    rows[lane] = kinds[i, lane] * count + kinds[j, lane]
                for column in range(0, 2 * lengths, LANES):
                    transpose(covariances, rows, column, sizes, (j, column, 0))
            for j in range(i + 1):
                store(root, (i, j, 0), _pair(members, sizes, i, j, lengths, patterns, end))
            for j in range(i + 1):
                rest = load(root, (i, j, 0))
                for k in range(j):
                    rest -= load(root, (i, k, 0)) * load(root, (j, k, 0))
                if j < i:
                    store(root, (i, j, 0), rest * load(root, (j, j, 0)))
                else:
                    store(root, (i, i, 0), 1 / sqrt(max(rest, 0) + load(members, (i, NOISE, 0))))
        for i in range(width):
            store(row, (i, 0), i == width - 1)
        for i in range(width - 1, -1, -1):
            weight = load(row, (i, 0)) * load(root, (i, i, 0))
            store(row, (i, 0), weight)
            for k in range(i):
                store(row, (k, 0), load(row, (k, 0)) - weight * load(root, (i, k, 0)))
        for lane in range(LANES):
            begin, stop = starts[order[block + lane]], starts[order[block + lane] + 1]
            for entry in range(begin, stop):
                weights[entry] = row[width + entry - stop, lane]
