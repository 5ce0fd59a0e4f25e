"""Quality control. It gives each observation a fate and never removes a row."""

from __future__ import annotations

from collections.abc import Collection
from datetime import datetime
from enum import IntEnum

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
from numpy.typing import NDArray

from firstguess_obsproc.corrections import ANONYMOUS, superseded
from firstguess_obsproc.groups import group_numbers, least_of_each
from firstguess_obsproc.observations import NO_ERROR_ASSIGNED, Observations, Variable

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


# A little beyond the records, in SI units.
_RANGES = {
    Variable.T: (170, 335),
    Variable.TV: (170, 345),
    Variable.Q: (0, 0.045),
    Variable.U: (-160, 160),
    Variable.V: (-160, 160),
    Variable.GH: (-1500, 60_000),
    Variable.PS: (45_000, 110_000),
    Variable.MSL: (86_000, 109_500),
    Variable.BENDING_ANGLE: (-0.001, 0.1),  # High up, noise outweighs the angle.
    Variable.REFRACTIVITY: (0, 500),
}
# K and Pa. Only air above that level gets colder. Aircraft give -99 °C for no temperature.
_COLDEST_BELOW = 180, 15_000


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
    failures = {
        Fate.WINDOW: ~within(table, window),
        Fate.IGNORED: np.broadcast_to(ignored, len(table)),
        Fate.DUPLICATE: superseded(table),
        Fate.MARK: (table.mark > worst_mark) & ~excused,
        Fate.RANGE: ~_plausible(table),
        Fate.LISTED: from_stations(table, reject),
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
    """The rows of these stations, whatever the letter case."""
    if not stations:
        return np.zeros(len(table), bool)
    names = pa.array([name.upper() for name in stations], pa.string())
    return np.asarray(pc.is_in(pc.utf8_upper(table.station), names))


def station_codes(table: Observations) -> NDArray[np.int64]:
    """A number for each station. Anonymous ones are told apart by position."""
    names = table.station.dictionary_encode()
    codes = np.array(names.indices, dtype=np.int64)
    anonymous = pc.is_in(pc.utf8_upper(names.dictionary), pa.array(ANONYMOUS))
    rows = np.flatnonzero(np.asarray(anonymous)[codes])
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

    That is `msl`, unless the state can be compared with it far better than with `ps`.
    """
    rows = np.flatnonzero(_is_pressure(table) & among)
    own = table[rows]
    report = group_numbers(station_codes(own), own.time.astype(np.int64), own.lat, own.lon)
    second = np.zeros(len(table), bool)
    second[rows] = ~least_of_each(
        report, own.error * np.where(own.variable == Variable.MSL, 1.5, 1)
    )
    return second


def _is_pressure(table: Observations) -> Mask:
    return np.isin(table.variable, (Variable.PS, Variable.MSL))


def _plausible(table: Observations) -> Mask:
    low, high = np.array([_RANGES[variable] for variable in Variable]).T.take(table.variable, 1)
    coldest, level = _COLDEST_BELOW
    low[np.isin(table.variable, (Variable.T, Variable.TV)) & ~(table.pressure <= level)] = coldest
    placed = (np.abs(table.lat) <= 90) & np.isfinite(table.lon)
    placed &= table.surface | ((table.pressure > 0) & (table.pressure <= 110_000))
    placed &= ~((table.elevation < -500) | (table.elevation > 6500)) | ~table.surface
    weighable = np.isfinite(table.error) & (table.error > 0)
    return np.asarray(placed & weighable & (table.value >= low) & (table.value <= high))


def _repeats(table: Observations, rows: NDArray[np.intp]) -> NDArray[np.intp]:
    """Those of `rows` that repeat another; of each set, the first with the best mark is kept."""
    station = np.asarray(table.station.dictionary_encode().indices)
    level = np.where(table.surface, 0, table.pressure)
    keys = (station, table.time.view(np.int64), table.variable, table.lat, table.lon, level)
    return rows[~least_of_each(group_numbers(*(key[rows] for key in keys)), table.mark[rows])]
