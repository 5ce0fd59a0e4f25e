"""Find each column's observations on the sphere, and taper them with distance."""

from __future__ import annotations

import math
from collections.abc import Callable
from typing import Any, TypeVar

import numpy as np
import torch
from numpy import float32, uint64
from torch import Tensor

from firstguess_kernels import series
from firstguess_kernels.backend import Array, compiled, inlined, parallel
from firstguess_kernels.local.geometry import Neighbours
from firstguess_kernels.transfers import moved

# In half-widths. The taper is down to a thousandth here, and a quarter of its area lies beyond.
REACH = 1.75
_PER_LAYER = 8  # of a sorting key that is otherwise a longitude
_TILE = 32_768  # entries in one task
_PAIRS = 2**29  # of columns and observations that a GPU compares at once

Values = TypeVar("Values", Array, Tensor)


def gaspari_cohn(distance: Values) -> Values:
    """Gaspari and Cohn's (1999) taper, which ends at two half-widths. Distance in half-widths."""
    r = abs(distance)  # Only operators follow, so that arrays, tensors and numba's floats all pass.
    r = r * (r < 2) + 2 * (r >= 2)
    inner = 1 + r * r * (-5 / 3 + r * (5 / 8 + r * (1 / 2 - r / 4)))
    outer = ((2 - r) ** 2) ** 2 * (r * (r + 2) - 1 / 2) / (12 * (r + (r < 1)))
    taper: Values = (r < 1) * inner + (r >= 1) * outer
    return taper


compiled_taper: Callable[..., Any] = inlined(gaspari_cohn)


class Network:
    """Observations in order of layer and longitude, so that a column's lie in a few ranges.

    Places and columns are float64 unit vectors (·, 3), and `half_width` is in radians. The search
    runs on the device of `blend`, and its results are there.
    """

    def __init__(self, places: Array, layer: Array, half_width: float, blend: Tensor) -> None:
        key = _PER_LAYER * layer + _longitude(places)
        self._order = np.argsort(key)
        self._key, self._places = key[self._order], places.T.take(self._order, 1)
        self._half_width, self._blend = half_width, blend
        self._arc = min(REACH * half_width, math.pi)
        self._chord = 2 * math.sin(self._arc / 2) if self._arc < math.pi else math.inf
        if not blend.is_cpu:
            arrays = self._order, layer[self._order], self._places.astype(float32)
            self._on_device = moved([torch.from_numpy(x) for x in arrays], blend.device)

    def near(self, columns: Array) -> tuple[Tensor, Neighbours]:
        """The observations that may be in reach, and the columns' neighbours among those."""
        if not self._blend.is_cpu:
            return self._by_all_pairs(columns)
        low, high = columns.min(0) - self._chord, columns.max(0) + self._chord
        inside = (self._places >= low[:, None]) & (self._places <= high[:, None])
        close = np.flatnonzero(inside.all(0))
        layers = _PER_LAYER * np.arange(self._blend.shape[1])
        ends = layers[:, None, None] + self._windows(columns)[:, None]
        ranges = np.searchsorted(self._key[close], ends)  # (column, layer, window, end)

        # Pages that stay unused are never given memory.
        start, room = np.zeros(ranges.size // 4 + 1, np.int64), np.diff(ranges).sum() + 1
        observation, taper = np.empty(room, np.int32), np.empty(room, np.float32)
        places, columns = self._places.take(close, 1), np.ascontiguousarray(columns)
        _search(columns, places, ranges, self._chord**2, start, observation, taper)
        observation.resize(start[-1], refcheck=False)
        taper.resize(start[-1], refcheck=False)
        parallel(_taper, -(-len(taper) // _TILE), taper, float32(2 / self._half_width))
        entries = map(torch.from_numpy, (start, observation, taper))
        return torch.from_numpy(self._order[close]), Neighbours._make([*entries, self._blend])

    def _by_all_pairs(self, columns: Array) -> tuple[Tensor, Neighbours]:
        """A GPU gives the same entries, in the same order, by brute force."""
        (order, layer, places), layers = self._on_device, self._blend.shape[1]
        centres, size = places.new_tensor(columns), _PAIRS // (len(order) + 1) + 1
        least, groups, entries = 1 - self._chord**2 / 2, [], []
        for first in range(0, len(centres), size):
            column, entry = (centres[first : first + size] @ places > least).nonzero().T
            groups.append((first + column) * layers + layer[entry])
            entries.append(entry)
        group, entry = torch.cat(groups), torch.cat(entries)
        ends = torch.arange(len(centres) * layers + 1, device=group.device)
        chord = (centres.T[:, group // layers] - places[:, entry]).norm(dim=0)
        taper = gaspari_cohn(2 / self._half_width * (chord / 2).clamp(max=1).asin())
        return order, Neighbours(torch.searchsorted(group, ends), entry.int(), taper, self._blend)

    def _windows(self, columns: Array) -> Array:
        """The longitudes in reach (column, 2, 2): two rising ranges, about the date line."""
        across, sine = np.hypot(columns[:, 0], columns[:, 1]), math.sin(min(self._arc, math.pi / 2))
        half = np.arcsin(sine / np.maximum(across, sine)) + 1e-9
        west = (_longitude(columns) - half) % math.tau
        ends = np.stack([0 * west, west + 2 * half - math.tau, west, west + 2 * half], 1)
        ends[across < sine + 1e-6] = 0, math.inf, 0, 0  # Past a pole, every longitude is in reach.
        return np.asarray(ends.clip(0, _PER_LAYER - 1).reshape(-1, 2, 2))


def _longitude(places: Array) -> Array:
    """From 0 to 2π, starting at the date line."""
    return np.asarray(np.arctan2(places[:, 1], places[:, 0]) + math.pi)


@compiled
def _search(
    columns: Array, places: Array, ranges: Array, limit: float, start: Array, observation: Array,
    squares: Array,
) -> None:  # fmt: skip
    """Every candidate is written, and stays if it is in reach. So there is no branch to miss."""
    entry, layers = 0, ranges.shape[1]
    for column in range(len(columns)):
        x, y, z = columns[column, 0], columns[column, 1], columns[column, 2]
        for layer in range(layers):
            for side in range(2):
                first, last = ranges[column, layer, side, 0], ranges[column, layer, side, 1]
                for k in range(uint64(first), uint64(last)):
                    dx, dy, dz = places[0, k] - x, places[1, k] - y, places[2, k] - z
                    square = dx * dx + dy * dy + dz * dz
                    observation[uint64(entry)], squares[uint64(entry)] = k, square
                    entry += square < limit
            start[column * layers + layer + 1] = entry


@compiled
def _taper(first: int, last: int, entries: Array, scale: float32) -> None:
    """From squared chords to `gaspari_cohn` of `scale` times half of their arcs, in place."""
    for k in range(uint64(first * _TILE), uint64(min(last * _TILE, len(entries)))):
        tangent = np.sqrt(entries[k] / max(float32(4) - entries[k], float32(1e-12)))
        entries[k] = compiled_taper(scale * series.arctan_and_slope(tangent)[0])
