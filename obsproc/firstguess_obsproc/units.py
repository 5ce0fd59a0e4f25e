"""The spellings of units, for tables and fields alike.

pint and UDUNITS are of no use here: to them C is a coulomb, mb a millibarn and kt a kilotonne.
"""

from __future__ import annotations

import re
from collections.abc import Mapping

from firstguess_obsproc.thermo import GRAVITY, KNOT, ZERO_CELSIUS

Conversion = tuple[float, float]  # to our unit: a factor, then an offset
SAME = (1.0, 0.0)

_TEMPERATURE = {
    "K kelvin": SAME,
    "C celsius centigrade cel": (1, ZERO_CELSIUS),
    "F fahrenheit": (5 / 9, ZERO_CELSIUS - 32 * 5 / 9),
}
_HEIGHT = {"m gpm meter metre masl": SAME, "ft feet": (0.3048, 0), "km": (1000, 0)}
_GEOPOTENTIAL = _HEIGHT | {"dam": (10, 0), "m2/s2 J/kg": (1 / GRAVITY, 0)}
# For each unit of ours, the spellings of each unit that converts to it. Ours is the first.
UNITS: dict[str, Mapping[str, Conversion]] = {
    "K": _TEMPERATURE,
    "K of difference": {names: (factor, 0) for names, (factor, _) in _TEMPERATURE.items()},
    "Pa": {
        "Pa pascal": SAME,
        "hPa mb mbar millibar hectopascal": (100, 0),
        "kPa": (1000, 0),
        "inHg": (3386.389, 0),
        "mmHg": (133.3224, 0),
    },
    "m s-1": {
        "m/s ms mps m/sec meter/second metre/second": SAME,
        "km/h kmh kph kmph km/hr": (1 / 3.6, 0),
        "kt kn kts knot": (KNOT, 0),
        "mph mi/h": (0.44704, 0),
        "cm/s": (0.01, 0),
    },
    "m of height": _HEIGHT,
    "gpm": _GEOPOTENTIAL,
    "m2 s-2": {names: (factor * GRAVITY, 0) for names, (factor, _) in _GEOPOTENTIAL.items()},
    "kg kg-1": {"kg/kg g/g 1": SAME, "g/kg gkg": (0.001, 0)},
    "%": {"% percent pct %rh": SAME, "1 fraction 0-1": (100, 0)},
    "degrees": {"degrees true t angular": SAME, "rad radian": (57.29577951308232, 0)},
    "degrees north": {"degrees n north y": SAME},
    "degrees east": {"degrees e east x": SAME},
    "Pa s-1": {"Pa/s pascal/s": SAME, "hPa/s": (100, 0)},
    "s-1": {"s-1 1/s": SAME},
    "kg m-2": {"kg/m2 mm": SAME},
    "m": {"m mofwaterequivalent": SAME, "mm kg/m2": (0.001, 0)},
    "m3 m-3": {"m3/m3 1 fraction": SAME},
    "1": {"1 (0-1) 0-1 fraction proportion - none": SAME, "% percent": (0.01, 0)},
}


def plain(unit: str) -> str:
    """As units are compared: "Degrees Celsius" is celsius, and "m/s" and "m s**-1" are ms-1."""
    text = unit.lower().replace("²", "2").replace("_", " ").replace(" per ", "/")
    text = re.sub(r"(meter|metre|pascal|millibar|knot|radian)s\b", r"\1", text)
    text = re.sub(r"[\s°º.*^·+]|(decimal )?deg(rees?)?", "", text)
    return re.sub(r"/([a-z]+)([0-9]?)", lambda match: f"{match[1]}-{match[2] or 1}", text)


_SPELLINGS = {
    ours: {plain(word): to_ours for words, to_ours in units.items() for word in words.split()}
    for ours, units in UNITS.items()
}


def conversion(unit: object, ours: str) -> Conversion | None:
    """None if the unit is not of that kind."""
    return _SPELLINGS.get(ours, {}).get(plain(str(unit) or "none"))
