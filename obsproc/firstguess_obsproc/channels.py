"""The names of a state's fields."""

from __future__ import annotations

import re
from collections.abc import Iterable
from dataclasses import dataclass

from firstguess_obsproc.errors import InputError

LEVELS = (50, 100, 150, 200, 250, 300, 400, 500, 600, 700, 850, 925, 1000)  # hPa

# Units of the variables on pressure levels, and of those that stand alone.
UPPER_AIR = {"z": "m2 s-2", "q": "kg kg-1", "u": "m s-1", "v": "m s-1", "t": "K"} | {
    "r": "%",
    "w": "Pa s-1",
    "vo": "s-1",
}
SINGLE_LEVEL = {"u10m": "m s-1", "v10m": "m s-1", "t2m": "K", "msl": "Pa", "sp": "Pa"} | {
    "tcwv": "kg m-2",
    "u100m": "m s-1",
    "v100m": "m s-1",
}
# Models read these and no analysis holds them, so they are carried from forecast to forecast.
# Their names are earth2studio's, and their units ECMWF's.
CARRIED_UPPER_AIR = dict.fromkeys(("clwc", "ciwc"), "kg kg-1")
CARRIED_SINGLE_LEVEL = {
    **dict.fromkeys(("d2m", "skt", "sst", "stl1", "stl2"), "K"),
    **dict.fromkeys(("sic", "tcc", "lcc", "mcc", "hcc"), "1"),
    **dict.fromkeys(("swvl1", "swvl2"), "m3 m-3"),
    **dict.fromkeys(("sd", "tp06"), "m"),  # of water
    "tcw": "kg m-2",
}
CARRIED = CARRIED_UPPER_AIR | CARRIED_SINGLE_LEVEL


@dataclass(frozen=True)
class Channel:
    """A variable on a pressure level in hPa (`z500`), or with no level (`msl`)."""

    variable: str
    level: int | None = None

    @classmethod
    def parse(cls, name: str) -> Channel:
        text = name.strip().lower()
        if text in SINGLE_LEVEL or text in CARRIED_SINGLE_LEVEL:
            return cls(text)
        match = re.fullmatch(r"([a-z]+)([0-9]{1,4})", text)
        if match and match[1] in UPPER_AIR | CARRIED_UPPER_AIR and 1 <= int(match[2]) <= 1100:
            return cls(match[1], int(match[2]))
        raise InputError(
            f"unknown channel {name!r}: use {', '.join(SINGLE_LEVEL)}, "
            f"or one of {', '.join(UPPER_AIR)} with a level in hPa, as in z500"
        )

    @property
    def name(self) -> str:
        return f"{self.variable}{self.level or ''}"

    @property
    def units(self) -> str:
        """Empty for the variables of toy models."""
        analysed = UPPER_AIR if self.level else SINGLE_LEVEL
        return analysed.get(self.variable) or CARRIED.get(self.variable, "")

    def __repr__(self) -> str:
        return self.name


Channels = tuple[Channel, ...]


def parse_channels(names: Iterable[str]) -> Channels:
    return tuple(Channel.parse(name) for name in names)


def levels_of(channels: Channels) -> list[int]:
    """In hPa, from the top down."""
    return sorted({channel.level for channel in channels if channel.level})


# FengWu's 69, in its order.
DEFAULT_CHANNELS: Channels = (
    *parse_channels(["u10m", "v10m", "t2m", "msl"]),
    *(Channel(variable, level) for variable in "zquvt" for level in LEVELS),
)
