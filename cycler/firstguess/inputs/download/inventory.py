"""Which bytes of an NCEP GRIB file hold some channels, from the .idx file beside it."""

from __future__ import annotations

import re
from datetime import datetime
from itertools import pairwise

from firstguess.inputs.download.host import Absent, ByteRange, Unavailable
from firstguess.store.layout import name_of
from firstguess_obsproc.channels import Channel, Channels
from firstguess_obsproc.errors import InputError
from firstguess_obsproc.fields import humidity

_UPPER_AIR = {"z": "HGT", "t": "TMP", "u": "UGRD", "v": "VGRD", "q": "SPFH", "r": "RH", "w": "VVEL"}
_SINGLE_LEVEL = {
    "u10m": "UGRD:10 m above ground",
    "v10m": "VGRD:10 m above ground",
    "u100m": "UGRD:100 m above ground",
    "v100m": "VGRD:100 m above ground",
    "t2m": "TMP:2 m above ground",
    "msl": "PRMSL:mean sea level",
    "sp": "PRES:surface",
    "tcwv": "PWAT:entire atmosphere (considered as a single layer)",
}
_SKIN, _ICE = "TMP:surface", "ICEC:surface"
_SOIL = ("0-0.1 m below ground", "0.1-0.4 m below ground")
# What each carried channel is made from, beside the land mask.
CARRIED = {
    "skt": (_SKIN,),
    "sst": (_SKIN, _ICE),
    "sic": (_ICE,),
    "sd": ("WEASD:surface",),
    "stl1": (_SKIN, f"TSOIL:{_SOIL[0]}"),
    "stl2": (_SKIN, *(f"TSOIL:{layer}" for layer in _SOIL)),
    "swvl1": (f"SOILW:{_SOIL[0]}",),
    "swvl2": tuple(f"SOILW:{layer}" for layer in _SOIL),
    "tcc": ("TCDC:entire atmosphere",),
    "lcc": ("LCDC:low cloud layer",),
    "mcc": ("MCDC:middle cloud layer",),
    "hcc": ("HCDC:high cloud layer",),
    "tp06": ("APCP:surface",),
}
SURFACE = ("HGT:surface", "LAND:surface")  # the orography and the land mask
# Number (12.2 is the second field of a message), first byte, run, variable and level, lead.
_LINE = re.compile(r"[0-9.]+:([0-9]{1,12}):d=([0-9]{10}):([^:]*:[^:]*):([^:]*)(:.*)?")
_INSTANT = re.compile(r"anl|[0-9]+ hour fcst")  # not a mean or an extreme over a period
_RAIN = ("APCP:surface", "0-6 hour acc fcst")


def label(channel: Channel) -> str:
    """What an inventory calls this channel."""
    names = _UPPER_AIR if channel.level else _SINGLE_LEVEL
    if channel.variable not in names:
        raise InputError(f"GDAS files have no {channel}: give --first-guess, or leave it out")
    return names[channel.variable] + (f":{channel.level} mb" if channel.level else "")


def spans(inventory: str, run: datetime, channels: Channels) -> list[ByteRange]:
    """As few spans as hold these channels, or the fields that a missing humidity follows from.

    The fields of `SURFACE` and the carried channels are among them if the inventory lists them.
    """
    offsets: set[int] = set()
    starts: dict[str, int] = {}
    for text in filter(None, map(str.strip, inventory.splitlines())):
        if not (line := _LINE.fullmatch(text)):
            raise Unavailable("its .idx is not an inventory")
        if line[2] != name_of(run):
            raise Unavailable(f"its .idx describes {line[2]}")
        offsets.add(int(line[1]))
        if _INSTANT.fullmatch(line[4]) or (line[3], line[4]) == _RAIN:
            starts.setdefault(line[3], int(line[1]))

    wanted = {starts[name] for name in SURFACE if name in starts}
    missing = []
    for channel in channels:
        if names := CARRIED.get(channel.variable):
            wanted |= {starts[name] for name in names if name in starts}
            continue
        parts = (channel,) if label(channel) in starts else humidity.ingredients(channel)
        if parts and all(label(part) in starts for part in parts):
            wanted |= {starts[label(part)] for part in parts}
        else:
            missing.append(channel.name)
    if missing:
        raise Absent(f"it lacks {', '.join(missing)}")

    ends = dict(pairwise(sorted(offsets)))
    merged: list[ByteRange] = []
    for start in sorted(wanted):
        first = merged.pop()[0] if merged and merged[-1][1] == start else start
        merged.append((first, ends.get(start)))
    return merged
