"""Regress each observation on a few others, for a preconditioner. On the CPU for every backend.

The covariance is a sum of Gaussians in distance, each half as long as the last. At each length
there are two fields. An observation sees a field's value or its slope in some direction.
"""

from __future__ import annotations

from typing import Any, NamedTuple

import numpy as np

from firstguess_kernels.backend import Array, compiled, inlined, parallel, wide_vectors
from firstguess_kernels.lanes import LANES, gather, load, spread, store

_SIGHT, _NOISE, _PROFILE, _PLACE, _SHARED = 3, 11, 12, 13, 17  # where they begin in a packed site


class Sites(NamedTuple):
    """Observations in units of their own errors."""

    position: Array  # (site, 3), in the first length
    sight: Array  # (site, field, 4): the weight of the value, and of the slope along each axis
    kind: Array  # (site,), in `covariances`
    covariances: Array  # (kind, kind, length, field)
    noise: Array  # (site,): the variance that it shares with no other
    profile: Array  # (site,): the sites of one profile share errors as well
    shared: Array  # (site, part, 2): each such error's deviation, and the height in its depths
    patterns: Array  # (site, pattern): errors that are each times a smooth field of unit variance
    place: Array  # (site, 4): the position and the height, in those fields' length and depth


def inverse_root(sites: Sites, sets: Array) -> Array:
    """For each set (set, member), the last row of its covariance's inverse Cholesky factor.

    A member that is -1 is absent, and gets the weight zero. The last must be present.
    Absent members cost nothing if they come first.
    """
    parts = [sites.position, sites.sight, sites.noise, sites.profile, sites.place]
    parts += (sites.shared, sites.patterns)
    packed = np.hstack([part.reshape(len(part), part[0].size) for part in parts], dtype=np.float32)
    # One more site, which sees nothing, stands in for the absent.
    packed = np.vstack([packed, np.arange(packed.shape[1]) == _NOISE])
    kind, sizes = np.append(sites.kind, 0), np.ascontiguousarray(sites.covariances, np.float32)
    # Sets of one size fill a register, and those of one kind read the same few covariances.
    absent = (sets >= 0).argmax(1)
    order = np.argsort((absent * len(sizes) + kind[sets[:, -1]]).astype(np.uint16), kind="stable")
    order = np.pad(order, (0, -len(order) % LANES), "edge")
    weights, sizes = np.zeros(sets.shape, np.float32), sizes.reshape(*sizes.shape[:2], -1)
    patterns = _SHARED + sites.shared[0].size
    parallel(
        _inverse_root, len(order) // LANES, order, sets, packed, patterns, kind, sizes, weights
    )
    return weights


def covariance(sites: Sites) -> Array:
    """The plain reference: all of the matrix (site, site) that `inverse_root` takes parts of."""
    total = np.diag(sites.noise)
    value, slope = sites.sight[..., 0], sites.sight[..., 1:]
    for length in range(sites.covariances.shape[2]):
        apart = (sites.position[:, None] - sites.position) * 2**length
        ours, theirs = (
            np.einsum("afx,abx->abf", slope, apart),
            np.einsum("bfx,abx->abf", slope, apart),
        )
        shape = (value[:, None] - ours) * (value + theirs) + np.einsum("afx,bfx->abf", slope, slope)
        fields = shape * sites.covariances[sites.kind[:, None], sites.kind, length]
        total += np.exp(-0.5 * np.square(apart).sum(2)) * fields.sum(2)
    near = np.exp(-0.5 * np.square(sites.place[:, None] - sites.place).sum(2))
    total += sites.patterns @ sites.patterns.T * near
    size, height = sites.shared[..., 0], sites.shared[..., 1]
    along = size[:, None] * size * np.exp(-0.5 * np.square(height[:, None] - height))
    return np.asarray(total + (sites.profile[:, None] == sites.profile) * along.sum(2))


@inlined
def _fall(x: Any) -> Any:
    """1 - exp(-x), which keeps its precision where x is small and is never subnormal."""
    y = max(x * (-1 / 16), -1)
    fall = 0 - y * (1 + y * 0.5 * (1 + y * (1 / 3) * (1 + y * 0.25)))
    for _ in range(4):
        fall = fall * (2 - fall)
    return fall


@inlined
def _pair(own: Array, patterns: int, a: int, b: int, sizes: Array) -> Any:
    """The covariance of two members of each set. `own` is (member, packed column, set)."""
    x = load(own, (a, 0, 0)) - load(own, (b, 0, 0))
    y = load(own, (a, 1, 0)) - load(own, (b, 1, 0))
    z = load(own, (a, 2, 0)) - load(own, (b, 2, 0))
    first, total = _fall(0.5 * (x * x + y * y + z * z)), spread(0)
    for field in range(2):
        at = _SIGHT + 4 * field
        a0, a1 = load(own, (a, at, 0)), load(own, (a, at + 1, 0))
        a2, a3 = load(own, (a, at + 2, 0)), load(own, (a, at + 3, 0))
        b0, b1 = load(own, (b, at, 0)), load(own, (b, at + 1, 0))
        b2, b3 = load(own, (b, at + 2, 0)), load(own, (b, at + 3, 0))
        ours, theirs = a1 * x + a2 * y + a3 * z, b1 * x + b2 * y + b3 * z
        constant = a0 * b0 + a1 * b1 + a2 * b2 + a3 * b3
        linear, square, fall = a0 * theirs - b0 * ours, ours * theirs, first
        for length in range(field, sizes.shape[1], 2):
            total += (1 - fall) * load(sizes, (b, length, 0)) * (constant + linear - square)
            fall = fall * (2 - fall)
            fall, linear, square = fall * (2 - fall), 2 * linear, 4 * square
    apart = load(own, (a, _PROFILE, 0)) - load(own, (b, _PROFILE, 0))
    same = max(1 - apart * apart, 0)
    for at in range(_SHARED, patterns, 2):
        rise = load(own, (a, at + 1, 0)) - load(own, (b, at + 1, 0))
        both = load(own, (a, at, 0)) * load(own, (b, at, 0))
        total += same * both * (1 - _fall(0.5 * rise * rise))
    if patterns < own.shape[1]:
        both = square = spread(0)
        for at in range(patterns, own.shape[1]):
            both += load(own, (a, at, 0)) * load(own, (b, at, 0))
        for at in range(_PLACE, _SHARED):
            apart = load(own, (a, at, 0)) - load(own, (b, at, 0))
            square += apart * apart
        total += both * (1 - _fall(0.5 * square))
    return total


@compiled
def _inverse_root(
    first: int,
    last: int,
    order: Array,
    sets: Array,
    packed: Array,
    patterns: int,
    kind: Array,
    covariances: Array,
    weights: Array,
) -> None:
    """Each lane has a set of its own. The factor's diagonal holds reciprocals."""
    wide_vectors()
    full = width = sets.shape[1]
    count = covariances.shape[2]
    own = np.empty((width, packed.shape[1], LANES), np.float32)
    sizes = np.empty((width, count, LANES), np.float32)
    root, row = np.empty((width, width, LANES), np.float32), np.empty((width, LANES), np.float32)
    kinds, rows = np.empty((width, LANES), np.int64), np.empty(LANES, np.int64)
    for block in range(first, last):
        width = 1
        for lane in range(LANES):
            for i in range(full - width):
                if sets[order[block * LANES + lane], i] >= 0:
                    width = full - i
                    break
        for lane in range(LANES):
            for i in range(width):
                site = sets[order[block * LANES + lane], full - width + i]
                kinds[i, lane] = kind[site]
                for column in range(packed.shape[1]):
                    own[i, column, lane] = packed[site, column]
        for i in range(width):
            for j in range(i + 1):
                for lane in range(LANES):
                    rows[lane] = (kinds[i, lane] * len(covariances) + kinds[j, lane]) * count
                for length in range(count):
                    store(sizes, (j, length, 0), gather(covariances, rows, length))
            for j in range(i + 1):
                store(root, (i, j, 0), _pair(own, patterns, i, j, sizes))
            for j in range(i + 1):
                rest = load(root, (i, j, 0))
                for k in range(j):
                    rest -= load(root, (i, k, 0)) * load(root, (j, k, 0))
                store(root, (i, j, 0), rest * load(root, (j, j, 0)) if j < i else max(rest, 0))
            for lane in range(LANES):
                root[i, i, lane] = 1 / np.sqrt(root[i, i, lane] + own[i, _NOISE, lane])
        for i in range(width):
            store(row, (i, 0), i == width - 1)
        for i in range(width - 1, -1, -1):
            weight = load(row, (i, 0)) * load(root, (i, i, 0))
            store(row, (i, 0), weight)
            for k in range(i):
                store(row, (k, 0), load(row, (k, 0)) - weight * load(root, (i, k, 0)))
        for lane in range(LANES):
            for i in range(width):
                weights[order[block * LANES + lane], full - width + i] = row[i, lane]
