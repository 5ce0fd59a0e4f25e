"""Tables from an ERDDAP server, with units in a second row (.csv) or in the headings (.csvp)."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from firstguess_obsproc.readers import levels as lv
from firstguess_obsproc.readers.decoded import Counts
from firstguess_obsproc.readers.tabular.headings import MEASURED, split
from firstguess_obsproc.readers.tabular.sheet import Sheet

KIND = "ERDDAP"

# Those of NOAA's buoys. Most other tables go by CF's standard names, which any table may.
_BUOY_NAMES = {"atmp": "t", "dewp": "td", "bar": "msl", "wspu": "u", "wspv": "v"}
_FAILED = 4  # in a column of QARTOD flags, which is named after the one that it judges


def adapt(sheet: Sheet, counts: Counts) -> Sheet:
    time, lat = sheet.headed("time"), sheet.headed("latitude")
    if not (time and lat and (time.meaning.unit, lat.meaning.unit) == ("UTC", "degrees_north")):
        return sheet
    sheet = replace(sheet, kind=KIND)
    if any(map(sheet.headed, _BUOY_NAMES)):
        sheet = sheet.knowing(_BUOY_NAMES).adding({"report_type": np.full(len(sheet), lv.MARINE)})
    for name, column in sheet.columns.items():
        flags = sheet.headed(f"{split(column.heading)[0]}_qc_agg")
        if flags and name in (*MEASURED, "pressure"):
            failed, why = (
                sheet.any_numbers(flags) == _FAILED,
                "values that failed their QARTOD tests",
            )
            sheet = sheet.replacing(column, sheet.sifted(column, failed, why, counts))
    # CF's air_pressure is the instrument's own reading, never one reduced to sea level.
    if (own := sheet.columns.get("pressure")) and split(own.heading)[0] == "air_pressure":
        sheet = sheet.replacing(own, own.meant(unreduced=True))
    return sheet
