"""Reports that a platform's other reports rule out: those it has corrected, and misplaced ones."""

from __future__ import annotations

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from firstguess_obsproc.grid import cartesian
from firstguess_obsproc.groups import Index, Mask, first_of_each, group_numbers, numbered
from firstguess_obsproc.observations import Observations
from firstguess_obsproc.thermo import Array

ANONYMOUS = ("", "SHIP", "MASKSTID")  # Many stations share these.
# NCEP's report types without their hundreds.
_LAND, _MARINE, AIRCRAFT = (81, 87, 88, 92, 93, 95), (80, 82, 94), (30, 31, 33, 34, 35)
_LAND_OR_MARINE, _LAUNCHED = (83, 84), (20, 21, 23)
# The greatest speed in km/s, and the km that rounded positions and times may add.
_AT_SURFACE, _FLYING = (0.03, 50.0), (0.45, 300.0)
_NEIGHBOURS = 5  # fixes on either side, with which each is compared
_FAR_KM = 1000.0


def anonymous(stations: pa.StringArray) -> Mask:
    return np.asarray(pc.is_in(pc.utf8_upper(stations), pa.array(ANONYMOUS)))


def named(table: Observations) -> Mask:
    """The rows whose station is one platform. A satellite reports from many places at once."""
    single = (*_LAND, *_MARINE, *_LAND_OR_MARINE, *AIRCRAFT, *_LAUNCHED)
    return np.isin(table.report_type % 100, single) & ~anonymous(table.station)


def misplaced(table: Observations, current: Mask) -> Mask:
    """A missing position often becomes 0, 0, where there is only sea, and a sign may be lost.

    Rows that are not `current`, having been corrected, are no evidence.
    """
    platform = table.report_type % 100
    wrong = (table.lat == 0) & (table.lon == 0) & np.isin(platform, (*_LAND, *_LAUNCHED))
    tracked = named(table) & current & ~wrong & ~np.isin(platform, _LAUNCHED)
    if not len(rows := np.flatnonzero(tracked & np.isfinite(table.lat + table.lon))):
        return np.asarray(wrong)
    # A buoy and a land station may have the same number.
    kind = np.isin(platform[rows], _MARINE) + 2 * np.isin(platform[rows], AIRCRAFT)
    track = 3 * numbered(table.station.take(rows)) + kind
    seconds, lat, lon = table.time[rows].view(np.int64), table.lat[rows], table.lon[rows]
    fix = group_numbers(track, seconds, lat, lon)
    first = first_of_each(fix)
    first = first[np.lexsort((seconds[first], track[first]))]
    off = np.zeros(len(first), bool)
    off[fix[first]] = _off_track(track[first], seconds[first], lat[first], lon[first])
    wrong[rows] = off[fix]
    return np.asarray(wrong)


def _off_track(track: Index, seconds: Index, lat: Array, lon: Array) -> Mask:
    """The fixes that are wrong. They come sorted by track and time.

    Two fixes conflict if the platform cannot have gone from one to the other. A fix is wrong if it
    has 1.5 times as many conflicts as those it conflicts with, so a lone pair both stand. So does a
    track that has conflicts even without its wrong fixes, since flights and ships do share names.
    """
    position = cartesian(lat, lon)
    far = np.linalg.norm(position - cartesian(0, 0), axis=1) > _FAR_KM
    unknown = (lat == 0) & (lon == 0) & np.isin(track, track[far])
    position[unknown] = np.nan  # It contradicts nothing.
    speed, margin = np.where((track % 3 == 2)[:, None], _FLYING, _AT_SURFACE).T
    pairs = []
    for step in range(1, _NEIGHBOURS + 1):
        early = np.flatnonzero(track[step:] == track[:-step])
        reach = margin[early] + speed[early] * (seconds[early + step] - seconds[early])
        early = early[np.linalg.norm(position[early + step] - position[early], axis=1) > reach]
        pairs += [(early, early + step), (early + step, early)]
    one, other = np.concatenate(pairs, 1)
    conflicts = np.bincount(one, minlength=len(track))
    opponents = np.bincount(one, conflicts[other], len(track)) / np.maximum(conflicts, 1)

    off = (conflicts > 0) & (conflicts >= 1.5 * opponents)
    shared = np.isin(track, track[one[~off[one] & ~off[other]]])
    return np.asarray(unknown | off & ~shared)


def superseded(table: Observations) -> Mask:
    """The rows whose report also comes with a higher update number, wherever in the table.

    A correction replaces its whole report, so it can move a station or withdraw a value. But a
    sounding is sent in parts, each corrected alone, so there it replaces only what it repeats.
    """
    replaced = np.zeros(len(table), bool)
    if not table["update_number"].any():
        return replaced
    corrected = table.station.filter(table["update_number"] > 0).unique()
    rows = np.flatnonzero(pc.is_in(table.station, corrected))
    table = table[rows]
    platform = table.report_type % 100
    in_parts = (platform >= 20) & (platform < 30)
    by_level = in_parts & ~table.surface
    # One satellite reports from many places at once.
    by_place = anonymous(table.station) | (platform >= 40) & (platform < 80)
    report = group_numbers(
        *(table.station, table.time, platform),
        *(np.where(in_parts, table.variable, 0), np.where(by_level, table.pressure, 0)),
        *(np.where(by_place, table.lat, 0), np.where(by_place, table.lon, 0)),
    )
    latest = np.zeros(len(table), np.uint8)
    np.maximum.at(latest, report, table["update_number"])
    replaced[rows] = table["update_number"] < latest[report]
    return replaced
