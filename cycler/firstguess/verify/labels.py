"""What the report calls things, and the units that it shows them in."""

from __future__ import annotations

from collections.abc import Iterable, Iterator
from dataclasses import dataclass
from datetime import datetime

import numpy as np
from numpy.typing import NDArray

from firstguess.observing.names import PLATFORMS as PLATFORMS
from firstguess.observing.names import platform_of as platform_of
from firstguess_obsproc import types
from firstguess_obsproc.channels import Channel, Channels, parse_channels
from firstguess_obsproc.observations import Variable
from firstguess_obsproc.qc import Fate
from firstguess_obsproc.thermo import GRAVITY


@dataclass(frozen=True)
class Label:
    name: str
    unit: str
    scale: float = 1.0  # shown units in one SI unit


def _quantities() -> Iterator[tuple[tuple[int, bool], Label]]:
    for kind in types.installed():
        for v in kind.variables:
            name = v.label or v.name.replace("_", " ")
            yield (v.code, v.place == "surface"), Label(name, *v.shown or (v.unit, 1))
        for v in (v for v in kind.variables if v.surface_label):
            yield (v.code, True), Label(v.surface_label, *v.shown or (v.unit, 1))


# A quantity is an observed variable, at the surface or aloft. Its number is its place here.
_QUANTITIES = dict(_quantities())
QUANTITIES = tuple(_QUANTITIES.values())
_VARIABLES = [types.variables()[code] for code, _ in _QUANTITIES]
AT_SURFACE = tuple(surface for _, surface in _QUANTITIES)
ALOFT = tuple(v.place == "level" and not AT_SURFACE[n] for n, v in enumerate(_VARIABLES))
# The quantities that fall off with height, each with its typical value as a function of that.
TYPICAL = {n: variable.typical for n, variable in enumerate(_VARIABLES) if variable.typical}

FATES = {
    Fate.USED: "assimilated",
    Fate.WITHHELD: "kept out, to score the analysis",
    Fate.WINDOW: "made outside the cycle's window",
    Fate.MARK: "marked as bad by its producer",
    Fate.RANGE: "an impossible value or position",
    Fate.LISTED: "on the reject list",
    Fate.DUPLICATE: "a repeat of another",
    Fate.UNMODELLED: "the state has no field to compare it with",
    Fate.BACKGROUND: "too far from the background",
    Fate.BUDDY: "too far from its neighbours",
    Fate.POSITION: "its platform cannot have been there",
    Fate.GROUP: "of a network whose departures cannot be weather",
    Fate.REPEATED: "an old value under a new time",
    Fate.CLOUD: "cloud or rain is in its view",
    Fate.MONITORED: "of a type that is only compared with the background",
    Fate.IGNORED: "of a type that is ignored",
}

# The quantity that observes each variable of a state, and labels for those that none does.
_OBSERVED_AS = {
    "z": (Variable.GH, False),
    "t": (Variable.T, False),
    "u": (Variable.U, False),
    "v": (Variable.V, False),
    "q": (Variable.Q, False),
    "msl": (Variable.MSL, True),
    "sp": (Variable.PS, True),
    "t2m": (Variable.T, True),
    "u10m": (Variable.U, True),
    "v10m": (Variable.V, True),
}
_UNOBSERVED = {
    "r": Label("relative humidity", "%"),
    "w": Label("vertical velocity", "Pa/s"),
    "vo": Label("vorticity", "10⁻⁵/s", 1e5),
    "tcwv": Label("column water vapour", "kg/m²"),
    "u100m": Label("100 m u wind", "m/s"),
    "v100m": Label("100 m v wind", "m/s"),
}
_PREFERRED = "z500 msl t850 t2m u250 v250 u850 v850 u10m v10m q700 t250"


def quantity_of(variable: NDArray[np.integer], surface: NDArray[np.bool_]) -> NDArray[np.uint8]:
    keys = list(_QUANTITIES)
    # Heights are always aloft, and pressures at the surface, whatever a file says.
    table = np.zeros((types.CODES, 2), np.uint8)
    for code in types.variables():
        table[code] = [
            keys.index((code, s) if (code, s) in keys else (code, not s)) for s in (False, True)
        ]
    return table.take(2 * variable + surface)


def quantity_observing(channel: Channel) -> int | None:
    key = _OBSERVED_AS.get(channel.variable)
    return None if key is None else list(_QUANTITIES).index(key)


def field_label(channel: Channel) -> Label:
    quantity = quantity_observing(channel)
    label = _UNOBSERVED[channel.variable] if quantity is None else QUANTITIES[quantity]
    name = f"{channel.level} hPa {label.name}" if channel.level else label.name
    return Label(name, label.unit, 1 / GRAVITY if channel.variable == "z" else label.scale)


def shown_fields(channels: Iterable[Channel]) -> Channels:
    """A dozen at most: those that forecasters look at first, then any others."""
    preferred, held = parse_channels(_PREFERRED.split()), list(channels)
    first = [channel for channel in preferred if channel in held]
    return tuple(dict.fromkeys(first + held))[: len(preferred)]


def stamp(time: datetime) -> str:
    return f"{time:%Y-%m-%d %H}Z"


def span(first: datetime, last: datetime) -> str:
    return stamp(first) if first == last else f"{stamp(first)} to {stamp(last)}"


def counted(count: int, noun: str) -> str:
    return f"{count:,} {noun}{'' if count == 1 else 's'}"
