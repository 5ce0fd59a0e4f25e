"""Quality control. It gives each observation a fate and never removes a row."""

from __future__ import annotations

from collections.abc import Collection
from datetime import datetime
from enum import IntEnum
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
from numpy.typing import NDArray

from firstguess_obsproc import types
from firstguess_obsproc.grid import cartesian
from firstguess_obsproc.groups import Index, first_of_each, group_numbers, least_of_each
from firstguess_obsproc.observations import NO_ERROR_ASSIGNED, Observations, Variable
from firstguess_obsproc.platforms import AIRCRAFT, anonymous, misplaced, named, superseded
from firstguess_obsproc.thermo import GRAVITY, R_DRY

Fates = NDArray[np.uint8]
Mask = NDArray[np.bool_]


class Fate(IntEnum):
    USED = 0
    WITHHELD = 1  # scored only
    WINDOW = 2  # made outside the cycle's window
    MARK = 3  # its producer marked it as bad
    RANGE = 4  # no weather gives this value, or no place has this position
    LISTED = 5  # on the reject list
    DUPLICATE = 6
    UNMODELLED = 7  # the state has no field to compare it with
    BACKGROUND = 8  # too far from the background, and no neighbour agrees
    BUDDY = 9  # too far from its neighbours
    MONITORED = 10  # of a type that is only compared with the background
    IGNORED = 11  # of a type that is not even compared
    POSITION = 12  # its platform cannot have been there
    GROUP = 13  # its network's departures cannot be weather, so it is only compared
    REPEATED = 14  # an old value under a new time
    CLOUD = 15  # cloud or rain is in its view


# No air below 15,000 Pa is colder than 180 K. Aircraft give -99 °C for no temperature.
_COLDEST_BELOW = 180, 15_000
# Copies of a report may round its position to 0.1°. An aircraft's own reports lie closer than that.
_ROUNDING_KM, _AIRCRAFT_ROUNDING_KM = 20.0, 1.5
# `ps` and `msl` imply an elevation, for air within these temperatures in K, to this many m.
_REDUCED_THROUGH, _ELEVATION_M = (220, 325), 8.0


def screen(
    table: Observations,
    window: tuple[datetime, datetime],
    worst_mark: int,
    reject: Collection[str],
    ignored: Mask | bool = False,
) -> Fates:
    """The checks that need no background."""
    # NCEP gives this mark to sound land reports that its own analysis ignores.
    excused = table.surface & (table.mark == NO_ERROR_ASSIGNED) & ~_is_pressure(table)
    replaced = superseded(table)
    failures = {
        Fate.WINDOW: ~within(table, window),
        Fate.IGNORED: np.broadcast_to(ignored, len(table)),
        Fate.DUPLICATE: replaced,
        Fate.MARK: (table.mark > worst_mark) & ~excused,
        Fate.RANGE: ~_plausible(table),
        Fate.LISTED: from_stations(table, reject),
        Fate.POSITION: misplaced(table, ~replaced),
    }
    fate = np.select(list(failures.values()), list(failures), Fate.USED).astype(np.uint8)
    fate = pair_winds(table, fate)
    fate[_repeats(table, np.flatnonzero(fate == Fate.USED))] = Fate.DUPLICATE
    return fate


def within(table: Observations, window: tuple[datetime, datetime]) -> Mask:
    """The window includes its start and not its end."""
    start, end = (np.datetime64(int(time.timestamp()), "s") for time in window)
    return np.asarray((table.time >= start) & (table.time < end))


def from_stations(table: Observations, stations: Collection[str]) -> Mask:
    """The rows of these stations, in any letter case, and by any alias of their type."""
    if not stations:
        return np.zeros(len(table), bool)
    names = pa.array([name.upper() for name in stations], pa.string())
    encoded = table.station.dictionary_encode()
    whole = pc.utf8_upper(encoded.dictionary)
    listed = pc.is_in(whole, names)
    for alias in filter(None, (one.alias for one in types.installed())):
        listed = pc.or_(listed, pc.is_in(pc.replace_substring_regex(whole, alias, r"\1"), names))
    return np.asarray(listed.take(encoded.indices))


def station_codes(table: Observations) -> Index:
    """A number for each station. Anonymous ones are told apart by position."""
    names = table.station.dictionary_encode()
    codes = np.array(names.indices, dtype=np.int64)
    rows = np.flatnonzero(anonymous(names.dictionary)[codes])
    lat, lon = (column[rows].view(np.uint32) for column in (table.lat, table.lon))
    codes[rows] = ~(lat.astype(np.int64) << 31 ^ lon)
    return codes


def pair_winds(table: Observations, fate: Fates) -> Fates:
    """Reject both components of a wind where one failed. Readers put v right after its u."""
    pair = (table.variable[:-1] == Variable.U) & (table.variable[1:] == Variable.V)
    for column in (table.time, table.lat, table.lon):
        pair &= column[:-1] == column[1:]
    u = np.flatnonzero(pair)
    fate = fate.copy()
    for this, other in ((u, u + 1), (u + 1, u)):
        spoiled = (fate[this] == Fate.USED) & (fate[other] != Fate.UNMODELLED)
        fate[this[spoiled]] = fate[other[spoiled]]
    return fate


def second_pressures(table: Observations, among: Mask | bool = True) -> Mask:
    """One barometer gives both `ps` and `msl`. These rows are the one of each pair to leave out.

    That is `msl`, unless the state can be compared with it far better than with `ps`, or the two
    do not fit the elevation. That is then the likeliest fault, and only `ps` depends on it.
    """
    rows = np.flatnonzero(_is_pressure(table) & among)
    pressures = table[rows]
    report = _at_one_place(pressures, station_codes(pressures), pressures.time)
    reduced = pressures.variable == Variable.MSL
    msl = np.full(len(rows), np.nan)
    msl[report[reduced]] = pressures.value[reduced]
    per_kelvin = R_DRY / GRAVITY * np.log(msl[report] / pressures.value)  # m of height
    low, high = np.sort(np.outer(_REDUCED_THROUGH, per_kelvin), 0)
    height = pressures.elevation
    misfit = (height < low - _ELEVATION_M) | (height > high + _ELEVATION_M)
    cost = pressures.error * np.select([reduced, misfit], [1.5, np.inf], 1)
    second = np.zeros(len(table), bool)
    second[rows] = ~least_of_each(report, cost)
    return second


def _at_one_place(table: Observations, *keys: NDArray[Any] | pa.Array) -> Index:
    """A number for the rows that share `keys` and a position, however a named one was rounded."""
    group = group_numbers(*keys)
    first = first_of_each(group)[group]
    lat, lon = table.lat.copy(), table.lon.copy()
    if not len(moved := np.flatnonzero((lat != lat[first]) | (lon != lon[first]))):
        return group
    apart = cartesian(lat[moved], lon[moved]) - cartesian(lat[first[moved]], lon[first[moved]])
    flying = np.isin(table.report_type[moved] % 100, AIRCRAFT)
    rounding = np.where(flying, _AIRCRAFT_ROUNDING_KM, _ROUNDING_KM)
    moved = moved[(np.linalg.norm(apart, axis=1) < rounding) & named(table[moved])]
    lat[moved], lon[moved] = lat[first[moved]], lon[first[moved]]
    return group_numbers(group, lat, lon)


def _is_pressure(table: Observations) -> Mask:
    return np.isin(table.variable, (Variable.PS, Variable.MSL))


def _has_no_level(table: Observations) -> Mask:
    return np.asarray(table.surface | types.look_up(table.variable, lambda v: v.place == "column"))


def _plausible(table: Observations) -> Mask:
    low, high = types.look_up(table.variable, lambda v: np.array(v.range, float)).T
    coldest, level = _COLDEST_BELOW
    low[np.isin(table.variable, (Variable.T, Variable.TV)) & ~(table.pressure <= level)] = coldest
    placed = (np.abs(table.lat) <= 90) & np.isfinite(table.lon)
    placed &= _has_no_level(table) | ((table.pressure > 0) & (table.pressure <= 110_000))
    placed &= ~((table.elevation < -500) | (table.elevation > 6500)) | ~table.surface
    weighable = np.isfinite(table.error) & (table.error > 0)
    return np.asarray(placed & weighable & (table.value >= low) & (table.value <= high))


def _repeats(table: Observations, rows: Index) -> Index:
    """Those of `rows` that repeat another; of each set, the first with the best mark is kept."""
    table = table[rows]
    level = np.where(_has_no_level(table), 0, table.pressure)
    # prepbufr rounds an aircraft's pressure to 10 Pa. The levels of other types may be closer.
    level = np.where(table.report_type > 0, level.round(-1), level)
    copies = _at_one_place(table, table.station, table.time, types.series(table), level)
    return rows[~least_of_each(copies, table.mark)]
