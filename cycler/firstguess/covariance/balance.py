"""How each source of error shows in each channel."""

from __future__ import annotations

import math
from dataclasses import dataclass
from enum import IntEnum

from firstguess.covariance.statistics import Statistics, Terms
from firstguess_obsproc.channels import Channel
from firstguess_obsproc.thermo import GRAVITY, R_DRY

_DENSITY = 1.22  # kg m-3, at sea level
_HALF_LAYER = 0.05  # in ln p, for vertical derivatives
# Share of the 1000 hPa wind that friction leaves near the ground.
_WINDS = {"u": 1.0, "v": 1.0, "u100m": 0.85, "v100m": 0.85, "u10m": 0.65, "v10m": 0.65}


class Form(IntEnum):
    """What is done to a source in the horizontal."""

    VALUE = 0
    GEOSTROPHIC = 1  # times the Coriolis parameter
    EASTWARD = 2  # its gradient
    NORTHWARD = 3


@dataclass(frozen=True)
class Effect:
    """A channel's error is `form` of the sum of weight x source at each ln(p / hPa)."""

    form: Form
    weights: dict[float, float]


@dataclass(frozen=True)
class Source:
    terms: Terms
    effects: dict[int, Effect]  # by the channel's index
    potential: bool = False  # the terms give the deviation of its gradient
    tropics: float = 1.0


def sources(statistics: Statistics, channels: tuple[Channel, ...]) -> list[Source]:
    rotational, divergent, height = {}, {}, {}
    residual: dict[str, dict[int, Effect]] = {}
    for index, channel in enumerate(channels):
        variable, level = channel.variable, math.log(channel.level or 1000)
        if share := _WINDS.get(variable):
            # u = -∂ψ/∂y + ∂χ/∂x and v = ∂ψ/∂x + ∂χ/∂y
            if variable.startswith("u"):
                rotational[index] = Effect(Form.NORTHWARD, {level: -share})
                divergent[index] = Effect(Form.EASTWARD, {level: share})
            else:
                rotational[index] = Effect(Form.EASTWARD, {level: share})
                divergent[index] = Effect(Form.NORTHWARD, {level: share})
        if weights := _from_geopotential(variable, level):
            rotational[index] = Effect(Form.GEOSTROPHIC, weights)  # Φ = f ψ
            height[index] = Effect(Form.VALUE, {at: GRAVITY * w for at, w in weights.items()})
        if variable in statistics.residual:
            residual.setdefault(variable, {})[index] = Effect(Form.VALUE, {level: 1.0})
    found = [
        Source(statistics.rotational, rotational, potential=True, tropics=statistics.tropics),
        Source(statistics.divergent, divergent, potential=True),
        Source(statistics.height, height),
        *(Source(statistics.residual[name], effects) for name, effects in residual.items()),
    ]
    return [source for source in found if source.terms and source.effects]


def _from_geopotential(variable: str, level: float) -> dict[float, float]:
    if variable == "z":
        return {level: 1.0}
    if variable in ("msl", "sp"):
        return {level: _DENSITY}
    if variable in ("t", "t2m"):
        slope = 1 / (2 * _HALF_LAYER * R_DRY)  # T = -∂Φ/∂ln p / R
        return {level - _HALF_LAYER: slope, level + _HALF_LAYER: -slope}
    return {}
