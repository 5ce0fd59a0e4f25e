"""From one latitude-longitude grid to another, one axis at a time."""

from __future__ import annotations

from functools import lru_cache

import numpy as np
from numpy.typing import NDArray
from scipy.sparse import csr_array

from firstguess_obsproc.grid import Floats, Grid

Values = NDArray[np.float32]

# Cells twice as wide or more are averaged: interpolation would skip points and alias.
_COARSER = 1.99


def axis_weights(source: Grid, target: Grid) -> tuple[Floats, Floats]:
    """Matrices (H', H) and (W', W), so that `rows @ field @ columns.T` lies on the target.

    Weights are never negative and sum to one. Past the source's edge its last point is held.
    """
    if source == target:
        return np.eye(source.lat.size), np.eye(source.lon.size)
    return _rows(source, target), _columns(source, target)


def regrid(values: Values, source: Grid, target: Grid) -> Values:
    """Values (..., lat, lon) on the target grid; the same array if the grids are equal."""
    if source == target:
        return values
    rows, columns = _sparse_weights(source, target)
    result = np.empty((*values.shape[:-2], *target.shape), values.dtype)
    for index in np.ndindex(values.shape[:-2]):
        # The column product transposes its operand, so it is done on the fewer rows.
        if target.lat.size < source.lat.size:
            result[index] = (rows @ values[index]) @ columns.T
        else:
            result[index] = rows @ (values[index] @ columns.T)
    return result


def covers(source: Grid, target: Grid) -> bool:
    """Whether the target lies inside the source, or within one cell of its edge."""
    reach = 1.001 * _row_spacing(source)
    if target.lat[0] > source.lat[0] + reach or target.lat[-1] < source.lat[-1] - reach:
        return False
    beyond = np.abs(_near(target.lon, source) - source.lon.mean()) - np.ptp(source.lon) / 2
    return bool(beyond.max() <= source.spacing)


@lru_cache(maxsize=8)
def _sparse_weights(source: Grid, target: Grid) -> tuple[csr_array, csr_array]:
    rows, columns = axis_weights(source, target)
    return csr_array(rows), csr_array(columns)


def _rows(source: Grid, target: Grid) -> Floats:
    old, new = -source.lat, -target.lat  # rising
    weights = _linear(old, new)
    if old.size > 1 and _row_spacing(target) >= _COARSER * _row_spacing(source):
        # The area of a band is proportional to its extent in the sine of latitude.
        edges = (np.sin(np.radians(_edges(lat).clip(-90, 90))) for lat in (old, new))
        area = _overlap(*edges)
        area[np.abs(new) == 90] = 0  # a pole stays one point with one value
        weights = _averaged(area, weights)
    return weights


def _columns(source: Grid, target: Grid) -> Floats:
    old, new = source.lon, _near(target.lon, source)
    if source.periodic:
        old = np.r_[old - 360, old, old + 360]
    weights = _linear(old, new)
    if target.spacing >= _COARSER * source.spacing:
        cells = np.c_[new - target.spacing / 2, new + target.spacing / 2]
        weights = _averaged(_overlap(_edges(old), cells), weights)
    return np.asarray(weights.reshape(new.size, -1, source.lon.size).sum(1))


def _near(lon: Floats, grid: Grid) -> Floats:
    """The same meridians, within half a turn of the grid's middle."""
    return np.asarray(lon - 360 * np.round((lon - grid.lon.mean()) / 360))


def _row_spacing(grid: Grid) -> float:
    return float(np.ptp(grid.lat)) / max(grid.lat.size - 1, 1)


def _linear(old: Floats, new: Floats) -> Floats:
    position = np.interp(new, old, np.arange(old.size))
    return np.asarray(np.maximum(1 - np.abs(position[:, None] - np.arange(old.size)), 0))


def _edges(centres: Floats) -> Floats:
    """The two bounds (n, 2) of each cell."""
    extended = np.pad(centres, 1, mode="reflect", reflect_type="odd")
    middles = (extended[1:] + extended[:-1]) / 2
    return np.asarray(np.c_[middles[:-1], middles[1:]])


def _overlap(old: Floats, new: Floats) -> Floats:
    shared = np.minimum(new[:, 1:], old[:, 1]) - np.maximum(new[:, :1], old[:, 0])
    return np.asarray(np.maximum(shared, 0))


def _averaged(area: Floats, otherwise: Floats) -> Floats:
    """Weights in proportion to area, for the cells that have any."""
    total = area.sum(1, keepdims=True)
    return np.asarray(np.divide(area, total, out=otherwise, where=total > 0))
