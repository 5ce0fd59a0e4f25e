"""The solved columns, cut into tiles, and the interpolation from them to the grid."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np
import torch
from numpy.typing import NDArray
from scipy import sparse

from firstguess_kernels.local import Footprint
from firstguess_obsproc.grid import EARTH_RADIUS_KM, Floats, Grid, cartesian

KM_PER_DEGREE = EARTH_RADIUS_KM * np.pi / 180


@dataclass(frozen=True)
class Tile:
    """Neighbouring columns, and the grid points that take a share of their weights."""

    places: Floats  # (column, 3), km from the Earth's centre
    footprint: Footprint  # over all tiles, a point's shares sum to one


def lay_tiles(grid: Grid, spacing_km: float | None, size: int) -> list[Tile]:
    """Tiles of at most `size` columns. They depend on nothing else, so neither do results."""
    if spacing_km is None:
        places = cartesian(grid.lat[:, None], grid.lon).reshape(-1, 3)
        shares = sparse.eye_array(len(places), format="csr")
    else:
        places, shares = _reduced(grid, spacing_km / KM_PER_DEGREE)
    tiles = []
    for columns in _bisect(places, np.arange(len(places)), size):
        own = shares[columns].tocoo()
        order = np.argsort(own.col, kind="stable")
        points, start = np.unique(own.col[order], return_index=True)
        indices = (points, np.append(start, own.nnz), own.row[order])
        share = torch.from_numpy(own.data[order]).float()
        footprint = Footprint._make([*(torch.from_numpy(x).long() for x in indices), share])
        tiles.append(Tile(places[columns], footprint))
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


def _bisect(places: Floats, index: NDArray[np.intp], size: int) -> Iterator[NDArray[np.intp]]:
    """Halve across the longest side until the parts are small enough."""
    if len(index) <= size:
        yield np.sort(index)
        return
    own = places[index]
    order = np.argsort(own[:, np.ptp(own, axis=0).argmax()], kind="stable")
    for half in np.array_split(index[order], 2):
        yield from _bisect(places, half, size)
