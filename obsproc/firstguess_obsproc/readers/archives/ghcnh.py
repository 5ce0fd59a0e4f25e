"""NOAA's Global Historical Climatology Network hourly, which replaced ISD in 2025."""

from __future__ import annotations

from dataclasses import replace

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from firstguess_obsproc.groups import Mask
from firstguess_obsproc.readers import levels as lv
from firstguess_obsproc.readers.tabular.headings import MEASURED, Rank, parse_heading, split
from firstguess_obsproc.readers.tabular.sheet import Sheet, matches

KIND = "NOAA GHCNh"

# The relative humidity is left out, being computed from the first two.
_NAMES = {
    "temperature": "t (C)",
    "dew_point_temperature": "td (C)",
    "station_level_pressure": "ps (hPa)",
    "sea_level_pressure": "msl (hPa)",
    "altimeter": "altimeter_setting (hPa)",
    "wind_direction": "wind_direction (degrees)",
    "wind_speed": "wind_speed (m/s)",
}
# Any other quality code is a suspect or wrong value, or names the check of GHCNh's that it failed.
_SOUND = r"^([01459](\.0)?|[AIMPR]|(?i:null|nan?)|)$"
_FAILED_BY_SOURCE = r"^((22[0-3]|34[78])(\.0)? 5|345(\.0)? 1)"  # "removed" and "issue"


def adapt(sheet: Sheet) -> Sheet:
    headed = {split(column.heading)[0]: column for column in sheet.every}
    coded = any(
        f"{name}_{code}_code" in headed for name in _NAMES for code in ("quality", "source")
    )
    if not coded or not ("station_name" in headed or {"station", "date"} <= headed.keys()):
        return sheet

    def coded_as(pattern: str, *headings: str) -> Mask:
        cells = (headed[h].text() if h in headed else pa.repeat("", len(sheet)) for h in headings)
        joined = pc.binary_join_element_wise(*cells, " ")
        return matches(joined, pattern)

    columns = [c for c in sheet.every if c.meaning.name not in (None, *MEASURED, "report_type")]
    airport = np.zeros(len(sheet), bool)
    for name, column in headed.items():
        declared = column.meaning.rank == Rank.DECLARED
        if name not in _NAMES or (declared and not column.meaning.name):
            continue
        if not (declared and column.meaning.unit):
            column = replace(column, meaning=parse_heading(_NAMES[name]))
        failed = ~coded_as(_SOUND, f"{name}_quality_code")
        failed |= coded_as(_FAILED_BY_SOURCE, f"{name}_source_code", f"{name}_quality_code")
        columns.append(sheet.sifted(column, failed, f"values that {KIND} marks as suspect"))
        airport |= coded_as("^FM-?1[56]", f"{name}_report_type")
    implied = {"report_type": np.where(airport, lv.METAR, lv.LAND), "surface": True}
    return replace(sheet, kind=KIND, every=tuple(columns)).adding(implied)
