"""Regress each observation on a few others, for a preconditioner. On the CPU for every backend.

The covariance is a sum of Gaussians in distance, each half as long as the last. At each length
there are two fields. An observation sees a field's value or its slope in some direction.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from firstguess_kernels.backend import Array, compiled, inlined, parallel

_FAINT = 1e-7  # Shorter Gaussians are left out beyond this, before they become subnormal.


class Sites(NamedTuple):
    """Observations in units of their own errors. Arrays are float64, or int64 for numbers."""

    position: Array  # (site, 3), in the first length
    sight: Array  # (site, field, 4): the weight of the value, and of the slope along each axis
    kind: Array  # (site,), in `covariances`
    covariances: Array  # (kind, kind, length, field)
    noise: Array  # (site,): the variance that it shares with no other
    profile: Array  # (site,): the sites of one profile share errors as well
    shared: Array  # (site, part, 2): each such error's deviation, and the height in its depths


def inverse_root(sites: Sites, sets: Array) -> Array:
    """For each set (set, member), the last row of its covariance's inverse Cholesky factor.

    A member that is -1 is absent, and gets the weight zero. The last must be present.
    """
    weights = np.zeros(sets.shape, np.float32)
    parallel(_inverse_root, len(sets), sites, sets, weights)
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
    size, height = sites.shared[..., 0], sites.shared[..., 1]
    along = size[:, None] * size * np.exp(-0.5 * np.square(height[:, None] - height))
    return np.asarray(total + (sites.profile[:, None] == sites.profile) * along.sum(2))


@inlined
def _pair(sites: Sites, a: int, b: int) -> float:
    position, sight = sites.position, sites.sight
    x, y = position[a, 0] - position[b, 0], position[a, 1] - position[b, 1]
    z = position[a, 2] - position[b, 2]
    first, total = np.exp(-0.5 * (x * x + y * y + z * z)), 0.0
    for field in range(2):
        ours = sight[a, field, 1] * x + sight[a, field, 2] * y + sight[a, field, 3] * z
        theirs = sight[b, field, 1] * x + sight[b, field, 2] * y + sight[b, field, 3] * z
        constant = 0.0
        for axis in range(4):
            constant += sight[a, field, axis] * sight[b, field, axis]
        linear, square = sight[a, field, 0] * theirs - sight[b, field, 0] * ours, ours * theirs
        gaussian = first
        for length in range(sites.covariances.shape[2]):
            size = sites.covariances[sites.kind[a], sites.kind[b], length, field]
            total += gaussian * size * (constant + linear - square)
            if gaussian < _FAINT:
                break
            gaussian, linear, square = (gaussian * gaussian) ** 2, 2 * linear, 4 * square
    if sites.profile[a] == sites.profile[b]:
        for part in range(sites.shared.shape[1]):
            rise = sites.shared[a, part, 1] - sites.shared[b, part, 1]
            total += sites.shared[a, part, 0] * sites.shared[b, part, 0] * np.exp(-0.5 * rise**2)
    return total


@compiled
def _inverse_root(first: int, last: int, sites: Sites, sets: Array, weights: Array) -> None:
    width = sets.shape[1]
    root, row, slots = np.empty((width, width)), np.empty(width), np.empty(width, np.int64)
    for own in range(first, last):
        count = 0
        for slot in range(width):
            if sets[own, slot] >= 0:
                slots[count] = slot
                count += 1
        for i in range(count):
            a = sets[own, slots[i]]
            for j in range(i + 1):
                rest = _pair(sites, a, sets[own, slots[j]])
                for k in range(j):
                    rest -= root[i, k] * root[j, k]
                # The diagonal holds reciprocals.
                root[i, j] = rest * root[j, j] if j < i else (max(rest, 0) + sites.noise[a]) ** -0.5
        row[:count] = 0
        row[count - 1] = 1
        for i in range(count - 1, -1, -1):
            weight = row[i] * root[i, i]
            weights[own, slots[i]] = weight
            for k in range(i):
                row[k] -= weight * root[i, k]
