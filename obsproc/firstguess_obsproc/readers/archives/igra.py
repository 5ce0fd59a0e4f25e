"""Soundings in the text of IGRA 2, NOAA's Integrated Global Radiosonde Archive."""

from __future__ import annotations

from typing import Any

import numpy as np

from firstguess_obsproc.errors import InputError
from firstguess_obsproc.groups import Index, Mask
from firstguess_obsproc.readers import levels as lv
from firstguess_obsproc.readers.archives.records import Records
from firstguess_obsproc.readers.containers import cut_short
from firstguess_obsproc.readers.decoded import Span, Times, Window, span_of, to_numpy
from firstguess_obsproc.readers.tabular.sheet import Sheet
from firstguess_obsproc.thermo import Array, standard_pressure

KIND = "IGRA 2"

_MISSING, _REMOVED = -9999, -8888
# Where each value lies, and its divisor.
_FIELDS = {
    "pressure (Pa)": (9, 15, 1),
    "gh (m)": (16, 21, 1),
    "t (C)": (22, 27, 10),
    "rh (%)": (28, 33, 10),
    "dewpoint_depression (C)": (34, 39, 10),
    "wind_direction": (40, 45, 1),
    "wind_speed (m/s)": (46, 51, 10),
}
_DAY = 86400
_CEILING = 60_000  # m


def spans(name: str, text: str) -> set[Span]:
    """Without parsing the values."""
    if span := span_of(_split(name, text, None)[-1]):
        return span
    raise InputError(f"{name}: none of its {KIND} soundings has a time and a level")


def sheet(name: str, text: str, window: Window | None) -> Sheet:
    heads, levels, sounding, time = _split(name, text, window)
    columns: dict[str, Any] = {}
    for heading, (start, stop, divisor) in _FIELDS.items():
        numbers = levels.number(start, stop, _MISSING)
        levels.counts.drop(f"values that {KIND}'s own checks removed", numbers == _REMOVED)
        columns[heading] = np.where(numbers == _REMOVED, np.nan, numbers / divisor)
    ground, elevation = levels.matching("^.1"), np.full(len(heads), np.nan)
    elevation[sounding[ground]] = columns["gh (m)"][ground]
    # At the ground, and at a level without a pressure, the height only says where that is.
    pressure, height = columns["pressure (Pa)"], columns["gh (m)"]
    by_height = np.isnan(pressure) & ~ground
    pressure[by_height] = _pressures(pressure, height, sounding, ground)[by_height]
    height[ground | by_height] = np.nan
    has_temperature = np.bincount(sounding, ~np.isnan(columns["t (C)"]), len(heads)) > 0
    columns |= {
        "time": time,
        "station": heads.text(1, 12).take(sounding),
        "report_type": np.where(has_temperature, lv.SOUNDING, lv.PILOT)[sounding],
        "lat": _degrees(heads.number(55, 62), 90)[sounding],
        "lon": _degrees(heads.number(63, 71), 180)[sounding],
        "elevation": elevation[sounding],
        "surface": ground,
        "ps (Pa)": np.where(ground, pressure, np.nan),
    }
    return levels.sheet(columns)


def _pressures(pressure: Array, height: Array, sounding: Index, ground: Mask) -> Array:
    """At each height, from the sounding's own levels around it; NaN beyond them.

    A pilot balloon has no barometer, so the standard atmosphere stands in.
    """
    height = np.where((height > -1000) & (height < _CEILING), height, np.nan)
    standard, known = standard_pressure(height), (pressure > 0) & ~np.isnan(height)
    result = np.where(np.isin(sounding, sounding[known & ~ground]), np.nan, standard)
    if known.any():
        stacked = 2 * _CEILING * sounding + height  # so that one interpolation serves them all
        order = np.flatnonzero(known)[np.argsort(stacked[known])]
        ratio, owner = (
            np.interp(stacked, stacked[order], values[order], np.nan, np.nan)
            for values in (pressure / standard, sounding)
        )
        np.copyto(result, ratio * standard, where=owner == sounding)
    return result


def _degrees(numbers: Array, limit: float) -> Array:
    return np.where(np.abs(numbers) <= limit * 10_000, numbers / 10_000, np.nan)


def _split(name: str, text: str, window: Window | None) -> tuple[Records, Records, Index, Times]:
    """The headers and the levels, and each level's sounding and time."""
    records = Records.of(name, KIND, text)
    is_head = records.matching("^#")
    heads, starts = records[is_head], np.flatnonzero(is_head)
    if heads.matching("^.{100,}[0-9]").any():
        raise InputError(f"{name}: {KIND}'s derived parameters; give its sounding data instead")
    records.require(np.cumsum(is_head) > 0, "a sounding's header")
    heads.require(heads.matching(r"^#.{11} \d{4} \d\d \d\d \d\d .{43}\d"), "a sounding's header")
    sizes, promised = np.diff(starts, append=len(records)) - 1, heads.number(32, 36)
    if sizes[-1] < promised[-1]:
        raise cut_short(name)
    heads.require(sizes == promised, "followed by as many levels as it says")
    nominal, release = _launches(heads)
    wanted = np.ones(len(heads), bool)
    if window:
        start, end = (to_numpy(time).astype(float) for time in window)
        wanted = (nominal > start - _DAY) & (nominal < end + _DAY)
    sounding = np.cumsum(is_head) - 1
    chosen = ~is_head & wanted[sounding]
    levels, sounding = records[chosen], sounding[chosen]
    levels.require(levels.matching("^[1-3][0-2] .{47}[0-9]"), "a level")
    elapsed = levels.number(3, 8, _MISSING, _REMOVED)  # minutes, then two digits of seconds
    elapsed[np.isnan(elapsed) & levels.matching("^.1")] = 0
    seconds = release[sounding] + 60 * (elapsed // 100) + elapsed % 100
    seconds = np.where(np.isnan(seconds), nominal[sounding], seconds)
    return heads, levels, sounding, seconds.astype("datetime64[s]")


def _launches(heads: Records) -> tuple[Array, Array]:
    """Each sounding's nominal time and that of its release, in seconds. 99 stands for unknown."""
    date = lv.clock(heads.number(13, 17), heads.number(18, 20), heads.number(21, 23))
    hour, (hours, minutes) = heads.number(24, 26, 99), np.divmod(heads.number(27, 31), 100)
    heads.require(~np.isnat(date) & ~(hour > 24), "a date and an hour")
    midnight = date.astype(float)
    minutes = np.where(minutes < 60, minutes, np.where(np.isnan(hour), 0, np.nan))
    release = midnight + np.where(hours < 24, 3600 * hours + 60 * minutes, np.nan)
    nominal = np.where(np.isnan(hour), release, midnight + 3600 * hour)
    # The balloon for 00:00 leaves on the day before.
    return nominal, release - _DAY * np.round((release - nominal) / _DAY)
