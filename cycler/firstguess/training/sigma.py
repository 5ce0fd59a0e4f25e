"""From a simulation's terrain-following levels to the fields of an analysis."""

from __future__ import annotations

from dataclasses import dataclass
from datetime import UTC, datetime

import numpy as np
from numpy.typing import NDArray

from firstguess.forecast.daily import tide
from firstguess_obsproc.channels import LEVELS
from firstguess_obsproc.grid import Grid
from firstguess_obsproc.thermo import GRAVITY, LAPSE_RATE, R_DRY, VIRTUAL, Array

KAPPA = R_DRY * LAPSE_RATE / GRAVITY  # T ∝ p^κ at the standard lapse rate
SEA_WIND, LAND_WIND = 0.85, 0.5  # the 10 m wind over that of the lowest level, some 400 m up


@dataclass(frozen=True)
class SigmaState:
    sigma: Array  # (level,): pressure over surface pressure, top first
    u: Array  # (time, level, lat, lon), as are v, t and q
    v: Array
    t: Array
    q: Array
    surface_pressure: Array  # (time, lat, lon)
    ground_temperature: Array  # (time, lat, lon)
    ground_geopotential: Array  # (lat, lon)
    land: Array  # (lat, lon): fraction


def to_pressure_levels(state: SigmaState) -> dict[str, Array]:
    """Fields (time, [level,] lat, lon) by variable: linear in log pressure, and hydrostatic.

    Below the ground, wind and humidity keep their surface values and temperature follows the
    standard lapse rate, which also gives sea-level pressure. Above the top level all are constant.
    """
    drag = SEA_WIND + (LAND_WIND - SEA_WIND) * state.land
    at_surface = {"u": drag, "v": drag, "q": 1.0, "t": state.sigma[-1] ** -KAPPA}
    columns = {
        name: np.concatenate([getattr(state, name), getattr(state, name)[:, -1:] * factor], 1)
        for name, factor in at_surface.items()
    }
    nodes = np.log(np.r_[state.sigma, 1.0])
    target = np.log(100.0 * np.array(LEVELS)[:, None, None] / state.surface_pressure[:, None])
    below = np.searchsorted(nodes, target).clip(1, len(nodes) - 1)
    rise = nodes[below] - target.clip(max=0)  # in log pressure, from the node below
    weight = (rise / np.diff(nodes)[below - 1]).clip(max=1)

    def interpolate(column: Array) -> Array:
        lower, upper = (np.take_along_axis(column, index, 1) for index in (below, below - 1))
        return np.asarray(lower + weight * (upper - lower))

    fields = {name: interpolate(column) for name, column in columns.items()}
    warming = np.exp(KAPPA * target.clip(min=0))  # one above the ground
    fields["t"] = fields["t"] * warming

    rt = R_DRY * columns["t"] * (1 + VIRTUAL * columns["q"])
    layers = (rt[:, 1:] + rt[:, :-1]) / 2 * np.diff(nodes)[:, None, None]
    height = layers.sum(1, keepdims=True) - layers.cumsum(1)  # of each layer's lower node
    fields["z"] = (
        state.ground_geopotential
        + np.take_along_axis(height, below - 1, 1)
        + rise * (np.take_along_axis(rt, below, 1) + interpolate(rt)) / 2
        - rt[:, -1:] * (warming - 1) / KAPPA
    )
    reduction = (1 + KAPPA * state.ground_geopotential / rt[:, -1]) ** (1 / KAPPA)
    return fields | {
        "u10m": columns["u"][:, -1],
        "v10m": columns["v"][:, -1],
        "t2m": (columns["t"][:, -1] + state.ground_temperature) / 2,
        "msl": state.surface_pressure * reduction,
    }


def add_tides(fields: dict[str, Array], times: NDArray[np.datetime64], grid: Grid) -> None:
    """Add the migrating solar tides, which SPEEDY's daily mean sunshine cannot raise.

    In the tropics they are most of the 6 h change in pressure. The relative change in pressure is
    taken as constant with height.
    """
    seconds = times.astype("datetime64[s]").astype(int)
    pressure = np.stack([tide(datetime.fromtimestamp(second, UTC), grid) for second in seconds])
    relative = pressure / fields["msl"]
    fields["z"] = fields["z"] + R_DRY * fields["t"][:, -1:] * relative[:, None]
    fields["msl"] = fields["msl"] + pressure
