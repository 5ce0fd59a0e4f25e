"""Between relative and specific humidity, under each centre's convention for saturation."""

from __future__ import annotations

from enum import Enum

import numpy as np

from firstguess_obsproc import thermo
from firstguess_obsproc.channels import Channel
from firstguess_obsproc.thermo import Array

_TRIPLE_POINT = 273.16  # K


class Saturation(Enum):
    """What 100 % means below 0 C."""

    WATER = "water"
    ECMWF = "water and ice, as ECMWF defines it"
    GFS = "water and ice, as GFS defines it"


# How far below 0 C all is ice, in K, and the power with which the share of water grows from there.
_BLENDS = {Saturation.ECMWF: (23, 2), Saturation.GFS: (20, 1)}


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
