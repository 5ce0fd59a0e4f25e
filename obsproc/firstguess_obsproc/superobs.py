"""Averages of observations over grid cells and layers."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np
from numpy.typing import NDArray

from firstguess_obsproc import types
from firstguess_obsproc.grid import Floats, Grid, cartesian, lat_lon
from firstguess_obsproc.observations import Observations, Variable
from firstguess_obsproc.thermo import Array

Index = NDArray[np.int64]

# Reports in one cell share the weather that the grid cannot resolve, and often an instrument.
SHARED_ERROR = 0.4  # of their error variance
_TERRACE_M = 500  # station pressures are averaged only within a band of elevation this deep


def layers(table: Observations, levels: Sequence[int]) -> Index:
    """0 at the surface, else 1 + the index of the nearest of `levels` (hPa, rising) in ln p."""
    log_levels = np.log(100 * np.asarray(levels, dtype=float))
    pressure = np.where(table.surface, 1, table.pressure)
    nearest = np.searchsorted((log_levels[1:] + log_levels[:-1]) / 2, np.log(pressure))
    return np.where(table.surface, 0, 1 + nearest)


def boxes(table: Observations, grid: Grid, levels: Sequence[int]) -> Index:
    """A number for each cell, series and layer. Cells keep their width toward the poles.

    Neighbours get near numbers, so that work on the superobs in turn stays in the cache.
    """
    surface, aloft = np.flatnonzero(table.surface), np.flatnonzero(~table.surface)
    row, column = np.empty((2, len(table)), np.int64)
    row[surface], column[surface] = _quarters(table.lat[surface], table.lon[surface], grid)
    row[aloft], column[aloft] = _cells(table.lat[aloft], table.lon[aloft], grid)
    layer, pressures = layers(table, levels), np.flatnonzero(table.variable == Variable.PS)
    layer[pressures] = np.nan_to_num(table.elevation[pressures]).clip(0, 9000) // _TERRACE_M
    row[aloft] *= 2
    series = types.series(table)
    parts = (row, column, series, layer)
    sizes = (2 * grid.lat.size, 2 * round(360 / grid.spacing) + 1, series.max(initial=0) + 1, 2048)
    return np.asarray(np.ravel_multi_index(parts, sizes))


def _cells(lat: Array, lon: Array, grid: Grid) -> tuple[Index, Index]:
    row = np.searchsorted(-(grid.lat[1:] + grid.lat[:-1]) / 2, -lat)
    count = np.maximum(1, np.rint(360 / grid.spacing * np.cos(np.radians(grid.lat))))[row]
    return row, np.rint(lon / 360 * count).astype(np.int64) % count.astype(np.int64)


def _quarters(lat: Array, lon: Array, grid: Grid) -> tuple[Floats, Floats]:
    """Rows and columns of cells half as wide, whose edges pass through the grid's points.

    At the ground, neighbouring points differ much. Their interpolation bends at each point, so a
    mean over reports on both sides of one is not the value at their mean position.
    """
    (y, x), edges = grid.position(lat, lon), 2 * np.arange(grid.lat.size)
    narrowing = np.cos(np.radians(np.interp(np.arange(edges[-1] + 1) + 0.5, edges, grid.lat)))
    width, row = 2 ** np.floor(-np.log2(narrowing.clip(min=1e-3))) / 2, np.floor(2 * y)
    return row, np.floor(x / width[row.astype(np.intp)])


def average(table: Observations, box: Index) -> tuple[Observations, Index]:
    """One observation for each box, at the mean position, and each report's place among them.

    Average departures rather than raw values, so that gradients within a box cancel.
    """
    numbers, group = np.unique(box, return_inverse=True)
    first = np.full(len(numbers), len(box))
    np.minimum.at(first, group, np.arange(len(box)))  # `unique` would need a slower, stable sort.
    weight, error = merge(table.error.astype(float), group)

    def mean(column: NDArray[Any]) -> Floats:
        return np.asarray(np.bincount(group, weight * column), dtype=float)

    lat, lon = lat_lon(*map(mean, cartesian(table.lat, table.lon).T))
    columns: dict[str, Any] = {
        "lat": lat,
        "lon": lon,
        "pressure": np.exp(mean(np.log(np.where(table.surface, np.nan, table.pressure)))),
        "elevation": mean(table.elevation),
        "value": mean(table.value),
        "error": error,
    }
    columns = {name: column.astype(np.float32) for name, column in columns.items()}
    time = np.rint(mean(table.time.astype(np.int64))).astype("datetime64[s]")
    return replace(table[first], time=time, **columns), group


def merge(
    error: Floats, group: Index, correlation: Floats | float = SHARED_ERROR
) -> tuple[Floats, Floats]:
    """Each report's weight in its group's mean, by precision, and the error of each mean.

    A group's errors are correlated, so a crowd of reports never counts as a perfect one.
    """
    weight = error**-2 / np.bincount(group, error**-2)[group]
    shared = np.bincount(group, weight * error * np.sqrt(correlation))
    independent = np.bincount(group, (weight * error) ** 2 * (1 - correlation))
    return weight, np.sqrt(shared**2 + independent)
