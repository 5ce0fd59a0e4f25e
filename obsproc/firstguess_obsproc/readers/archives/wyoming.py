"""The University of Wyoming's soundings: its CSV, and its text list with or without the HTML."""

from __future__ import annotations

import re
from dataclasses import replace

import numpy as np
from numpy.typing import NDArray

from firstguess_obsproc.errors import InputError
from firstguess_obsproc.readers import levels as lv
from firstguess_obsproc.readers.archives.records import Records
from firstguess_obsproc.readers.tabular.headings import key
from firstguess_obsproc.readers.tabular.quantities import uncounted
from firstguess_obsproc.readers.tabular.sheet import Sheet
from firstguess_obsproc.thermo import KNOT, Array

KIND = "Wyoming"

_CSV_HEADINGS = {
    *("geopotential_height_m", "dew_point_temperature_c", "ice_point_temperature_c"),
    *("humidity_wrt_ice_%", "mixing_ratio_g/kg", "wind_direction_degree"),
}
_FIELDS = {
    "PRES": "pressure (hPa)",
    "HGHT": "gh (m)",
    "TEMP": "t (C)",
    "DWPT": "td (C)",
    "RELH": "rh (%)",
    "DRCT": "wind_direction",
    "SKNT": "wind_speed (kt)",
    "SPED": "wind_speed (m/s)",
}
_WIDTH = 7
_HEADINGS = re.compile(r"^ *PRES +HGHT +TEMP +DWPT\b.*", re.MULTILINE)
_TITLE = re.compile(
    r"^ *(?:Observations for Station (\S+)|(\S+) .{0,80}?Observations) "
    r"at (\d\d) ?(?:Z|UTC) (\d\d? \w+ \d{4})",
    re.MULTILINE,
)
_LEVEL = r"^ *[0-9]+\.[0-9]( |$)"


def is_list(text: str) -> bool:
    return bool(_HEADINGS.search(text[:100_000].replace("\u00a0", " ")))


def sheet(name: str, text: str) -> Sheet:
    text = re.sub(r"<[^<>\n]{0,200}>", "", text).replace("\u00a0", " ")
    records = Records.of(name, KIND, text)
    tables, titles = list(_HEADINGS.finditer(text)), list(_TITLE.finditer(text))
    # A sounding's station is given in its title or after its table, or in both.
    starts = [match.start() for match in (titles if len(titles) == len(tables) else tables)]
    parts, line = [], text.count("\n", 0, starts[0]) + 1
    for table, start, stop in zip(tables, starts, [*starts[1:], len(text)], strict=True):
        first = line + text.count("\n", start, table.start())
        line += text.count("\n", start, stop)
        span = np.searchsorted(records.numbers, (first + 1, line + (stop == len(text))))
        levels = _levels(records[np.arange(*span)])
        where = _station(f"{name}, line {first}", text[start:stop])
        parts.append((levels, _values(levels, table[0]), where))
    sizes = [len(levels) for levels, _, _ in parts]
    columns: dict[str, NDArray[np.generic]] = {
        heading: np.concatenate([values[heading] for _, values, _ in parts])
        for heading in parts[0][1]
    }
    columns |= {h: np.repeat([where[h] for _, _, where in parts], sizes) for h in parts[0][2]}
    lines = np.concatenate([levels.numbers for levels, _, _ in parts])
    return _with_ground(records[np.searchsorted(records.numbers, lines)].sheet(columns))


def _levels(below: Records) -> Records:
    """The lines of numbers under the headings, which run on without a break."""
    is_level = below.matching(_LEVEL)
    index = np.arange(len(below))
    rows = np.flatnonzero(is_level)
    inside = (index >= rows.min(initial=len(below))) & (index <= rows.max(initial=-1))
    # Each number ends where its column does, unless blanks have been lost.
    aligned = below.matching(r"^( {7}|[ *0-9.-]{6}[*0-9])+ *$")
    below.require(~inside | (is_level & aligned), "a level")
    return below[is_level]


def _values(levels: Records, headings: str) -> dict[str, Array]:
    values = {heading: np.full(len(levels), np.nan) for heading in _FIELDS.values()}
    for place, word in enumerate(headings.split()):
        if word in _FIELDS:
            values[_FIELDS[word]] = levels.number(_WIDTH * place, _WIDTH * (place + 1))
    speed = values.pop(_FIELDS["SKNT"]) * KNOT
    return values | {_FIELDS["SPED"]: np.fmax(speed, values[_FIELDS["SPED"]])}


def _station(name: str, text: str) -> dict[str, str | float]:
    def stated(label: str, form: str = r"-?[0-9]+\.?[0-9]*") -> str:
        match = re.search(rf"(?i)\b{label}: *({form})", text)
        return match[1] if match else ""

    title, time = _TITLE.search(text), stated("observation time", "[0-9]{6}/[0-9]{4}")
    if title:
        time = f"{title[4]} {title[3]}:00"
    elif time:  # with a year of two digits; the archive begins in 1973
        time = f"{19 if time[:2] > '70' else 20}{time.replace('/', '')}"
    lat, lon = stated("latitude"), stated("longitude")
    if not (time and lat and lon):
        raise InputError(
            f"{name}: a {KIND} sounding without its {'position' if time else 'time'}; "
            "save the whole page, with the station's information"
        )
    station = stated("station number", r"\w+") or (title and (title[1] or title[2])) or ""
    elevation = float(stated("station elevation") or "nan")
    return {
        "time": time,
        "station": station.zfill(5) if station.isdigit() else station,
        "lat": float(lat),
        "lon": float(lon),
        "elevation": elevation,
    }


def adapt(sheet: Sheet) -> Sheet:
    headings = {key(column.heading) for column in sheet.every}
    if len(headings & _CSV_HEADINGS) < 2 or "pressure_hpa" not in headings:
        return sheet
    if "gh" not in sheet:  # A station's own table may have such headings too.
        return sheet
    sheet = replace(sheet, kind=KIND)
    return _with_ground(sheet) if "pressure" in sheet and "surface" not in sheet else sheet


def _with_ground(sheet: Sheet) -> Sheet:
    """The lowest level with a measurement is the ground. Those under it have only a height."""
    pressure, gh, t = uncounted(sheet, "pressure", "gh", "t")
    speed, stated = uncounted(sheet, "wind_speed", "elevation")
    rows = np.flatnonzero(~np.isnan(pressure) & ~(np.isnan(t) & np.isnan(speed)))
    p = pressure[rows]
    begins = (p > 1.1 * np.append(0, p[:-1])) & (p >= np.append(p[1:], np.inf)) & (p > 55_000)
    # A standard level that comes first is more likely the start of an excerpt.
    fits = np.where(np.isnan(stated[rows]), p % 2500 != 0, np.abs(gh - stated)[rows] < 30)
    ground, starts = np.zeros((2, len(sheet)), bool)
    ground[rows[begins & fits]] = True
    starts[1:] = np.diff(pressure) > 0.1 * pressure[:-1]
    ascent = np.cumsum(starts)
    elevation = np.full(len(sheet) + 1, np.nan)
    elevation[ascent[ground]] = gh[ground]
    sheet = sheet.with_cells("gh", np.where(ground, np.nan, sheet.numbers("gh")))
    if (column := sheet.columns.get("elevation")) and not column.heading:
        sheet = sheet.replacing(column)
    return sheet.adding(
        {
            "report_type": lv.SOUNDING,
            "elevation": np.where(np.isnan(stated), elevation[ascent], stated),
            "surface": ground,
            "ps": np.where(ground, pressure, np.nan),
        }
    )
