"""Tables from an ERDDAP server, with units in a second row (.csv) or in the headings (.csvp)."""

from __future__ import annotations

from dataclasses import replace

from firstguess_obsproc.readers import levels as lv
from firstguess_obsproc.readers.tabular.headings import MEASURED, split
from firstguess_obsproc.readers.tabular.sheet import Sheet

KIND = "ERDDAP"

# Those of NOAA's buoys. Most other tables go by CF's standard names, which any table may.
_BUOY_NAMES = {"atmp": "t", "dewp": "td", "bar": "msl", "wspu": "u", "wspv": "v"}
_FAILED = 4  # in a column of QARTOD flags, which is named after the one that it judges


def adapt(sheet: Sheet) -> Sheet:
    time, lat = sheet.headed("time"), sheet.headed("latitude")
    if not (time and lat and (time.meaning.unit, lat.meaning.unit) == ("UTC", "degrees_north")):
        return sheet
    sheet = replace(sheet, kind=KIND)
    if any(map(sheet.headed, _BUOY_NAMES)):
        sheet = sheet.knowing(_BUOY_NAMES).adding({"report_type": lv.MARINE})
    for name, column in sheet.columns.items():
        flags = sheet.headed(f"{split(column.heading)[0]}_qc_agg")
        if flags and name in (*MEASURED, "pressure"):
            failed = sheet.any_numbers(flags) == _FAILED
            sifted = sheet.sifted(column, failed, "values that failed their QARTOD tests")
            sheet = sheet.replacing(column, sifted)
    # CF's air_pressure is the instrument's own reading, never one reduced to sea level.
    if (level := sheet.columns.get("pressure")) and split(level.heading)[0] == "air_pressure":
        sheet = sheet.with_meaning(level, unreduced=True)
    return sheet
