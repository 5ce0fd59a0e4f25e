"""Tables of METARs, as the Iowa Environmental Mesonet serves them and as MetPy makes them."""

from __future__ import annotations

import re
from dataclasses import replace

import pyarrow.compute as pc

from firstguess_obsproc.errors import InputError
from firstguess_obsproc.readers import levels as lv
from firstguess_obsproc.readers.tabular.sheet import Sheet

KIND = "Iowa Mesonet"

_IOWA = {
    **dict.fromkeys(("valid", "utc_valid"), "time"),
    "tmpf": "t (F)",
    "tmpc": "t (C)",
    "dwpf": "td (F)",
    "dwpc": "td (C)",
    "alti": "altimeter_setting (inHg)",
    "relh": "rh (%)",
    "sknt": "wind_speed (kt)",
    "sped": "wind_speed (mph)",
}
_METPY = {  # Its table loses its units when it is saved.
    "air_temperature": "t (C)",
    "dew_point_temperature": "td (C)",
    "air_pressure_at_sea_level": "msl (hPa)",
    "altimeter": "altimeter_setting (inHg)",
    "wind_speed": "wind_speed (kt)",
    "eastward_wind": "u (kt)",
    "northward_wind": "v (kt)",
}
_ONLY_METPY = ("current_wx1", "current_wx1_symbol", "low_cloud_type", "cloud_coverage")


def adapt(sheet: Sheet) -> Sheet:
    if all(map(sheet.headed, ("date_time", "station_id"))) and any(map(sheet.headed, _ONLY_METPY)):
        return replace(sheet.knowing(_METPY), kind="MetPy").adding({"report_type": lv.METAR})
    valid = sheet.headed("valid") or sheet.headed("utc_valid")
    if not valid or not sheet.headed("station") or {"time", "date"} & sheet.columns.keys():
        return sheet
    if "lat" not in sheet:
        raise InputError(
            f"{sheet.name}: the {KIND}'s reports without lat and lon; "
            "download them with latlon=yes and elev=yes"
        )
    if (msl := sheet.columns.get("msl")) and not msl.meaning.unit:
        sheet = sheet.with_meaning(msl, unit="hPa")
    sheet = replace(sheet.knowing(_IOWA), kind=KIND)
    _check_zone(sheet)
    return sheet.adding({"report_type": lv.METAR})


def _check_zone(sheet: Sheet) -> None:
    """The service gives local times under the same heading. The title or a METAR tells."""
    if "time" not in sheet or sheet.columns["time"].meaning.unit:
        return
    remedy = "download them with tz=Etc/UTC"
    zone = re.search(r"Time Zone *-> *([\w/+-]{1,40})", sheet.title)
    if zone and not re.fullmatch(r"(?i)(etc/)?(utc|gmt)", zone[1]):
        raise InputError(f"{sheet.name}: the times under 'valid' are those of {zone[1]}; {remedy}")
    if (metar := sheet.headed("metar")) is None:
        return
    coded = pc.struct_field(pc.extract_regex(metar.text(), r"\b\d\d(?P<hour>\d\d)\d\dZ"), 0)
    listed = pc.struct_field(pc.extract_regex(sheet.text("time"), r" (?P<hour>\d\d):\d\d$"), 0)
    if (pc.mean(pc.not_equal(coded, listed)).as_py() or 0) > 0.5:
        raise InputError(
            f"{sheet.name}: the times under 'valid' are local, as the METARs show; {remedy}"
        )
