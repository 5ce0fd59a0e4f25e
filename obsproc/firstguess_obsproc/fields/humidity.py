"""Between relative and specific humidity, under either convention for saturation."""

from __future__ import annotations

import numpy as np

from firstguess_obsproc import thermo
from firstguess_obsproc.channels import Channel
from firstguess_obsproc.thermo import Array

_TRIPLE_POINT = 273.16  # K
_ALL_ICE = 250.16  # K


def ingredients(channel: Channel) -> tuple[Channel, ...]:
    """The other humidity and the temperature that this one follows from; else nothing."""
    other = {"q": "r", "r": "q"}.get(channel.variable)
    return (Channel(other, channel.level), Channel("t", channel.level)) if other else ()


def convert(channel: Channel, other: Array, t: Array, *, mixed_phase: bool) -> Array:
    """A `q` or `r` channel from its ingredients."""
    assert channel.level is not None
    pressure = 100.0 * channel.level
    other = np.maximum(other, 0)
    with np.errstate(all="ignore"):  # callers refuse what is not finite
        saturation = _mixed_saturation(t) if mixed_phase else thermo.saturation_pressure(t)
        if channel.variable == "q":
            return thermo.specific_humidity(other / 100 * saturation, pressure)
        vapour = other * pressure / (thermo.EPSILON + (1 - thermo.EPSILON) * other)
        return np.asarray(100 * vapour / saturation)


def _mixed_saturation(t: Array) -> Array:
    """ECMWF's: over water above 0 C, over ice below -23 C, and a quadratic blend between."""
    ice = 611.21 * np.exp(22.587 * (t - _TRIPLE_POINT) / (t + 0.7))
    liquid = np.clip((t - _ALL_ICE) / (_TRIPLE_POINT - _ALL_ICE), 0, 1) ** 2
    return np.asarray(liquid * thermo.saturation_pressure(t) + (1 - liquid) * ice)
