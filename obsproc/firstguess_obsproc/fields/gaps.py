"""Values for the points that a field leaves missing: below the ground, or over land or sea."""

from __future__ import annotations

from collections.abc import Callable, Sequence

import numpy as np

from firstguess_obsproc.channels import Channel
from firstguess_obsproc.regrid import Values
from firstguess_obsproc.thermo import GRAVITY, LAPSE_RATE, R_DRY, Array, standard_height

_TEMPERATURES, _AMOUNTS = ("sst", "stl1", "stl2"), ("sic", "sd", "swvl1", "swvl2")
MASKED = _TEMPERATURES + _AMOUNTS  # These exist only over the sea, or only over land.

_HIGHEST_GROUND = 400  # hPa
_MOST_MISSING = 0.9  # of a level; about half of 1000 hPa is below the ground or the sea
_MOST_ALOFT = 0.1  # of a level: a regridded file or a mean over time masks some points above ground
_WARMEST_SEA_LEVEL = 298.0  # K, under a plateau
_PLATEAU = (2000, 2500)  # m: that limit comes in between these heights

Load = Callable[[Channel], Values | None]  # a stored field on the same grid, NaN where missing


def filled(channel: Channel, values: Values, levels: Sequence[int], load: Load) -> Values | None:
    """The field without its gaps, or None unless they are all below the ground.

    A gap is below the ground if the levels under it lack that point too, and one above has it.
    The surface pressure, if there is one, must agree on the whole. As in ECMWF's post-processing
    (Trenberth, Berry and Buja 1993), temperature follows a lapse rate down from the ground,
    geopotential follows hydrostatically, and all else keeps its lowest value.
    """
    gaps = ~np.isfinite(values)
    level, variable = channel.level or 0, channel.variable
    if level < _HIGHEST_GROUND or gaps.mean() > _MOST_MISSING:
        return None

    def at_gaps(wanted: Channel) -> Array:
        field = load(wanted)
        return np.full(gaps.sum(), np.nan) if field is None else field[gaps].astype(float)

    if any(np.isfinite(at_gaps(Channel(variable, p))).any() for p in levels if p > level):
        return None
    sp = at_gaps(Channel("sp"))
    if np.count_nonzero(sp > 100 * level + 2000) > _MOST_ALOFT * values.size:
        return None

    # Of each column: the lowest level that has values, and the missing one under it, in Pa.
    names = {"z": "zt", "t": "tz"}.get(variable) or [variable]
    lowest = {name: np.full(sp.size, np.nan) for name in names}
    top, under = np.full(sp.size, np.nan), np.full(sp.size, 100.0 * level)
    for above in sorted((p for p in levels if p < level), reverse=True):
        here = {name: at_gaps(Channel(name, above)) for name in names}
        lowest_here = np.isnan(top) & np.isfinite(here[variable])
        for name in names:
            lowest[name][lowest_here] = here[name][lowest_here]
        top[lowest_here] = 100.0 * above
        under[np.isnan(top)] = 100.0 * above
        if np.isfinite(top).all() or above < _HIGHEST_GROUND:
            break

    below = lowest[variable]
    if variable in ("z", "t"):
        ground = np.where(np.isfinite(sp), np.clip(sp, top, under), (top + under) / 2)
        below = _extrapolated(variable, 100.0 * level, top, ground, lowest["t"], lowest["z"])
    result = values.copy()
    result[gaps] = below
    return result if np.isfinite(below).all() else None


def _extrapolated(
    variable: str, pressure: float, top: Array, ground: Array, t: Array, z: Array
) -> Array:
    """From `t` and `z` at the pressure `top`, by way of the ground."""
    t_ground = t * (ground / top) ** (LAPSE_RATE * R_DRY / GRAVITY)
    height = z / GRAVITY - (t_ground - t) / LAPSE_RATE
    depth = np.log(pressure / ground)
    if variable == "z":
        y = LAPSE_RATE * R_DRY / GRAVITY * depth
        return np.asarray(GRAVITY * height - R_DRY * t_ground * depth * (1 + y / 2 + y**2 / 6))
    standard = standard_height(ground)  # for a file without z
    height = np.maximum(np.where(np.isfinite(height), height, standard), 1)
    sea_level = t_ground + LAPSE_RATE * height
    sea_level -= np.interp(height, _PLATEAU, (0, 1)) * np.maximum(sea_level - _WARMEST_SEA_LEVEL, 0)
    y = np.maximum(sea_level - t_ground, 0) / height * R_DRY / GRAVITY * depth
    return np.asarray(t_ground * (1 + y + y**2 / 2 + y**3 / 6))


def unmasked(channel: Channel, values: Values) -> Values | None:
    """A temperature takes its nearest value, and an amount is zero. None for any other field."""
    from scipy.ndimage import distance_transform_edt

    gaps = ~np.isfinite(values)
    if channel.variable not in MASKED or gaps.all():
        return None
    if channel.variable in _AMOUNTS:
        return np.where(gaps, np.float32(0), values)
    width = values.shape[1]  # Three copies side by side let longitude wrap around.
    rows, columns = distance_transform_edt(
        np.tile(gaps, 3), return_distances=False, return_indices=True
    )[:, :, width:-width]
    return np.asarray(values[rows, columns % width])
