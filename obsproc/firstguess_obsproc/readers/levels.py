"""From levels, which hold several variables each, to one row per value."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
import pyarrow as pa
from numpy.typing import NDArray

from firstguess_obsproc import thermo
from firstguess_obsproc.observations import NO_MARK, OCCULTED, OPTIONAL, Observations, Variable
from firstguess_obsproc.readers.bufr import full_year
from firstguess_obsproc.readers.decoded import Counts
from firstguess_obsproc.readers.default_errors import (
    HUMIDITY,
    REDUCTION,
    default_error,
    occultation_error,
)
from firstguess_obsproc.thermo import Array

# NCEP's report types without their hundreds, which are 1 for mass and 2 for wind.
SOUNDING, PILOT, PROFILER, RASS, AMDAR, MARINE, LAND, METAR = 20, 21, 23, 26, 31, 80, 81, 87

_Rows = NDArray[np.intp]


@dataclass(frozen=True)
class Levels:
    """Where and when values were observed, in the units of `Observations`. Unknown is NaN."""

    time: NDArray[np.datetime64]
    station: pa.StringArray
    platform: Array  # a report type without its hundreds; 0 if unknown
    lat: Array
    lon: Array
    pressure: Array
    elevation: Array
    surface: NDArray[np.bool_]


@dataclass(frozen=True)
class Measured:
    """One variable at every level. Where an error or a mark is NaN, the default is taken."""

    value: Array
    error: Array | None = None
    mark: Array | None = None


def tabulate(
    levels: Levels, measured: Mapping[Variable, Measured], counts: Counts, **optional: NDArray[Any]
) -> Observations:
    """The values level by level, u just before v. Those that cannot be placed are counted.

    `optional` are any of the table's optional columns, with a number for each level.
    """
    present = _placed(levels, measured, counts)
    sizes = np.asarray(np.sum(list(present.values()), axis=0, dtype=np.uint8))
    level = np.repeat(np.arange(len(sizes)), sizes)
    next_slot = np.cumsum(sizes, dtype=np.intp) - sizes
    value, error = np.empty((2, len(level)), np.float32)
    code, mark = np.full((2, len(level)), NO_MARK, np.uint8)
    report_type = np.empty(len(level), np.int16)
    for variable in sorted(present):
        rows, given = np.flatnonzero(present[variable]), measured[variable]
        slot = next_slot[rows]
        next_slot += present[variable]
        types = levels.platform[rows].astype(np.int16)
        types += (types > 0) * np.int16(200 if variable in (Variable.U, Variable.V) else 100)
        code[slot], value[slot], report_type[slot] = variable, given.value[rows], types
        errors = np.full(len(rows), np.nan) if given.error is None else given.error[rows]
        if len(lacking := np.flatnonzero(~(errors > 0))):
            errors[lacking] = _default(variable, types[lacking], levels, measured, rows[lacking])
        error[slot] = errors
        if given.mark is not None:
            marks = given.mark[rows]
            mark[slot] = np.where(marks >= 0, np.minimum(marks, 15), NO_MARK)
    with np.errstate(over="ignore", invalid="ignore"):
        east = levels.lon - 360 * np.floor(levels.lon / 360)
        lat, lon, pressure, elevation = (
            column.astype(np.float32)
            for column in (levels.lat, east, levels.pressure, levels.elevation)
        )
    lon[lon == 360] = 0  # by rounding
    extra = {
        name: column.astype(OPTIONAL[name].dtype).take(level)
        for name, column in optional.items()
        if name != "update_number" or column.any()
    }
    return Observations(
        time=levels.time.take(level),
        station=levels.station.take(level),
        report_type=report_type,
        lat=lat.take(level),
        lon=lon.take(level),
        pressure=pressure.take(level),
        elevation=elevation.take(level),
        surface=levels.surface.take(level) | (code == Variable.PS) | (code == Variable.MSL),
        variable=code,
        value=value,
        error=error,
        mark=mark,
        **extra,
    )


def clock(year: Array, month: Array, day: Array, *time: Array) -> NDArray[np.datetime64]:
    """NaT where the date or the hour is none. `time` is hour, minute and second."""
    hour, minute, second = time[0], np.nan_to_num(time[1]), np.nan_to_num(time[2])
    year = full_year(year)
    valid = (year > 1700) & (year < 2200) & (month >= 1) & (month <= 12) & (day >= 1) & (day <= 31)
    valid &= (hour >= 0) & (hour < 24) & (np.abs(minute) <= 60) & (np.abs(second) <= 61)
    months = np.where(valid, 12 * (year - 1970) + month - 1, 0).astype(np.intp)
    # Calendar arithmetic is slow, and there are few months.
    low = months[valid].min() if valid.any() else 0
    months = np.maximum(months - low, 0)
    starts = np.arange(low, low + months.max(initial=0) + 2).astype("datetime64[M]")
    days = starts.astype("datetime64[D]").astype(np.int64)
    valid &= day <= np.diff(days)[months]
    seconds = 86400 * (days[months] + day - 1) + 3600 * hour + 60 * minute + second
    return np.where(valid, np.round(seconds), np.nan).astype("datetime64[s]")


def on_earth(lat: Array, lon: Array) -> NDArray[np.bool_]:
    """With a margin for rounding: ecCodes puts the South Pole at -90.00000000000001."""
    return (np.abs(lat) < 90 + 1e-6) & (np.abs(lon) < 360 + 1e-6)


def saturation(t: Array, pressure: Array, elevation: Array) -> Array:
    """Saturation humidity, which humidity's errors are fractions of.

    The standard atmosphere stands in for what is unknown or absurd.
    """
    pressure, t = _known_pressure(pressure, elevation), t.copy()
    absurd = ~((t > 170) & (t < 335))
    t[absurd] = np.maximum(288.15 * (pressure[absurd] / 101325) ** 0.19026, 216.65)
    return thermo.saturation_humidity(t, pressure)


def humidity(t: Array, fraction: Array | float, levels: Levels) -> Array:
    """Specific humidity at a fraction of saturation, which is 1 at the dewpoint.

    Without a pressure, the standard one at the elevation is good to a few per cent.
    """
    vapour = fraction * thermo.saturation_pressure(np.where((t > 100) & (t < 373), t, np.nan))
    return thermo.specific_humidity(vapour, _known_pressure(levels.pressure, levels.elevation))


def wind_components(speed: Array, direction: Array) -> tuple[Array, Array]:
    """u and v from the direction that the wind comes from. A calm needs no direction."""
    angle = np.radians(np.where(speed == 0, 0, direction))
    return 0.0 - speed * np.sin(angle), 0.0 - speed * np.cos(angle)


def _known_pressure(pressure: Array, elevation: Array) -> Array:
    unknown = ~(pressure > 0)
    if not unknown.any():
        return pressure
    pressure = pressure.copy()
    height = np.nan_to_num(elevation[unknown]).clip(-500, 9000)
    pressure[unknown] = thermo.standard_pressure(height)
    return pressure


def _placed(
    levels: Levels, measured: Mapping[Variable, Measured], counts: Counts
) -> dict[Variable, NDArray[np.bool_]]:
    """The levels at which each variable has a value that can be used."""
    present = {variable: np.abs(given.value) < 1e30 for variable, given in measured.items()}
    for reason, unusable in {
        "values without a report type": np.isnan(levels.platform),
        "values without a time": np.isnat(levels.time),
        "values without a position": ~on_earth(levels.lat, levels.lon),
        "values aloft without a pressure": ~levels.surface & ~(levels.pressure > 0),
    }.items():
        for has_value in present.values() if unusable.any() else ():
            counts.drop(reason, has_value & unusable)
            has_value &= ~unusable
    both = present.get(Variable.U, False) & present.get(Variable.V, False)
    for component in present.keys() & {Variable.U, Variable.V}:
        counts.drop("wind components without the other", present[component] != both)
        present[component] &= both
    return present


def _default(
    variable: Variable,
    report_type: NDArray[np.int16],
    levels: Levels,
    measured: Mapping[Variable, Measured],
    rows: _Rows,
) -> Array:
    pressure, elevation = levels.pressure[rows], levels.elevation[rows]
    if variable in OCCULTED:
        return occultation_error(variable, thermo.standard_height(pressure))
    if variable == Variable.Q:
        t = measured[Variable.T].value[rows] if Variable.T in measured else pressure * np.nan
        return HUMIDITY * saturation(t, pressure, elevation)
    error = default_error(variable, report_type, _known_pressure(pressure, elevation))
    if variable == Variable.MSL:
        return np.asarray(np.hypot(error, REDUCTION * np.nan_to_num(elevation)))
    return error
