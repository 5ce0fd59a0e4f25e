"""From levels, which hold several variables each, to one row per value."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
import pyarrow as pa
from numpy.typing import NDArray

from firstguess_obsproc import thermo, types
from firstguess_obsproc.groups import Index, Mask
from firstguess_obsproc.observations import NO_MARK, Observations, Variable, optional
from firstguess_obsproc.readers.bufr import full_year
from firstguess_obsproc.readers.decoded import Counts, Times
from firstguess_obsproc.readers.default_errors import HUMIDITY, REDUCTION, default_error
from firstguess_obsproc.thermo import Array
from firstguess_obsproc.types.in_situ import IN_SITU

# NCEP's report types without their hundreds, which are 1 for mass and 2 for wind.
SOUNDING, PILOT, PROFILER, RASS, AMDAR, MARINE, LAND, METAR = 20, 21, 23, 26, 31, 80, 81, 87


@dataclass(frozen=True)
class Levels:
    """Where and when values were observed, in the units of `Observations`. Unknown is NaN."""

    time: Times
    station: pa.StringArray
    platform: Array  # a report type without its hundreds; 0 if unknown
    lat: Array
    lon: Array
    pressure: Array
    elevation: Array
    surface: Mask


@dataclass(frozen=True)
class Measured:
    """One variable at every level. Where an error or a mark is NaN, the default is taken."""

    value: Array
    error: Array | None = None
    mark: Array | None = None


def tabulate(
    levels: Levels, measured: Mapping[Any, Measured], counts: Counts, **further: NDArray[Any]
) -> Observations:
    """The values level by level, u just before v. Those that cannot be placed are counted.

    `measured` is by code. `further` are optional columns, with an entry for each level.
    """
    present = _placed(levels, measured, counts)
    # A level's values get neighbouring rows, or slots, which each variable fills in turn.
    sizes = np.zeros(len(levels.lat), np.uint8)
    for has_value in present.values():
        sizes += has_value.view(np.uint8)
    next_slot = np.zeros(len(sizes) + 1, np.intp)
    np.cumsum(sizes.astype(np.intp), out=next_slot[1:])
    level = np.empty(next_slot[-1], np.intp)
    value, error = np.empty((2, len(level)), np.float32)
    code, mark = np.empty((2, len(level)), np.uint8)
    with np.errstate(invalid="ignore"):  # A level without one gives no row.
        platform = levels.platform.astype(np.int16)
    for variable in sorted(present):
        given = measured[variable]
        # A wind's components are at the same levels, so v can mostly reuse u's errors and marks.
        if variable != Variable.V or not _judged_alike(given, measured.get(Variable.U)):
            rows = np.flatnonzero(present[variable])
            slot = next_slot.take(rows)
            errors = _errors(variable, platform, levels, measured, rows).astype(np.float32)
            marks = NO_MARK if given.mark is None else _marks(given.mark.take(rows))
        level[slot], code[slot], error[slot], mark[slot] = rows, variable, errors, marks
        value[slot] = given.value.take(rows).astype(np.float32)
        slot += 1
        next_slot[rows] = slot
    with np.errstate(over="ignore", invalid="ignore"):
        east = levels.lon - 360 * np.floor(levels.lon / 360)
        lat, lon, pressure, elevation = (
            column.astype(np.float32)
            for column in (levels.lat, east, levels.pressure, levels.elevation)
        )
    lon[lon == 360] = 0  # by rounding
    extra = {
        name: column.astype(optional()[name].dtype).take(level)
        for name, column in further.items()
        if name != "update_number" or column.any()
    }
    surface = levels.surface.take(level) | _is(code, Variable.PS, Variable.MSL)
    report_type = _report_type(platform.take(level), _is(code, Variable.U, Variable.V))
    for other in present.keys() - IN_SITU.codes:
        report_type[code == other] = 0
        if (place := types.variables()[other].place) != "level":
            surface[code == other] = place == "surface"
    return Observations(
        time=levels.time.take(level),
        station=levels.station.take(level),
        report_type=report_type,
        lat=lat.take(level),
        lon=lon.take(level),
        pressure=pressure.take(level),
        elevation=elevation.take(level),
        surface=surface,
        variable=code,
        value=value,
        error=error,
        mark=mark,
        extra=extra,
    )


def clock(
    year: Array,
    month: Array,
    day: Array,
    hour: Array | float = 0,
    minute: Array | float = 0,
    second: Array | float = 0,
) -> Times:
    """NaT where the date or the hour is none."""
    minute, second = np.nan_to_num(minute), np.nan_to_num(second)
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


def on_earth(lat: Array, lon: Array) -> Mask:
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


def station_pressure(setting: Array, elevation: Array, counts: Counts) -> Array:
    """An altimeter's setting (QNH) is that pressure carried down the standard atmosphere."""
    counts.drop("altimeter settings without an elevation", ~np.isnan(setting) & np.isnan(elevation))
    height = thermo.standard_height(np.where(setting > 0, setting, np.nan))
    return thermo.standard_pressure(height + elevation)


def _known_pressure(pressure: Array, elevation: Array) -> Array:
    unknown = ~(pressure > 0)
    if not unknown.any():
        return pressure
    pressure = pressure.copy()
    height = np.nan_to_num(elevation[unknown]).clip(-500, 9000)
    pressure[unknown] = thermo.standard_pressure(height)
    return pressure


def _placed(levels: Levels, measured: Mapping[Any, Measured], counts: Counts) -> dict[int, Mask]:
    """The levels at which each variable has a value that can be used."""
    present = {variable: np.abs(given.value) < 1e30 for variable, given in measured.items()}
    lacks_level = ~levels.surface & ~(levels.pressure > 0)
    for reason, unusable in {
        "values without a report type": np.isnan(levels.platform),
        "values without a time": np.isnat(levels.time),
        "values without a position": ~on_earth(levels.lat, levels.lon),
        "values aloft without a pressure": lacks_level,
    }.items():
        for code, has_value in present.items() if unusable.any() else ():
            if unusable is not lacks_level or _needs_a_level(code):
                counts.drop(reason, has_value & unusable)
                has_value &= ~unusable
    both = present.get(Variable.U, False) & present.get(Variable.V, False)
    for component in present.keys() & {Variable.U, Variable.V}:
        counts.drop("wind components without the other", present[component] != both)
        present[component] &= both
    return present


def _needs_a_level(code: int) -> bool:
    return code in IN_SITU.codes or types.variables()[code].place == "level"


def _is(code: NDArray[np.uint8], one: Variable, other: Variable) -> Mask:
    """Compared with an enumeration's member, the codes would first be widened to 64 bits."""
    return np.asarray((code == one.value) | (code == other.value))


def _judged_alike(one: Measured, other: Measured | None) -> bool:
    return other is not None and one.error is other.error and one.mark is other.mark


def _report_type(platform: NDArray[np.int16], wind: Mask | bool) -> NDArray[np.int16]:
    return np.asarray(platform + (platform > 0) * (np.int16(100) + np.int16(100) * wind))


def _marks(given: Array) -> NDArray[np.uint8]:
    marks = np.minimum(given, 15)
    marks[~(marks >= 0)] = NO_MARK
    return np.asarray(marks, np.uint8)


def _errors(
    variable: int,
    platform: NDArray[np.int16],
    levels: Levels,
    measured: Mapping[Any, Measured],
    rows: Index,
) -> Array:
    """Those that are given, and the default where none is."""

    def default(rows: Index) -> Array:
        pressure, elevation = levels.pressure.take(rows), levels.elevation.take(rows)
        if variable not in IN_SITU.codes:
            return types.type_of(variable).default_error(types.variables()[variable], pressure)
        if variable == Variable.Q:
            t = measured[Variable.T].value[rows] if Variable.T in measured else pressure * np.nan
            return HUMIDITY * saturation(t, pressure, elevation)
        report_type = _report_type(platform.take(rows), variable in (Variable.U, Variable.V))
        error = default_error(Variable(variable), report_type, _known_pressure(pressure, elevation))
        if variable == Variable.MSL:
            error = np.hypot(error, REDUCTION * np.nan_to_num(elevation))
        return error

    if (given := measured[variable].error) is None:
        return default(rows)
    errors = given.take(rows)
    if len(lacking := np.flatnonzero(~(errors > 0))):
        errors[lacking] = default(rows.take(lacking))
    return errors
