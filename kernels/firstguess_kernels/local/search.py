"""Find each column's observations, and taper them with distance. On the CPU for every backend."""

from __future__ import annotations

import math

import numpy as np
import torch

from firstguess_kernels.backend import Array, compiled, inlined
from firstguess_kernels.local.geometry import Neighbours

# In half-widths. The taper is down to a thousandth here, and a quarter of its area lies beyond.
REACH = 1.75


def gaspari_cohn(distance: Array) -> Array:
    """Gaspari and Cohn's (1999) taper, which ends at two half-widths. Distance in half-widths."""
    r = np.minimum(np.abs(distance), 2)
    inner = 1 + r * r * (-5 / 3 + r * (5 / 8 + r * (1 / 2 - r / 4)))
    outer = np.square(np.square(2 - r)) * (r * (r + 2) - 1 / 2) / (12 * np.maximum(r, 1))
    taper: Array = (r < 1) * inner + (r >= 1) * outer
    return taper


_taper = inlined(gaspari_cohn)


def reach(half_width: float) -> float:
    """The chord of the unit sphere beyond which observations are left out."""
    arc = REACH * half_width
    return 2 * math.sin(arc / 2) if arc < math.pi else math.inf


def search(
    columns: Array, places: Array, layer: Array, half_width: float, blend: torch.Tensor
) -> Neighbours:
    """Compare every column with every observation, so give only those that may be close.

    `columns` and `places` are float64 unit vectors (·, 3), `layer` (observation,) must not fall,
    and `half_width` is in radians.
    """
    layers = blend.shape[1]
    start = np.zeros(len(columns) * layers + 1, dtype=np.int64)
    # Room for every pair. Pages that stay unused are never given memory.
    room = len(columns) * len(places)
    observation, taper = np.empty(room, np.int32), np.empty(room, np.float32)
    bounds = np.searchsorted(layer, np.arange(layers + 1))
    _search(columns, places, bounds, half_width, reach(half_width), start, observation, taper)
    entries = (observation[: start[-1]].copy(), taper[: start[-1]].copy())
    return Neighbours._make([*map(torch.from_numpy, (start, *entries)), blend])


@compiled
def _search(
    columns: Array,
    places: Array,
    bounds: Array,
    half_width: float,
    limit: float,
    start: Array,
    observation: Array,
    taper: Array,
) -> None:
    entry, layers = 0, len(bounds) - 1
    for column in range(len(columns)):
        x, y, z = columns[column, 0], columns[column, 1], columns[column, 2]
        for layer in range(layers):
            for k in range(bounds[layer], bounds[layer + 1]):
                dx, dy, dz = places[k, 0] - x, places[k, 1] - y, places[k, 2] - z
                square = dx * dx + dy * dy + dz * dz
                if square < limit * limit:
                    arc = 2 * np.arcsin(min(np.sqrt(square) / 2, 1.0))
                    observation[entry], taper[entry] = k, _taper(arc / half_width)
                    entry += 1
            start[column * layers + layer + 1] = entry
