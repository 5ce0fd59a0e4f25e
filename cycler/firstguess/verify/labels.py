"""What the report calls things, and the units that it shows them in."""

from __future__ import annotations

from collections.abc import Iterable
from dataclasses import dataclass
from datetime import datetime
from itertools import product

import numpy as np
from numpy.typing import NDArray

from firstguess.observing.names import PLATFORMS as PLATFORMS
from firstguess.observing.names import platform_of as platform_of
from firstguess_obsproc.channels import Channel, Channels, parse_channels
from firstguess_obsproc.observations import OCCULTED, Variable
from firstguess_obsproc.qc import Fate
from firstguess_obsproc.thermo import GRAVITY


@dataclass(frozen=True)
class Label:
    name: str
    unit: str
    scale: float = 1.0  # shown units in one SI unit


# A quantity is an observed variable, at the surface or aloft. Its number is its place here.
_QUANTITIES = {
    (Variable.GH, False): Label("height", "m"),
    (Variable.T, False): Label("temperature", "K"),
    (Variable.TV, False): Label("virtual temperature", "K"),
    (Variable.U, False): Label("u wind", "m/s"),
    (Variable.V, False): Label("v wind", "m/s"),
    (Variable.Q, False): Label("specific humidity", "g/kg", 1000),
    (Variable.MSL, True): Label("sea-level pressure", "hPa", 0.01),
    (Variable.PS, True): Label("station pressure", "hPa", 0.01),
    (Variable.T, True): Label("2 m temperature", "K"),
    (Variable.TV, True): Label("2 m virtual temperature", "K"),
    (Variable.U, True): Label("10 m u wind", "m/s"),
    (Variable.V, True): Label("10 m v wind", "m/s"),
    (Variable.Q, True): Label("2 m specific humidity", "g/kg", 1000),
    (Variable.BENDING_ANGLE, False): Label("bending angle", "mrad", 1000),
    (Variable.REFRACTIVITY, False): Label("refractivity", "N-units"),
}
QUANTITIES = tuple(_QUANTITIES.values())
ALOFT = tuple(not surface for _, surface in _QUANTITIES)
OCCULTED_QUANTITIES = tuple(
    n for n, (variable, _) in enumerate(_QUANTITIES) if variable in OCCULTED
)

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
    pairs = product(Variable, (False, True))
    table = [keys.index((v, s) if (v, s) in keys else (v, not s)) for v, s in pairs]
    return np.array(table, np.uint8).take(2 * variable + surface)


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
