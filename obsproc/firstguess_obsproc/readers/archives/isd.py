"""NOAA's Integrated Surface Database, in fixed columns and as its "global hourly" CSV.

In both, a value is in tenths and has a quality code after it. Nines mean that it is missing.
"""

from __future__ import annotations

from dataclasses import replace

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from firstguess_obsproc.groups import Mask
from firstguess_obsproc.readers import levels as lv
from firstguess_obsproc.readers.archives.records import Records
from firstguess_obsproc.readers.tabular.headings import parse_heading
from firstguess_obsproc.readers.tabular.sheet import Column, Sheet, matches

KIND = "NOAA ISD"

_CODE = "(?P<code>[0-9A-Z])"
_TEMPERATURE = rf"^(?P<value>[+-]?[0-9]{{4}}),?{_CODE}$"
# By the CSV's heading: a standard heading, the cell's form, and the divisor of its value.
_FIELDS = (
    ("wnd", "wind_direction", rf"^(?P<value>[0-9]{{3}}),?{_CODE},?.,?[0-9]{{4}},?.$", 1),
    ("wnd", "wind_speed (m/s)", rf"^[0-9]{{3}},?.,?.,?(?P<value>[0-9]{{4}}),?{_CODE}$", 10),
    ("tmp", "t (C)", _TEMPERATURE, 10),
    ("dew", "td (C)", _TEMPERATURE, 10),
    ("slp", "msl (hPa)", rf"^(?P<value>[0-9]{{5}}),?{_CODE}$", 10),
    ("ma1", "altimeter_setting (hPa)", rf"^(?P<value>[0-9]{{5}}),?{_CODE},?[0-9]{{5}},?.$", 10),
    ("ma1", "ps (hPa)", rf"^[0-9]{{5}},?.,?(?P<value>[0-9]{{5}}),?{_CODE}$", 10),
)
# Cells that no table with decimal commas has.
_TELLING = {
    "wnd": r"^[0-9]{3},.,.,[0-9]{4},.$",
    "slp": r"^(0[89]|10)[0-9]{3},.$|^99999,9$",
    "ma1": r"^[0-9]{5},.,[0-9]{5},.$",
} | dict.fromkeys(("tmp", "dew"), r"^[+-](0[0-9]{3}|9999),.$")
_PLATFORMS = {"FM-13": lv.MARINE, "FM-18": lv.MARINE, "FM-15": lv.METAR, "FM-16": lv.METAR}
_NO_REPORTS = ("SOD", "SOM", "BOGUS")  # summaries of a day or a month, and invented values


def sheet(name: str, text: str) -> Sheet:
    records = Records.of(name, KIND, text)
    records.require(records.matching(r"^[0-9]{4}.{11}[0-9]{12}.{78}"), "a report")
    # Station pressure is in the group MA1 of the additional data, which end at the remarks.
    additional = pc.replace_substring_regex(records.text(105, 10_000), "(REM|EQD|QNN).*", "")
    group = pc.extract_regex(additional, "^ADD.*?MA1(?P<cell>[0-9]{5}[0-9A-Z][0-9]{5}[0-9A-Z])")
    cells = {"wnd": (60, 70), "tmp": (87, 93), "dew": (93, 99), "slp": (99, 105)}
    columns = [(heading, records.text(*where)) for heading, where in cells.items()]
    columns += [("ma1", pc.struct_field(group, 0)), ("report_type", records.text(41, 46))]
    place = {
        "time": records.text(15, 27),
        "station": records.text(4, 15),
        "lat": records.number(28, 34, 99999) / 1000,
        "lon": records.number(34, 41, 999999) / 1000,
        "elevation": records.number(46, 51, 9999),
    }
    whole = records.sheet(place)
    whole = replace(whole, every=whole.every + Sheet.of(name, KIND, columns).every)
    unpacked = _unpacked(whole)
    return replace(unpacked, every=tuple(replace(c, heading="") for c in unpacked.every))


def adapt(sheet: Sheet) -> Sheet:
    for heading, pattern in _TELLING.items():
        column = sheet.headed(heading)
        if column and matches(column.text(), pattern).any():
            return _unpacked(replace(sheet, kind=KIND))
    return sheet


def _unpacked(sheet: Sheet) -> Sheet:
    kinds = sheet.text("report_type")
    wanted = ~np.asarray(pc.is_in(kinds, pa.array(_NO_REPORTS)))
    for heading in dict.fromkeys(field[0] for field in _FIELDS):
        if column := sheet.headed(heading):
            fields = (field[1:] for field in _FIELDS if field[0] == heading)
            parts = [_values(sheet, column, *field, wanted) for field in fields]
            sheet = sheet.replacing(column, *parts)
    platform = sheet.parse(kinds, lambda kind: _PLATFORMS.get(kind, lv.LAND))
    sheet = sheet.with_cells("report_type", platform)
    metres = sheet.numbers("elevation")
    sheet = sheet.with_cells("elevation", np.where(metres >= 9999, np.nan, metres))
    return sheet.adding({"surface": True})


def _values(
    sheet: Sheet, column: Column, heading: str, pattern: str, divisor: int, wanted: Mask
) -> Column:
    cells = column.text()
    parts = pc.extract_regex(cells, pattern)
    for row in np.flatnonzero(np.asarray(pc.and_(parts.is_null(), pc.not_equal(cells, ""))))[:1]:
        cell = cells[row].as_py()[:40]
        problem = f"{column.heading.upper()} {cell!r} is not as {KIND} writes it; fetch it again"
        raise sheet.refusal(row, problem)
    digits, code = (pc.struct_field(parts, name).fill_null("") for name in ("value", "code"))
    values = sheet.parse(digits, lambda text: float(text) if text.strip("+9") else np.nan) / divisor
    if heading == "wind_direction":
        values[values > 360] = np.nan
    elif heading.startswith("wind_speed"):  # A calm may come with no speed.
        values[matches(cells, "^999,?.,?C,?9999")] = 0
    tests = {
        "values in summaries or bogus reports": wanted,
        f"values that {KIND} marks as suspect": ~matches(code, "[26]"),
        f"values that {KIND} marks as erroneous": ~matches(code, "[37]"),
    }
    values[~sheet.counts.sift(~np.isnan(values), tests)] = np.nan
    return Column(column.heading, parse_heading(heading), pa.array(values))
