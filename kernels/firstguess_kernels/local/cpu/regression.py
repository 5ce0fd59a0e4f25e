"""Gram matrices and their Cholesky solves, a column at a time, without leaving the cache.

Matrices are held as panels (panel, row, LANES) of their upper triangle. Both halves of the work
are sums of outer products of rows, so both run on one block of registers, `_outer`.
"""

from __future__ import annotations

from typing import Any

import numpy as np
from numpy import float32
from torch import Tensor

from firstguess_kernels.backend import Array, compiled, empty, inlined, parallel
from firstguess_kernels.lanes import (
    LANES,
    broadcast,
    buffer,
    load,
    load_first,
    spread,
    store,
    total,
)
from firstguess_kernels.local.geometry import Neighbours
from firstguess_kernels.local.rational import RIDGE

BLOCK = LANES // 2  # rows of two panels that fill half of the registers
CHUNK = 144  # observations packed at a time: three panels of them fit the first-level cache


def regress(rows: Tensor, precision: Tensor, near: Neighbours) -> tuple[Tensor, Tensor]:
    members, width = len(precision), rows.shape[1]
    weights = empty(*near.shape, width - members, members)
    gram = empty(*near.shape, members, members)
    panels, nodes = -(-width // LANES), near.shape[1]

    def room() -> list[Array]:
        # An odd number of rows keeps panels out of each other's cache sets.
        matrices = buffer(nodes, panels, panels * LANES + 1)
        return [matrices, buffer(panels, CHUNK + 1), buffer(panels).ravel()]

    parallel(_regress, near.shape[0], rows, precision, *near, weights, gram, workspace=room)
    return weights, gram


@compiled
def _regress(
    first: int,
    last: int,
    rows: Array,
    precision: Array,
    start: Array,
    index: Array,
    taper: Array,
    blend: Array,
    weights: Array,
    gram: Array,
    matrices: Array,
    packed: Array,
    solution: Array,
) -> None:
    (nodes, layers), members = blend.shape, len(precision)
    for column in range(first, last):
        for node in range(nodes):
            for panel in range(len(packed)):
                for i in range((panel + 1) * LANES):
                    store(matrices, (node, panel, i, 0), 0)
        for layer in range(layers):
            begin, end = start[column * layers + layer], start[column * layers + layer + 1]
            while begin < end:
                count = min(CHUNK, end - begin)
                _pack(packed, rows, index, taper, begin, count)
                _accumulate(matrices, packed, count, members, blend, layer)
                begin += count
        for node in range(nodes):
            matrix = matrices[node]
            for j in range(members):
                for i in range(j + 1):
                    value = matrix[j // LANES, i, j % LANES]
                    gram[column, node, i, j] = gram[column, node, j, i] = value
            _factor(matrix, precision)
            for target in range(weights.shape[2]):
                _substitute(solution, matrix, members, members + target)
                for j in range(members):
                    weights[column, node, target, j] = solution[j]


@inlined
def _add(sums: Any, x: Any, pair: Any) -> Any:
    return sums[0] + x * pair[0], sums[1] + x * pair[1]


@inlined
def _outer(matrix: Array, count: int, i: int, right: int) -> Any:
    """M'M for the first `count` rows of M: BLOCK rows from i on, in panels right and right − 1."""
    own, lane, left = i // LANES, i % LANES, max(right - 1, 0)
    s0 = s1 = s2 = s3 = s4 = s5 = s6 = s7 = (spread(0), spread(0))
    for k in range(count):
        pair = load(matrix, (right, k, 0)), load(matrix, (left, k, 0))
        s0 = _add(s0, broadcast(matrix, (own, k, lane)), pair)
        s1 = _add(s1, broadcast(matrix, (own, k, lane + 1)), pair)
        s2 = _add(s2, broadcast(matrix, (own, k, lane + 2)), pair)
        s3 = _add(s3, broadcast(matrix, (own, k, lane + 3)), pair)
        if BLOCK == 8:
            s4 = _add(s4, broadcast(matrix, (own, k, lane + 4)), pair)
            s5 = _add(s5, broadcast(matrix, (own, k, lane + 5)), pair)
            s6 = _add(s6, broadcast(matrix, (own, k, lane + 6)), pair)
            s7 = _add(s7, broadcast(matrix, (own, k, lane + 7)), pair)
    return s0, s1, s2, s3, s4, s5, s6, s7


@inlined
def _deposit(matrix: Array, i: int, right: int, sums: Any, weight: float32) -> None:
    """Add a multiple of `_outer`'s block, leaving out a panel to the left of the diagonal."""
    for r in range(BLOCK):
        at = (right, i + r, 0)
        store(matrix, at, load(matrix, at) + sums[r][0] * weight)
    if right > i // LANES:
        for r in range(BLOCK):
            at = (right - 1, i + r, 0)
            store(matrix, at, load(matrix, at) + sums[r][1] * weight)


@compiled
def _pack(packed: Array, rows: Array, index: Array, taper: Array, begin: int, count: int) -> None:
    for k in range(count):
        row, root = index[begin + k], np.sqrt(taper[begin + k])
        for panel in range(len(packed)):
            part = load_first(rows, (row, panel * LANES), rows.shape[1] - panel * LANES)
            store(packed, (panel, k, 0), part * root)


@compiled
def _accumulate(
    matrices: Array, packed: Array, count: int, members: int, blend: Array, layer: int
) -> None:
    """Add the packed rows' Gram matrix to every node that sees their layer."""
    for right in range(len(packed) - 1, -1, -2):
        for i in range(0, min((right + 1) * LANES, members), BLOCK):
            sums = _outer(packed, count, i, right)
            for node in range(len(blend)):
                if blend[node, layer] > 0:
                    _deposit(matrices[node], i, right, sums, blend[node, layer])


@compiled
def _factor(matrix: Array, precision: Array) -> None:
    """Overwrite [G | b] with [U | U'⁻¹ b], where U'U = G + diag(precision)."""
    members, panels = len(precision), len(matrix)
    for j in range(members):
        at = (j // LANES, j, j % LANES)
        matrix[at] = matrix[at] * float32(1 + RIDGE) + precision[j]
    for i in range(0, members, BLOCK):
        own = i // LANES
        for right in range(panels - 1, own - 1, -2):
            _deposit(matrix, i, right, _outer(matrix, i, i, right), float32(-1))
        for j in range(i, min(i + BLOCK, members)):
            lane, scale = j % LANES, float32(0)
            for panel in range(own, panels):
                row = load(matrix, (panel, j, 0))
                for k in range(i, j):
                    row -= load(matrix, (panel, k, 0)) * broadcast(matrix, (own, k, lane))
                if panel == own:
                    # In exact arithmetic no pivot falls below the prior's precision.
                    store(matrix, (own, j, 0), row)
                    scale = float32(1) / np.sqrt(max(matrix[own, j, lane], precision[j]))
                store(matrix, (panel, j, 0), row * scale)
            matrix[own, j, lane] = scale  # The diagonal is only ever divided by.


@compiled
def _substitute(solution: Array, matrix: Array, members: int, target: int) -> None:
    """Solve U x = column `target`. Zeros in x hide whatever lies outside the triangle."""
    for panel in range(len(matrix)):
        store(solution, (panel * LANES,), 0)
    for j in range(members - 1, -1, -1):
        known = spread(0)
        for panel in range(len(matrix) - 1, j // LANES - 1, -1):
            known += load(matrix, (panel, j, 0)) * load(solution, (panel * LANES,))
        rest = matrix[target // LANES, j, target % LANES] - total(known)
        solution[j] = rest * matrix[j // LANES, j, j % LANES]
