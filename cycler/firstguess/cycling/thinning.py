"""Thinning a cycle's satellite values, before anything else is spent on them."""

from __future__ import annotations

from dataclasses import replace
from datetime import datetime

import numpy as np

from firstguess.core.sparse import bilinear
from firstguess.core.terrain import load_terrain
from firstguess.cycling.system import System
from firstguess.observing.occultation import ceiling
from firstguess_obsproc import qc, wind_screening
from firstguess_obsproc.corrections import superseded
from firstguess_obsproc.observations import OCCULTED, REJECTED, Observations
from firstguess_obsproc.thermo import standard_pressure
from firstguess_obsproc.thinning import thin
from firstguess_obsproc.usage import Usage, usage_of

_ICE_LATITUDE = 70  # The state has no sea ice, which is mostly beyond this.
_CLEARANCE = 20_000  # Pa


def thinned(
    system: System, window: tuple[datetime, datetime], table: Observations
) -> tuple[Observations, dict[str, int]]:
    """The rows that are kept, and how many values of each kind are not."""
    settings, table = system.settings.qc, screened(table)
    usage = usage_of(table, settings.use, settings.monitor, settings.ignore)
    sound = qc.within(table, window) & (table.mark <= settings.worst_mark) & ~superseded(table)
    sound &= usage != Usage.IGNORE
    apart = usage == Usage.MONITOR
    if system.rejected:
        sound &= ~qc.from_stations(table, system.rejected)
    if system.withheld:
        apart |= qc.from_stations(table, system.withheld)
    keep = thin(table, sound, apart, ceiling(system.channels))
    occulted = np.isin(table.variable[~keep], OCCULTED)
    counts = {"satellite winds": int((~occulted).sum()), "occultations": int(occulted.sum())}
    return table if keep.all() else table[keep], {name: n for name, n in counts.items() if n}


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
