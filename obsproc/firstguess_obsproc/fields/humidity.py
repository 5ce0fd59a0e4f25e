"""Between relative and specific humidity, under each centre's convention for saturation."""

from __future__ import annotations

import re
from collections.abc import Hashable, Mapping
from enum import Enum

import numpy as np

from firstguess_obsproc import thermo
from firstguess_obsproc.channels import Channel
from firstguess_obsproc.fields.messages import ECMWF, NCEP
from firstguess_obsproc.thermo import Array

_TRIPLE_POINT = 273.16  # K


class Saturation(Enum):
    """What 100 % means below 0 C."""

    WATER = "water"
    ECMWF = "water and ice, as ECMWF defines it"
    GFS = "water and ice, as GFS defines it"


# How far below 0 C all is ice, in K, and the power with which the share of water grows from there.
_BLENDS = {Saturation.ECMWF: (23, 2), Saturation.GFS: (20, 1)}

# NCEP's generating processes that saturate over water: its regional models, such as HRRR, NAM, RAP
# and NARR, and 255, which is unstated and marks our own export for WPS.
_NCEP_OVER_WATER = (83, 84, 86, 89, 105, 109, 110, 111, 112, 113, 116, 118, 134, 140, 255)
_CENTRES = {"ecmf": ECMWF, "98": ECMWF, "kwbc": NCEP, "7": NCEP}

_MAKERS = {
    Saturation.ECMWF: re.compile(
        r"ecmwf|european cent(re|er) for medium|grib_to_netcdf|copernicus climate"
        r"|(?<![a-z])(era[-_ ]?(5|40|20c|interim)|ifs(?![a-z]))"
    ),
    Saturation.GFS: re.compile(
        r"(?<![a-z])(gfs|gdas|gefs|cfsr|cfsv2|fnl)(?![a-z])|global forecast system"
        r"|national cent(re|er)s for environmental prediction"
    ),
}
# The attributes that may name the maker, the most telling first.
_RANKS = tuple(
    map(re.compile, ("institution|cent(re|er)", "source|title|dataset|model", "history|format", ""))
)
# These speak of other people's data: "driven by ERA5", `driving_model_id`, `references`.
_OF_OTHERS = re.compile(r"driv(en|ing)|forc(ed|ing)|nudg|boundar|compar|downscal|referen|wrf")


def ingredients(channel: Channel) -> tuple[Channel, ...]:
    """The other humidity and the temperature that this one follows from; else nothing."""
    other = {"q": "r", "r": "q"}.get(channel.variable)
    return (Channel(other, channel.level), Channel("t", channel.level)) if other else ()


def convert(channel: Channel, other: Array, t: Array, saturation: Saturation) -> Array:
    """A `q` or `r` channel from its ingredients."""
    assert channel.level is not None
    pressure = 100.0 * channel.level
    other = np.maximum(other, 0)
    with np.errstate(all="ignore"):  # callers refuse what is not finite
        saturated = saturation_pressure(t, saturation)
        if channel.variable == "q":
            return thermo.specific_humidity(other / 100 * saturated, pressure)
        vapour = other * pressure / (thermo.EPSILON + (1 - thermo.EPSILON) * other)
        return np.asarray(100 * vapour / saturated)


def saturation_pressure(t: Array, saturation: Saturation) -> Array:
    water = thermo.saturation_pressure(t)
    if saturation is Saturation.WATER:
        return water
    span, power = _BLENDS[saturation]
    ice = 611.21 * np.exp(22.587 * (t - _TRIPLE_POINT) / (t + 0.7))
    liquid = np.clip((t - (_TRIPLE_POINT - span)) / span, 0, 1) ** power
    return np.asarray(liquid * water + (1 - liquid) * ice)


def saturation_of_grib(centre: int, process: int | None) -> Saturation:
    if centre == NCEP and process not in _NCEP_OVER_WATER:
        return Saturation.GFS
    return Saturation.ECMWF if centre == ECMWF else Saturation.WATER


def saturation_of_attributes(attributes: Mapping[Hashable, object]) -> Saturation:
    """From the attributes of a NetCDF or Zarr variable and of its file."""
    texts = {str(key).lower(): str(value)[:10_000].lower() for key, value in attributes.items()}
    if "grib_centre" in texts:
        process = texts.get("grib_generatingprocessidentifier", "")
        centre = _CENTRES.get(texts["grib_centre"], 0)
        return saturation_of_grib(centre, int(process) if process.isdecimal() else None)
    lines = {key: f"{key} {text}" for key, text in texts.items()}
    for rank in _RANKS:
        telling = [line for key, line in lines.items() if rank.search(key)]
        text = " ".join(line for line in telling if not _OF_OTHERS.search(line))
        named = [saturation for saturation, name in _MAKERS.items() if name.search(text)]
        if len(named) == 1:
            return named[0]
    return Saturation.WATER
