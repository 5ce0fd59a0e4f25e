"""The deviation of a weighted sum of correlated fields at a place. On the CPU for every backend."""

from __future__ import annotations

import numpy as np
from scipy.sparse import csr_array

from firstguess_kernels.backend import Array, compiled, parallel


def of_sums(weights: csr_array, corners: csr_array, fields: Array, correlation: Array) -> Array:
    """√(s′ C s) for each place, where s is its weights times the fields' deviations there.

    `weights` is (place, field), and `corners` (place, grid point) interpolates the deviations
    `fields` (field, grid point). C is `correlation` (field, field).
    """
    places, count = weights.shape
    if corners.shape != (places, fields.shape[1]) or {len(fields), *correlation.shape} != {count}:
        raise ValueError("weights, corners, fields and correlation do not fit each other")
    # One type for each argument, so that the kernel is compiled once.
    matrices = [
        (m.indptr.astype(np.int32), m.indices.astype(np.int32), m.data.astype(np.float32))
        for m in (weights, corners)
    ]
    dense = np.ascontiguousarray(fields.T, np.float32), np.ascontiguousarray(correlation, float)
    squares = np.empty(places)
    parallel(_squares, places, *matrices[0], *matrices[1], *dense, squares)
    return np.asarray(np.sqrt(squares.clip(min=0)))


@compiled
def _squares(
    first: int, last: int, start: Array, field: Array, weight: Array, corner_start: Array,
    point: Array, share: Array, deviations: Array, correlation: Array, out: Array,
) -> None:  # fmt: skip
    """`weight` is overwritten with s."""
    for place in range(first, last):
        total = 0.0
        for i in range(start[place], start[place + 1]):
            own, deviation, others = np.uint32(field[i]), 0.0, 0.0
            for k in range(corner_start[place], corner_start[place + 1]):
                deviation += share[k] * deviations[point[k], own]
            weight[i] *= deviation
            for j in range(np.uint32(start[place]), np.uint32(i)):
                others += weight[j] * correlation[own, np.uint32(field[j])]
            total += weight[i] * (2 * others + weight[i] * correlation[own, own])
        out[place] = total
