"""What the columns of a user's table may be called, and the units that they may be in."""

from __future__ import annotations

import re
from collections.abc import Mapping

from firstguess_obsproc.observations import OCCULTED, OPTIONAL, Variable
from firstguess_obsproc.thermo import ZERO_CELSIUS

VARIABLES = {variable.name.lower(): variable for variable in Variable}
AT_SURFACE = r"(?i)^\s*(t2m|u10m|v10m)\b"  # names that say so, whatever the pressure

_ALIASES = {
    "time": "datetime date_time timestamp valid_time time_utc",
    "date": "",
    "station": "station_id sid id",
    "report_type": "",
    "lat": "latitude",
    "lon": "longitude long",
    "pressure": "",
    "elevation": "elev altitude",
    "surface": "",
    "variable": "",
    "value": "",
    "units": "unit",
    "error": "",
    "mark": "",
    "t": "temperature temp t2m",
    "tv": "",
    "q": "specific_humidity",
    "td": "dewpoint dew_point",
    "rh": "relative_humidity",
    "u": "u10m",
    "v": "v10m",
    "wind_speed": "",
    "wind_direction": "",
    "gh": "",
    "ps": "sp station_pressure",
    "msl": "mslp slp",
    **dict.fromkeys([*OPTIONAL, *(variable.name.lower() for variable in OCCULTED)], ""),
}
_NAMES = {alias: name for name, others in _ALIASES.items() for alias in (name, *others.split())}

Conversion = tuple[float, float]  # to SI: a factor, then an offset
_SAME = (1.0, 0.0)
_TEMPERATURE = {"k": _SAME, "c": (1, ZERO_CELSIUS), "f": (5 / 9, ZERO_CELSIUS - 32 * 5 / 9)}
_PRESSURE = {"pa": _SAME, "kpa": (1000, 0)} | dict.fromkeys(("hpa", "mb", "mbar"), (100, 0))
_SPEED = {"m/s": _SAME, "ms-1": _SAME, "km/h": (1 / 3.6, 0), "mph": (0.44704, 0)}
_KNOTS = dict.fromkeys(("kt", "kn", "knots"), (1852 / 3600, 0.0))
_HEIGHT = {"m": _SAME, "gpm": _SAME, "ft": (0.3048, 0)}
UNITS: dict[str, Mapping[str, Conversion]] = {
    **dict.fromkeys(("t", "tv", "td"), _TEMPERATURE),
    **dict.fromkeys(("pressure", "ps", "msl"), _PRESSURE),
    **dict.fromkeys(("u", "v", "wind_speed"), _SPEED | _KNOTS),
    **dict.fromkeys(("gh", "elevation"), _HEIGHT),
    "time": {"utc": _SAME},
    "date": {"utc": _SAME},
    "q": {"kg/kg": _SAME, "g/kg": (0.001, 0)},
    "rh": {"%": _SAME},
    "lat": {"n": _SAME},
    "lon": {"e": _SAME},
}


def parse_heading(heading: str) -> tuple[str | None, str]:
    """The column that "Temperature (°C)" names, if any, and its unit."""
    name, *unit = re.split(r"[(\[]", heading.strip().lstrip("#").lower(), maxsplit=1)
    return _NAMES.get(re.sub(r"[\s-]+", "_", name.strip())), "".join(unit).rstrip(")]")


def conversion(name: str, unit: str) -> Conversion | None:
    """None if the unit is not one of that column's. No unit means SI."""
    plain = re.sub(r"[\s_°º]|deg(rees?)?", "", unit.lower())
    return UNITS.get(name, {}).get(plain) if plain else _SAME
