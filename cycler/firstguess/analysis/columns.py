"""The solved columns, cut into tiles, and the interpolation from them to the grid."""

from __future__ import annotations

from dataclasses import dataclass
from itertools import pairwise

import numpy as np
import torch
from scipy import sparse

from firstguess_kernels.local import Footprint
from firstguess_obsproc.grid import KM_PER_DEGREE, Floats, Grid, cartesian


@dataclass(frozen=True)
class Tile:
    """Consecutive columns, row by row, and the grid points that take a share of their weights."""

    places: Floats  # (column, 3), km from the Earth's centre
    footprint: Footprint  # over all tiles, a point's shares sum to one


def lay_tiles(grid: Grid, spacing_km: float | None, size: int) -> list[Tile]:
    """Tiles of at most `size` columns. They depend on nothing else, so neither do results."""
    if spacing_km is None:
        places = cartesian(grid.lat[:, None], grid.lon).reshape(-1, 3)
        shares = sparse.eye_array(len(places), format="csr")
    else:
        places, shares = _reduced(grid, spacing_km / KM_PER_DEGREE)
    column = np.repeat(np.arange(len(places)), np.diff(shares.indptr))
    count, tiles = -(-len(places) // size), []
    for first, last in pairwise(len(places) * np.arange(count + 1) // count):
        entries = np.arange(shares.indptr[first], shares.indptr[last])
        entries = entries[np.argsort(shares.indices[entries], kind="stable")]
        point = shares.indices[entries]
        start = np.flatnonzero(np.diff(point, prepend=-1, append=-1))
        indices = (point[start[:-1]], start, column[entries] - first)
        share = torch.from_numpy(shares.data[entries]).float()
        footprint = Footprint._make([*(torch.from_numpy(x).long() for x in indices), share])
        tiles.append(Tile(places[first:last], footprint))
    return tiles


def _reduced(grid: Grid, degrees: float) -> tuple[Floats, sparse.csr_array]:
    """Rows of columns, fewer toward the poles, and bilinear shares (column, grid point)."""
    lats, across = _thin(grid.lat, degrees, periodic=False)
    places, shares = [], []
    for row, lat in enumerate(lats):
        lons, along = _thin(grid.lon, degrees / np.cos(np.radians(lat)), grid.periodic)
        places.append(cartesian(lat, lons))
        shares.append(sparse.kron(across[[row]], along, format="csr"))
    return np.concatenate(places), sparse.vstack(shares, format="csr")


def _thin(axis: Floats, step: float, periodic: bool) -> tuple[Floats, sparse.csr_array]:
    """Even knots at most `step` apart, and linear shares (knot, axis point)."""
    span = 360 if periodic else axis[-1] - axis[0]
    count = int(np.ceil(abs(span) / step)) + (not periodic)
    if count >= len(axis):
        return axis, sparse.eye_array(len(axis), format="csr")
    knots = np.linspace(axis[0], axis[0] + span, count, endpoint=not periodic)
    position = (axis - axis[0]) / span * (count - (not periodic))  # in knots
    knot = np.floor(position).astype(int) + np.array([[0], [1]])
    shares = np.zeros((count, len(axis)))
    np.add.at(shares, (knot % count, np.arange(len(axis))), 1 - np.abs(position - knot))
    return knots, sparse.csr_array(shares)
