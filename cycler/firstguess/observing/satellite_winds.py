"""The screening of satellite winds that needs the terrain."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from firstguess.core.sparse import bilinear
from firstguess.core.terrain import load_terrain
from firstguess_obsproc import wind_screening
from firstguess_obsproc.observations import REJECTED, Observations
from firstguess_obsproc.thermo import standard_pressure

_ICE_LATITUDE = 70  # The state has no sea ice, which is mostly beyond this.
_CLEARANCE = 20_000  # Pa


def screened(table: Observations) -> Observations:
    """With a bad mark on satellite winds at unreliable heights, whichever file they came in."""
    open_to_doubt = (table.mark > 0) & (table.mark <= 3)  # 0 is a forecaster's "keep".
    rows = np.flatnonzero(wind_screening.are_winds(table.report_type) & open_to_doubt)
    unfit = wind_screening.above_tropopause(table.lat[rows], table.pressure[rows])
    unfit |= wind_screening.ill_placed(table.report_type[rows], table.pressure[rows])
    if (polar := np.isin(table.report_type[rows], wind_screening.POLAR)).any():
        winds, terrain = table[rows[polar]], load_terrain()
        weights = bilinear(terrain.grid, winds.lat, winds.lon)
        solid = (weights @ terrain.land.ravel() > 0.5) | (np.abs(winds.lat) > _ICE_LATITUDE)
        ground = standard_pressure((weights @ terrain.height.ravel()).clip(min=0))
        unfit[polar] |= solid & (winds.pressure > ground - _CLEARANCE)
    if not unfit.any():
        return table
    mark = table.mark.copy()
    mark[rows[unfit]] = REJECTED
    return replace(table, mark=mark)
