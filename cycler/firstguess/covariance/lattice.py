"""Smooth random fields on the sphere: white noise on an even lattice, under a Gaussian kernel.

A field is evaluated where it is needed, at any resolution, and the poles are ordinary points.
"""

from __future__ import annotations

from dataclasses import dataclass
from functools import lru_cache

import numpy as np
import torch
from scipy.sparse import csr_array
from scipy.spatial import KDTree
from torch import Tensor

from firstguess.core.sparse import compact
from firstguess.covariance.modes import SPACING
from firstguess_kernels.synthesis import Mixing, Rows, Synthesis
from firstguess_obsproc.grid import EARTH_RADIUS_KM, Floats, Grid, cartesian
from firstguess_obsproc.superobs import Index

_REACH = 2.3  # of the kernel, in correlation lengths; its weight there is 0.005
_AREA = 4 * np.pi * EARTH_RADIUS_KM**2
_CARRIERS = (
    (4000, 10),
    (2000, 5),
    (1000, 2.5),
    (500, 1.25),
    (250, 0.75),
    (125, 0.5),
)  # km, degrees


@dataclass(frozen=True, eq=False)
class Lattice:
    """Nodes on a Fibonacci spiral, for fields with the correlation exp(-r² / 2 length²)."""

    length_km: float
    lat: Floats
    lon: Floats
    tree: KDTree

    def __len__(self) -> int:
        return len(self.lat)


@dataclass(frozen=True, eq=False)
class Kernel:
    """From unit noise on some of a lattice's nodes to fields of unit variance at some places."""

    nodes: Index
    rows: Rows  # (place, node): the value, and the eastward and northward slopes times the length
    sine: Tensor  # (node,): of the latitude

    def synthesis(self, mixing: Mixing) -> Synthesis:
        device = mixing.plain.device
        return Synthesis(mixing, self.rows.to(device), self.sine.to(device))


@lru_cache(maxsize=16)
def lattice(length_km: float) -> Lattice:
    count = max(round(_AREA / (SPACING * length_km) ** 2), 32)
    number = np.arange(count)
    lat = np.degrees(np.arcsin(1 - (2 * number + 1) / count))
    lon = 180 * (3 - np.sqrt(5)) * number % 360
    return Lattice(length_km, lat, lon, KDTree(cartesian(lat, lon)))


def kernel_at(nodes: Lattice, grid: Grid, points: Index) -> Kernel:
    """For points that are numbered row by row."""
    length, (row, column) = nodes.length_km, np.divmod(points, grid.lon.size)
    lat, lon = grid.lat[row], grid.lon[column]
    places = KDTree(cartesian(lat, lon), balanced_tree=False, compact_nodes=False)
    pairs = places.sparse_distance_matrix(nodes.tree, _REACH * length, output_type="ndarray")
    scale = np.sqrt(_AREA / len(nodes) / (np.pi * length**2 / 2))
    weight = scale * np.exp(-np.square(pairs["v"] / length))
    whole = csr_array((weight, (pairs["i"], pairs["j"])), shape=(len(lat), len(nodes)))
    value, used = compact(whole)

    place = np.repeat(np.arange(len(lat)), np.diff(value.indptr))
    # Unit vectors to the east and north. On a pole they are the limits along each meridian.
    axes = np.stack([cartesian(0 * lat, lon + 90), cartesian(lat + 90, lon)], 1) / EARTH_RADIUS_KM
    node = nodes.tree.data.astype(np.float32)[whole.indices]
    weights = np.tile(value.data.astype(np.float32), (3, 1))
    weights[1:] *= np.einsum("pax,px->ap", (2 / length * axes).astype(np.float32)[place], node)
    rows = Rows._make(map(torch.from_numpy, (value.indptr, value.indices, weights)))
    return Kernel(used, rows, torch.from_numpy(np.sin(np.radians(nodes.lat[used]))).float())


@lru_cache(maxsize=16)
def grid_kernel(length_km: float, grid: Grid) -> Kernel:
    """For all of a grid's points, and kept for the next cycle."""
    return kernel_at(lattice(length_km), grid, np.arange(np.prod(grid.shape)))


@lru_cache(maxsize=32)
def carrier(length_km: float, grid: Grid) -> Grid:
    """The coarsest grid that resolves this length well, and no finer than `grid`."""
    spacing = next((step for shortest, step in _CARRIERS if length_km >= shortest), 0.25)
    return Grid.regular(spacing) if grid.spacing < 0.6 * spacing else grid
