"""The table that earth2studio's sources of observations give: a row for each value, in SI units."""

from __future__ import annotations

from dataclasses import replace
from typing import Any

import numpy as np

from firstguess_obsproc.groups import first_of_each, group_numbers
from firstguess_obsproc.observations import NO_ERROR_ASSIGNED
from firstguess_obsproc.readers import levels as lv
from firstguess_obsproc.readers.tabular.sheet import Sheet
from firstguess_obsproc.thermo import VIRTUAL, Array

KIND = "earth2studio"

# For each standard heading, its variables. The first of two comes from prepbufr.
_NAMES = {
    "t (K)": ("t", "t2m"),
    "q (kg/kg)": ("q", "q2m"),
    "u (m/s)": ("u", "u10m"),
    "v (m/s)": ("v", "v10m"),
    "ps (Pa)": ("pres", "sp"),
    "td (K)": ("d2m",),
    "msl (Pa)": ("msl",),
}
_PLACE = ("time", "lat", "lon", "station")
_BAROMETERS = (120, 180, 181, 187)  # report types; the others' pressure is derived or nominal


def adapt(sheet: Sheet) -> Sheet:
    if not sheet.headed("observation") or "value" in sheet or "variable" not in sheet:
        return sheet

    def numbers(*headings: str) -> Array:
        column = next(filter(None, map(sheet.headed, headings)), None)
        read = sheet.any_numbers if "type" in headings else sheet.numbers_of  # It may be FM-15.
        return read(column) if column else np.full(len(sheet), np.nan)

    variable, value = np.asarray(sheet.text("variable")), numbers("observation")
    kind, pressure, elevation = numbers("type"), numbers("pres"), numbers("station_elev", "elev")
    of_level = np.isin(variable, ("t", "q", "u", "v", "pres"))
    surface = ~of_level | (kind % 100 >= lv.MARINE) | (numbers("level_cat") == 0)
    surface |= (variable == "pres") & (numbers("elev") == numbers("station_elev"))
    mark = numbers("quality")
    known = np.isin(variable, [name for names in _NAMES.values() for name in names])
    tests = {
        "values of other variables": known,
        "pressures of no barometer": (variable != "pres") | surface & np.isin(kind, _BAROMETERS),
        "values that NCEP marks as bad": ~(mark > 3) | surface & (mark == NO_ERROR_ASSIGNED),
    }
    value[~sheet.counts.sift(~np.isnan(value), tests)] = np.nan

    kind[~of_level] = np.nan  # The column may hold a satellite's number instead.
    place = {name: column for name, column in sheet.columns.items() if name in _PLACE}
    lat, lon = sheet.numbers("lat"), sheet.numbers("lon")
    level = group_numbers(kind, pressure, lat, lon, sheet.text("time"), sheet.text("station"))
    first = first_of_each(level)

    def by_level(values: Array, *names: str) -> Array:
        rows, gathered = np.isin(variable, names) & ~np.isnan(values), np.full(len(first), np.nan)
        gathered[level[rows]] = values[rows]
        return gathered

    columns: dict[str, Any] = {head: by_level(value, *names) for head, names in _NAMES.items()}
    # prepbufr's newest temperature is virtual wherever there is a humidity, but for an aircraft's.
    virtual = (variable == "t") & ~np.isin(kind % 100, range(30, 40)) | (kind % 100 == 32)
    q = np.nan_to_num(by_level(numbers("observation"), "q")).clip(0, 0.05)
    columns["t (K)"] /= 1 + VIRTUAL * q * (np.bincount(level, virtual) > 0)
    columns |= {name: column.cells.take(first) for name, column in place.items()}
    columns |= {"report_type": kind[first], "pressure (Pa)": pressure[first]}
    columns |= {"elevation": elevation[first], "surface": np.bincount(level, surface) > 0}
    if virtual.any() and not q.any():
        sheet.warn("prepbufr's t may be virtual and up to 4 K too warm; fetch q with it")
    return replace(sheet, kind=KIND, every=(), lines=None).adding(columns)
