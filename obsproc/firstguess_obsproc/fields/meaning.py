"""Which channels a NetCDF or Zarr variable holds, from its name, attributes and coordinates."""

from __future__ import annotations

import re
from collections.abc import Collection
from contextlib import suppress
from typing import NamedTuple

import xarray as xr

from firstguess_obsproc.channels import CARRIED, CARRIED_UPPER_AIR, SINGLE_LEVEL, Channel
from firstguess_obsproc.errors import InputError
from firstguess_obsproc.fields import coordinates, names
from firstguess_obsproc.fields.coordinates import Levels, Place
from firstguess_obsproc.fields.names import CARRIED_NAMES, SUBSTITUTE_NAMES, VARIABLES
from firstguess_obsproc.fields.series import LAND, OROGRAPHY

# A name with its level, as in u500, T2M, TMP_500mb and UGRD_10maboveground.
_WITH_LEVEL = re.compile(r"([a-z_]+?)_?([0-9]{1,4})_?(mb|hpa|m|maboveground|)")
_KIND_OF_LEVEL = re.compile(r"(_isobaric|prs|_height_above_ground)$")  # of THREDDS and GrADS
_STATED_LEVEL = re.compile(
    r"(?<![0-9.])([0-9]+(?:\.[0-9]+)?)[-_ ]?(hpa|mb|m|metre|meter)s?(?![a-z])"
)
_NOT_THE_VALUE = re.compile(
    r"maxim|minim|\bm(ax|in)\b|gust|neutral|anomal|tendency(?!_of_air_pres)"
)
_HIGHEST_MAST = 200  # m: a greater number in a name is a pressure


class Layers(NamedTuple):
    """A variable's channels, each with where it lies."""

    channels: list[tuple[Channel, Place]]
    substitute: bool = False


def numbered(dataset: xr.Dataset) -> set[Channel]:
    """The channels that the names would be if they were ours, unless they state a height."""
    channels = set()
    for name, array in dataset.data_vars.items():
        with suppress(InputError):
            channel = Channel.parse(str(name))
            if not (channel.variable in CARRIED or (channel.level and _stated_unit(array) == "m")):
                channels.add(channel)
    return channels


def meaning(array: xr.DataArray, neighbours: Collection[Channel]) -> Layers:
    """`neighbours` are the file's `numbered` channels, which tell `u100` at 100 hPa from 100 m."""
    name = _name(array)
    parts = _WITH_LEVEL.fullmatch(name)
    if parts and (variable := VARIABLES.get(parts[1])) and variable not in SINGLE_LEVEL:
        level = int(parts[2])
        unit = {"mb": "hpa", "maboveground": "m"}.get(parts[3], parts[3]) or _stated_unit(array)
        if unit == "hpa" or (not unit and _is_pressure(variable, level, neighbours)):
            return Layers(_on_pressures(variable, [(level, {})]), parts[1] in SUBSTITUTE_NAMES)
        return Layers(_at_heights(variable, [(level, {})]), name not in VARIABLES)

    labels = (name, _text(array, "standard_name"), _text(array, "short_name"))
    variable = next(filter(None, map(VARIABLES.get, labels)), None)
    if variable is None or (name not in VARIABLES and _NOT_THE_VALUE.search(_description(array))):
        return Layers([])
    substitute = name in SUBSTITUTE_NAMES
    if variable in SINGLE_LEVEL:
        return Layers([(Channel(variable), {})], substitute)
    kind = _text(array, "GRIB_typeOfLevel")
    levels = coordinates.pressures(array) if not kind or kind.startswith("isobaric") else []
    if levels and (levels[0][1] or _stated_unit(array) != "m"):
        return Layers(_on_pressures(variable, levels), substitute)
    if kind not in ("", "heightaboveground") or _NOT_THE_VALUE.search(_description(array)):
        return Layers([])
    levels = coordinates.heights(array)
    stated = _STATED_LEVEL.search(_description(array))
    if stated and not (levels and levels[0][1]):
        at_level = _at_heights if stated[2] not in ("hpa", "mb") else _on_pressures
        return Layers(at_level(variable, [(float(stated[1]), {})]), substitute=True)
    return Layers(_at_heights(variable, levels), substitute=True)


def carried_meaning(array: xr.DataArray) -> Layers:
    """The same for the fields that a model carries, which are known by their names alone."""
    name = _name(array)
    if CARRIED_NAMES.get(name) in CARRIED_UPPER_AIR:
        return Layers(_on_pressures(CARRIED_NAMES[name], coordinates.pressures(array)))
    with suppress(InputError):
        channel = Channel.parse(CARRIED_NAMES.get(name, name))
        if channel.variable in CARRIED:
            return Layers([(channel, {})], substitute=name != channel.name)
    return Layers([])


def surface_meaning(array: xr.DataArray) -> Channel | None:
    """OROGRAPHY, LAND or neither."""
    labels = {_name(array), _text(array, "standard_name")}
    if labels & names.LAND_NAMES:
        return LAND
    if labels & names.OROGRAPHY_NAMES:
        return OROGRAPHY
    # ERA5's z and NCEP's hgt are the ground's where they have no level.
    kinds = {_text(array, key) for key in ("GRIB_typeOfLevel", "level_desc")} - {""}
    levelled = coordinates.pressures(array) or _STATED_LEVEL.search(_description(array))
    at_ground = kinds == {"surface"} or not (kinds or levelled)
    return OROGRAPHY if at_ground and VARIABLES.get(_name(array)) == "z" else None


def _name(array: xr.DataArray) -> str:
    """NCAR puts VAR_ before the names that would begin with a digit."""
    return _KIND_OF_LEVEL.sub("", str(array.name).lower().removeprefix("var_").replace("-", "_"))


def _text(array: xr.DataArray, key: str) -> str:
    return str(array.attrs.get(key, ""))[:500].strip().lower()


def _description(array: xr.DataArray) -> str:
    keys = ("long_name", "level_desc", "level", "description", "cell_methods", "GRIB_stepType")
    return " ; ".join(_text(array, key) for key in keys)


def _stated_unit(array: xr.DataArray) -> str:
    """Whether its attributes put it at a pressure ("hpa"), at a height ("m") or nowhere ("")."""
    if kind := _text(array, "GRIB_typeOfLevel"):
        return "hpa" if kind.startswith("isobaric") else "m"
    if stated := _STATED_LEVEL.search(_description(array)):
        return "hpa" if stated[2] in ("hpa", "mb") else "m"
    return ""


def _is_pressure(variable: str, level: int, neighbours: Collection[Channel]) -> bool:
    """Whether the number in a name such as u100 is hPa, going by the file's other names."""
    aloft = [channel for channel in neighbours if channel.level]
    levels = {channel.level or 0 for channel in aloft}
    if level > _HIGHEST_MAST or variable == "z" or Channel("z", level) in aloft:
        return True
    if level == 2:
        return not levels.isdisjoint((1, 3, 5))
    if variable not in ("u", "v") or Channel(f"{variable}{level}m") in neighbours:
        return True
    if Channel("t", level) in aloft:
        return True
    sure = max(levels, default=0) > _HIGHEST_MAST or any(
        channel.variable not in ("u", "v") and channel.level not in (2, 10) for channel in aloft
    )
    if level == 10:
        return sure and len(aloft) == len(neighbours)  # beside t2m or msl it is the surface wind
    return sure or (10 not in levels and bool(levels - {2, 100}))


def _on_pressures(variable: str, levels: Levels) -> list[tuple[Channel, Place]]:
    return [
        (Channel(variable, round(level)), at)
        for level, at in levels
        if 1 <= level <= 1100 and abs(level - round(level)) < 1e-3
    ]


def _at_heights(variable: str, levels: Levels) -> list[tuple[Channel, Place]]:
    """Some centres' screen level is 1.5 m."""
    named = ((f"{variable}{2 if height == 1.5 else height:g}m", at) for height, at in levels)
    return [(Channel(name), at) for name, at in named if name in SINGLE_LEVEL]
