"""WRF's little_r. A report is a header, a line for each level, an end line and three counts."""

from __future__ import annotations

import numpy as np
import pyarrow.compute as pc
from numpy.typing import NDArray

from firstguess_obsproc.groups import Index
from firstguess_obsproc.readers import levels as lv
from firstguess_obsproc.readers.archives.records import Records
from firstguess_obsproc.readers.containers import cut_short
from firstguess_obsproc.readers.tabular.sheet import Sheet
from firstguess_obsproc.thermo import Array, standard_pressure

KIND = "little_r"

_MISSING = (-888888, -777777, -999999, 999999)
# A level's values in order. Each takes 13 characters, and its flag 7 more.
_FIELDS = (
    *("pressure (Pa)", "gh (m)", "t (K)", "td (K)", "wind_speed (m/s)", "wind_direction"),
    *("u (m/s)", "v (m/s)", "rh (%)"),
)
_AIREP, _ACARS, _SATELLITE, _SCATTEROMETER = 30, 33, 42, 85
_PLATFORMS = {  # by the number of the WMO code form
    **dict.fromkeys((12, 14), lv.LAND),
    **dict.fromkeys((15, 16), lv.METAR),
    **dict.fromkeys((13, 18, 19), lv.MARINE),
    **dict.fromkeys((32, 33, 34), lv.PILOT),
    **dict.fromkeys((35, 36, 37, 38), lv.SOUNDING),
    **dict.fromkeys((96, 97), _AIREP),
    42: lv.AMDAR,
    88: _SATELLITE,
    101: _ACARS,
    132: lv.PROFILER,
    281: _SCATTEROMETER,
}
# OBSGRID's flags: a pressure that was computed from a height, and a value that failed its checks.
_COMPUTED, _FAILED = 0b1110, 0b11 << 16


def sheet(name: str, text: str) -> Sheet:
    heads, levels, report = _split(Records.of(name, KIND, text))
    platform = _platforms(heads)
    invented = heads.matching(r"^.{280}(.{10})? *\.?[Tt]")  # the bogus and discard fields
    columns = {h: _checked(levels, 20 * n) for n, h in enumerate(_FIELDS)}
    pressure, height = columns["pressure (Pa)"], columns["gh (m)"]
    kind, elevation = platform[report], heads.number(200, 220, *_MISSING)[report]
    on_land_or_sea, is_ascent = kind >= lv.MARINE, np.isin(kind, (lv.SOUNDING, lv.PILOT))
    ground = on_land_or_sea | (is_ascent & (np.abs(height - elevation) < 1))
    first = np.diff(report, prepend=-1) > 0

    measured = ground & (_flags(levels, 0) & _COMPUTED == 0) & (kind != _SCATTEROMETER)
    in_header = np.where(first & on_land_or_sea, _checked(heads, 420)[report], np.nan)
    ps = np.where(np.isnan(in_header) & measured, pressure, in_header)
    msl = np.where(first, _checked(heads, 340)[report], np.nan)
    # A ship's level often repeats its sea-level pressure, or holds a nominal 1013.01 hPa.
    ps[(ps == msl) | ((kind == lv.MARINE) & np.isin(ps, (101301, 101325)))] = np.nan
    # An aircraft's height is a flight level: a pressure, in the standard atmosphere.
    by_height = np.isin(kind, (lv.AMDAR, _AIREP, _ACARS)) & np.isnan(pressure)
    pressure[by_height] = standard_pressure(height[by_height])
    height[ground | (kind != lv.SOUNDING) | np.isnan(pressure)] = np.nan
    # OBSGRID turns u and v to its own grid, so speed and direction come first.
    direction = columns["wind_direction"]
    direction[(direction < 0) | (direction > 360)] = np.nan
    for component in ("u (m/s)", "v (m/s)"):
        columns[component][~np.isnan(direction + columns["wind_speed (m/s)"])] = np.nan

    columns |= {"ps (Pa)": ps, "msl (Pa)": np.where(on_land_or_sea, msl, np.nan)}
    levels.counts.drop("levels of bogus or discarded reports", invented[report])
    keep = np.flatnonzero(~invented[report] & ~np.isnan(kind))
    columns["report_type"] = kind
    columns["elevation"] = np.where(on_land_or_sea | is_ascent, elevation, np.nan)
    of_reports = {
        "time": heads.text(320, 340),
        # NCAR's files have a remark after the identifier.
        "station": pc.replace_substring_regex(heads.text(40, 80), "  .*| get data.*", ""),
        "lat": heads.number(0, 20, *_MISSING),
        "lon": heads.number(20, 40, *_MISSING),
    }
    return levels[keep].sheet(
        {heading: values[keep] for heading, values in columns.items()}
        | {"surface": ground[keep]}
        | {heading: values.take(report[keep]) for heading, values in of_reports.items()}
    )


def _split(records: Records) -> tuple[Records, Records, Index]:
    """The headers, the levels, and the report of each level."""
    is_head = records.matching("^.{340}")
    is_end = records.matching(r"^ *-777777\.0* +-?\d+ *-777777\.")
    is_tail = records.matching(r"^( *-?\d+){3} *$") & np.roll(is_end, 1)
    is_level = ~is_head & ~is_end & ~is_tail
    # 1 from a header until its end line
    inside: Index = np.cumsum(is_head) - np.cumsum(is_end)
    sound = (inside == (is_head | is_level)) & (~is_level | records.matching("^.{180}"))
    records.require(sound, "the next line of a report")
    if inside[-1]:
        raise cut_short(records.name)
    return records[is_head], records[is_level], np.cumsum(is_head)[is_level] - 1


def _platforms(heads: Records) -> Array:
    """NaN for a report of a kind that is not read, such as a satellite's thickness."""
    names = pc.extract_regex(heads.text(120, 160), r"(?i)^FM[- ]?(?P<form>\d{1,3})")
    forms = pc.struct_field(names, 0).fill_null("0").cast("int64").to_pylist()
    heads.counts.dropped.update(
        f"reports of FM-{form}" if form else "reports with no FM code"
        for form in forms
        if form not in _PLATFORMS
    )
    return np.array([_PLATFORMS.get(form, np.nan) for form in forms], float)


def _flags(records: Records, start: int) -> NDArray[np.int64]:
    return np.fmax(records.number(start + 13, start + 20), 0).astype(np.int64)


def _checked(records: Records, start: int) -> Array:
    values = records.number(start, start + 13, *_MISSING)
    failed = (_flags(records, start) & _FAILED > 0) & ~np.isnan(values)
    records.counts.drop(f"values that {KIND} flags as bad", failed)
    return np.where(failed, np.nan, values)
