"""The units that a column may be in."""

from __future__ import annotations

import re

from firstguess_obsproc import types, units
from firstguess_obsproc.units import SAME, Conversion

_OURS = {
    **dict.fromkeys(("t", "tv", "td"), "K"),
    **dict.fromkeys(("pressure", "ps", "msl", "altimeter_setting"), "Pa"),
    **dict.fromkeys(("u", "v", "wind_speed"), "m s-1"),
    **dict.fromkeys(("wind_direction", "wind_to_direction"), "degrees"),
    **dict.fromkeys(("q", "mixing_ratio"), "kg kg-1"),
    "dewpoint_depression": "K of difference",
    "elevation": "m of height",
    "gh": "gpm",
    "rh": "%",
    "lat": "degrees north",
    "lon": "degrees east",
}
_OURS = {variable.name: variable.unit for variable in types.variables().values()} | _OURS
CLOCKS = ("time", "date", "hour", "hhmm")
# A zone, a count from an epoch, or a picture such as dd/mm/yyyy.
ZONE = re.compile(r"(?:utc|gmt|z) ?(?P<offset>[+-][0-9:]{1,5})?")
SINCE = re.compile(r"(?P<step>millisecond|second|minute|hour|day)s? since (?P<epoch>.+)")
_PICTURE = re.compile(r"(?=.*(yy|hh))[ymdhstz:/. -]+( utc)?|iso ?8601")


def conversion(name: str, unit: str, *, scaled: bool = False) -> Conversion | None:
    """None if the unit is not one of that column's. `scaled` allows the likes of "0.1 C"."""
    unit = unit.strip().lower()
    if name in CLOCKS and any(form.fullmatch(unit) for form in (ZONE, SINCE, _PICTURE)):
        return SAME
    if name == "hour" and unit in ("h", "hr", "hour", "hours"):
        return SAME
    if scaled and (parts := re.fullmatch(r"([0-9]*\.?[0-9]+) +(.+)", unit)):
        to_si = conversion(name, parts[2])
        return to_si and (float(parts[1]) * to_si[0], to_si[1])
    ours = _OURS.get(name, "")
    is_ours = not units.plain(unit) or (ours not in units.UNITS and unit == ours.lower())
    return SAME if is_ours else units.conversion(unit, ours)


def choices(name: str) -> list[str]:
    """One spelling of each of the column's units, the default first."""
    spellings = units.UNITS.get(_OURS[name], [_OURS[name]]) if name in _OURS else []
    return ["UTC"] if name in CLOCKS else [words.split()[0] for words in spellings]


def unknown_unit(name: str, unit: str) -> str:
    return f"{name} cannot be in {unit[:20].lower()!r}; use {', '.join(choices(name)) or 'no unit'}"
