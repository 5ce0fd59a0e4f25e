"""A cycle's departures, reduced to one figure for each quantity at each station."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from numpy.typing import NDArray
from scipy.spatial import KDTree

from firstguess_obsproc import types
from firstguess_obsproc.grid import Floats, cartesian
from firstguess_obsproc.groups import Index, group_numbers
from firstguess_obsproc.observations import Observations, Variable
from firstguess_obsproc.qc import Mask, station_codes
from firstguess_obsproc.thermo import Array

QUANTITIES = tuple(sensor for one in types.installed() for sensor in one.sensors)
_QUANTITY_OF = {code: n for n, sensor in enumerate(QUANTITIES) for code in sensor.variables}
PRESSURE = _QUANTITY_OF[Variable.PS]
_SCALED = np.array([quantity.unit is None for quantity in QUANTITIES])
_SHARED_ALOFT = 0.35  # of the variance of a site's departures, by all of its levels
_REDUCTION = 0.15  # Pa for each m of elevation: a column under the station that is 4 K wrong
_UPPER_PA = 30_000
_LARGEST_SIZE = 8.0  # One gross error does not make a sounding wild.


@dataclass(frozen=True)
class Sites:
    """A site has one quantity, report type and file, in one degree of latitude and longitude.

    At the surface it is also one station. Arrays have the shape (site,).
    """

    of_row: Index  # (departure,)
    quantity: NDArray[np.uint8]  # its place in QUANTITIES
    surface: Mask
    report_type: NDArray[np.int16]
    file: Index
    lat: Floats
    lon: Floats
    count: Index  # of its values
    offset: Floats  # the mean departure: in SI units, or as a share of the background
    upper_offset: Floats  # the same above 300 hPa; NaN if it has no value there
    least: Floats  # the smallest offset that can be a fault
    error: Floats  # the deviation that the reports' errors give the offset
    spread: Floats  # and that the background's do
    size: Floats  # the mean absolute departure, over what is expected of that

    def __len__(self) -> int:
        return len(self.offset)

    @cached_property
    def position(self) -> Floats:
        """(site, 3), in km"""
        return cartesian(self.lat, self.lon)

    @cached_property
    def deviation(self) -> Floats:
        return np.asarray(np.hypot(self.error, self.spread))

    @cached_property
    def kind(self) -> Index:
        """Sites of one kind see the same weather: one quantity, at the surface or aloft."""
        return np.asarray(2 * self.quantity.astype(np.int64) + self.surface)

    def feeds(self, among: Index, fewest: int) -> Iterator[Index]:
        """Those sites of each file, all of them together, and those of each report type."""
        seen = set()
        for label in (self.file[among], np.zeros(len(among)), self.report_type[among]):
            for feed in split(among, label):
                if len(feed) >= fewest and (mark := (len(feed), feed.sum())) not in seen:
                    seen.add(mark)
                    yield feed

    def typical_offset(self, among: Index) -> float:
        weights = self.deviation[among] ** -2
        return float(np.quantile(self.offset[among], 0.5, weights=weights, method="inverted_cdf"))

    def distance(self, among: Index, places: Floats, reach: float = np.inf) -> Floats:
        """To the nearest of `places` (place, 3), in km; infinite beyond `reach`."""
        return np.asarray(KDTree(places).query(self.position[among], distance_upper_bound=reach)[0])

    def nearest(self, targets: Index, among: Index, count: int) -> tuple[Floats, Index]:
        """(target, neighbour): the distances in km, and places in `among`."""
        tree = KDTree(self.position[among], balanced_tree=False, compact_nodes=False)
        apart, index = tree.query(self.position[targets], range(1, min(count, len(among)) + 1))
        return apart, index


def sites_of(
    departures: Observations, observed: Array, error: Floats, spread: Floats, file: Index
) -> Sites:
    """`departures.value` is `observed` minus the background."""
    table = departures
    quantity = types.look_up(table.variable, lambda v: np.uint8(_QUANTITY_OF[v.code]))
    cell = (360 * np.floor(table.lat) + np.floor(table.lon)).astype(np.int32)
    station = np.where(table.surface, station_codes(table), 0)
    site = group_numbers(2 * quantity + table.surface, table.report_type, file, cell, station)
    count = np.bincount(site)
    first = np.empty(len(count), np.int64)
    first[site[::-1]] = np.arange(len(site))[::-1]

    # Least squares for departure = offset * pattern. A wrong unit or sign scales the background.
    pattern = np.where(_SCALED[quantity], observed - table.value, 1)
    variance = error**2 + spread**2
    weight = pattern / variance
    precision = np.bincount(site, weight * pattern) + 1e-12
    offset = np.bincount(site, weight * table.value) / precision
    high = weight * (table.pressure < _UPPER_PA)
    with np.errstate(invalid="ignore"):
        upper_offset = np.bincount(site, high * table.value) / np.bincount(site, high * pattern)
    shared = np.where(table.surface[first], 1, _SHARED_ALOFT)
    offset_variance = (1 + shared * (count - 1)) / precision
    of_background = np.bincount(site, spread**2 / variance) / count
    size = (np.abs(table.value) / np.sqrt(variance)).clip(max=_LARGEST_SIZE)
    return Sites(
        site,
        quantity[first],
        table.surface[first],
        table.report_type[first],
        file[first],
        table.lat[first].astype(float),
        table.lon[first].astype(float),
        count,
        offset,
        upper_offset,
        _least(table[first], quantity[first]),
        np.sqrt(offset_variance * (1 - of_background)),
        np.sqrt(offset_variance * of_background),
        np.bincount(site, size) / count / np.sqrt(2 / np.pi),
    )


def _least(table: Observations, quantity: NDArray[np.uint8]) -> Floats:
    least = np.array([one.least for one in QUANTITIES])[quantity, table.surface.astype(np.intp)]
    climb = np.nan_to_num(table.elevation).clip(min=0) * (quantity == PRESSURE)
    return np.asarray(least + _REDUCTION * climb)


def split(items: Index, label: NDArray[np.generic]) -> list[Index]:
    """The items that share each label, in their own order."""
    order = np.argsort(label, kind="stable")
    ordered = label[order]
    parts = np.split(items[order], np.flatnonzero(ordered[1:] != ordered[:-1]) + 1)
    return parts if len(items) else []
