"""The height of the ground and the share of land, from the files that hold a model's fields."""

from __future__ import annotations

import logging
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from firstguess_obsproc.channels import Channel
from firstguess_obsproc.errors import InputError
from firstguess_obsproc.fields.archive import Paths, index
from firstguess_obsproc.fields.series import LAND, OROGRAPHY, Series
from firstguess_obsproc.grid import Grid
from firstguess_obsproc.poles import mend_poles
from firstguess_obsproc.regrid import Values, covers, regrid

log = logging.getLogger(__name__)

_RANGES = {OROGRAPHY: (-600, 9000), LAND: (-0.01, 1.01)}  # with room for rounding and ripples
_HIGHEST_LOWLAND = 1000  # m: a globe with no lower point is a pressure level that lost its label


@dataclass(frozen=True, eq=False)
class SurfaceFields:
    grid: Grid
    orography: Values  # (lat, lon): m above sea level
    land: Values | None  # (lat, lon): fraction


def read_surface(paths: Paths, grid: Grid | None = None) -> SurfaceFields | None:
    """On this grid, or else the orography's own. None if the files have no orography.

    These fields do not change, so any time will do. One that is unusable is passed over with a
    warning, because the files' other fields can still serve.
    """
    series = [one for one in index(paths) if not one.spread]
    orography = _first_usable(series, OROGRAPHY, grid)
    if orography is None:
        return None
    height, grid = orography
    land = _first_usable(series, LAND, grid)
    return SurfaceFields(grid, height, land[0].clip(0, 1) if land else None)


def _first_usable(
    series: Sequence[Series], channel: Channel, grid: Grid | None
) -> tuple[Values, Grid] | None:
    for one in series:
        if one.channel == channel:
            try:
                return _read(one, grid)
            except InputError as error:
                log.warning("its %s is not used: %s", channel, error)
    return None


def _read(series: Series, grid: Grid | None) -> tuple[Values, Grid]:
    values, source = series.load(series.places[min(series.places)][0])
    low, high = _RANGES[series.channel]
    if gaps := np.count_nonzero(~np.isfinite(values)):
        raise InputError(f"{series.path}: it lacks {gaps} of its {values.size} values")
    everywhere_high = source.periodic and values.min() > _HIGHEST_LOWLAND
    if values.min() < low or values.max() > high or everywhere_high:
        raise InputError(f"{series.path}: it runs from {values.min():g} to {values.max():g}")
    if grid and source != grid and not covers(source, grid):
        raise InputError(f"{series.path}: its {source} does not cover the {grid}")
    if grid and source != grid:
        values = regrid(values, source, grid)
        mend_poles(values[None], grid, (series.channel,))
    return values, grid or source
