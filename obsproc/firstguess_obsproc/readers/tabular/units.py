"""The units that a column may be in.

pint and UDUNITS are of no use here: to them C is a coulomb, mb a millibarn and kt a kilotonne.
"""

from __future__ import annotations

import re
from collections.abc import Mapping

from firstguess_obsproc.thermo import GRAVITY, KNOT, ZERO_CELSIUS

Conversion = tuple[float, float]  # to the default unit: a factor, then an offset
SAME = (1.0, 0.0)

# Each unit's spellings, without blanks and without "degrees". The first unit is the default.
_TEMPERATURE = {
    "K kelvin": SAME,
    "C celsius centigrade cel": (1, ZERO_CELSIUS),
    "F fahrenheit": (5 / 9, ZERO_CELSIUS - 32 * 5 / 9),
}
_PRESSURE = {
    "Pa pascal pascals": SAME,
    "hPa mb mbar millibar millibars hectopascal hectopascals": (100, 0),
    "kPa": (1000, 0),
    "inHg": (3386.389, 0),
    "mmHg": (133.3224, 0),
}
_SPEED = {
    "m/s ms-1 ms mps m/sec meter/second meters/second metre/second metres/second": SAME,
    "km/h kmh-1 kmh kph kmph km/hr": (1 / 3.6, 0),
    "kt kn kts knot knots": (KNOT, 0),
    "mph mi/h": (0.44704, 0),
    "cm/s cms-1": (0.01, 0),
}
_HEIGHT = {"m gpm meter meters metre metres masl": SAME, "ft feet": (0.3048, 0), "km": (1000, 0)}
_MASS_RATIO = {"kg/kg kgkg-1 g/g 1": SAME, "g/kg gkg-1 gkg": (0.001, 0)}
_DIRECTION = {"degrees true t angular": SAME, "rad radian radians": (57.29577951308232, 0)}
_UNITS: dict[str, Mapping[str, Conversion]] = {
    **dict.fromkeys(("t", "tv", "td"), _TEMPERATURE),
    **dict.fromkeys(("pressure", "ps", "msl", "altimeter_setting"), _PRESSURE),
    **dict.fromkeys(("u", "v", "wind_speed"), _SPEED),
    **dict.fromkeys(("wind_direction", "wind_to_direction"), _DIRECTION),
    **dict.fromkeys(("q", "mixing_ratio"), _MASS_RATIO),
    "dewpoint_depression": {names: (factor, 0) for names, (factor, _) in _TEMPERATURE.items()},
    "elevation": _HEIGHT,
    "gh": _HEIGHT | {"dam": (10, 0), "m2/s2 m2s-2": (1 / GRAVITY, 0)},
    "rh": {"% percent pct %rh": SAME, "1 fraction 0-1": (100, 0)},
    "lat": {"degrees n north y": SAME},
    "lon": {"degrees e east x": SAME},
}
_SPELLINGS = {
    name: {word.lower(): to_si for words, to_si in units.items() for word in words.split()}
    for name, units in _UNITS.items()
}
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
    plain = re.sub(r"[\s_°º.*^·]|(decimal[ _])?deg(rees?)?", "", re.sub(r"[ _]per[ _]", "/", unit))
    return _SPELLINGS.get(name, {}).get(plain) if plain else SAME


def choices(name: str) -> list[str]:
    """One spelling of each of the column's units, the default first."""
    return ["UTC"] if name in CLOCKS else [words.split()[0] for words in _UNITS.get(name, ())]


def unknown_unit(name: str, unit: str) -> str:
    return f"{name} cannot be in {unit[:20].lower()!r}; use {', '.join(choices(name)) or 'no unit'}"
