"""Sea temperature and ECMWF's two upper soil layers, from what GFS has in their place."""

from __future__ import annotations

from collections.abc import Callable, Mapping, Sequence
from datetime import UTC, datetime
from functools import partial
from pathlib import Path

import numpy as np

from firstguess_obsproc.channels import Channel
from firstguess_obsproc.errors import InputError
from firstguess_obsproc.fields.grib import decode
from firstguess_obsproc.fields.messages import (
    NCEP,
    GribMessage,
    find_messages,
    integers,
    octets,
)
from firstguess_obsproc.fields.parameters import GROUND
from firstguess_obsproc.fields.series import Series
from firstguess_obsproc.grid import Grid
from firstguess_obsproc.regrid import Values

_DEPTH = 106  # the surface "depth below the ground", of code table 4.5
# By discipline, category, number and surface. The soil's temperature changed its code in 2015.
_NAMES = {
    (0, 0, 0, GROUND): "skin",
    (2, 0, 0, GROUND): "land",
    (10, 2, 0, GROUND): "ice",
    (2, 0, 2, _DEPTH): "soil",
    (0, 0, 0, _DEPTH): "soil",
    (2, 0, 192, _DEPTH): "water",
}
_FREEZING = 271.35  # K, of sea water
_ICE_EDGE = 0.15  # From this cover on, the skin's temperature includes that of the ice.
_SATURATED = 0.48  # m3 m-3, of the most porous soil. GFS gives glaciers 1.
_UPPER_SHARE = 3 / 21  # of ECMWF's layer from 7 to 28 cm that lies in GFS's from 0 to 10


def _sea(land: Values, skin: Values, ice: Values) -> Values:
    water = np.where(ice >= _ICE_EDGE, _FREEZING, np.maximum(skin, _FREEZING))
    return np.where(land < 0.5, water, np.nan)


def _soil_temperature(land: Values, skin: Values, *layers: Values) -> Values:
    """At sea, ECMWF's files have the temperature of the surface here."""
    return np.where(land < 0.5, skin, _layer(*layers))


def _soil_water(land: Values, *layers: Values) -> Values:
    return np.where(land < 0.5, 0, np.minimum(_layer(*layers), _SATURATED))


def _layer(upper: Values, lower: Values | None = None) -> Values:
    return upper if lower is None else _UPPER_SHARE * upper + (1 - _UPPER_SHARE) * lower


# A soil layer is named with the depth of its top in cm.
_RECIPES: dict[str, tuple[Callable[..., Values], tuple[str, ...]]] = {
    "sst": (_sea, ("land", "skin", "ice")),
    "stl1": (_soil_temperature, ("land", "skin", "soil0")),
    "stl2": (_soil_temperature, ("land", "skin", "soil0", "soil10")),
    "swvl1": (_soil_water, ("land", "water0")),
    "swvl2": (_soil_water, ("land", "water0", "water10")),
}


def gfs_series(path: Path) -> list[Series]:
    """Those of the five channels whose ingredients this GRIB file holds."""
    by_time: dict[datetime, dict[str, GribMessage]] = {}
    for message in find_messages(path):
        with message.blamed():
            if name := _ingredient(message):
                by_time.setdefault(_valid_time(message), {})[name] = message
    series = []
    for variable, (derive, names) in _RECIPES.items():
        places = {time: [held] for time, held in by_time.items() if held.keys() >= set(names)}
        if places:
            load = partial(_derived, derive, names)
            series.append(Series(path, Channel(variable), places, load, substitute=True))
    return series


def _ingredient(message: GribMessage) -> str | None:
    if message.edition != 2:
        return None
    indicator, origin, product = message.sections(0, 1, 4)
    if octets(origin, 6, 7) != NCEP or octets(product, 8, 9):  # Template 0 is an instant.
        return None
    category, number, surface, scale = (octets(product, octet) for octet in (10, 11, 23, 24))
    name = _NAMES.get((octets(indicator, 7), category, number, surface))
    if name and surface == _DEPTH:
        return f"{name}{round(100 * octets(product, 25, 28) / 10**scale)}"
    return name


def _valid_time(message: GribMessage) -> datetime:
    with message.opened() as handle:
        day, clock = integers(handle, "validityDate validityTime")
    return datetime.strptime(f"{day:08}{clock:04}", "%Y%m%d%H%M").replace(tzinfo=UTC)


def _derived(
    derive: Callable[..., Values], names: Sequence[str], messages: Mapping[str, GribMessage]
) -> tuple[Values, Grid]:
    fields, grids = zip(*(decode(1, messages[name]) for name in names), strict=True)
    if any(grid != grids[0] for grid in grids):
        raise InputError(f"{messages['land'].path}: its surface fields are on different grids")
    return derive(*fields).astype(np.float32), grids[0]
