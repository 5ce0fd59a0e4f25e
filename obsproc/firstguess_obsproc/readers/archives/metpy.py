"""The table that MetPy makes of METARs, which loses its units when it is saved."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from firstguess_obsproc.readers import levels as lv
from firstguess_obsproc.readers.decoded import Counts
from firstguess_obsproc.readers.tabular.sheet import Sheet

_NAMES = {
    "air_temperature": "t (C)",
    "dew_point_temperature": "td (C)",
    "air_pressure_at_sea_level": "msl (hPa)",
    "altimeter": "altimeter_setting (inHg)",
    "wind_speed": "wind_speed (kt)",
    "eastward_wind": "u (kt)",
    "northward_wind": "v (kt)",
}
_TELLING = ("current_wx1", "current_wx1_symbol", "low_cloud_type", "low_cloud_level")


def adapt(sheet: Sheet, counts: Counts) -> Sheet:
    if not sheet.headed("date_time") or not any(map(sheet.headed, _TELLING)):
        return sheet
    sheet = replace(sheet.knowing(_NAMES), kind="MetPy")
    return sheet.adding({"report_type": np.full(len(sheet), lv.METAR)})
