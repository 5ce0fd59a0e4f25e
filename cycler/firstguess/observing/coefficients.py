"""Which of a state's fields each weather report is computed from, and by which formula."""

from __future__ import annotations

from dataclasses import dataclass
from enum import IntEnum

import numpy as np
from numpy.typing import NDArray

from firstguess.core.terrain import Terrain
from firstguess.observing.placement import Bracket, bracket, nearest_level
from firstguess_obsproc.channels import Channels
from firstguess_obsproc.grid import Floats
from firstguess_obsproc.observations import Observations, Variable
from firstguess_obsproc.qc import Mask
from firstguess_obsproc.thermo import GRAVITY, LAPSE_RATE, R_DRY, standard_pressure

_ALOFT = {Variable.T: "t", Variable.TV: "t", Variable.U: "u", Variable.V: "v"}
_AT_SURFACE = {Variable.T: "t2m", Variable.U: "u10m", Variable.V: "v10m", Variable.MSL: "msl"}
_HYDROSTATIC_REACH = 0.12  # in ln p: how far the hydrostatic equation carries a height
_LOWLAND_M = 500  # up to here, sea-level pressure gives a station's pressure
_SEA_LEVEL_K = 288.15


class Form(IntEnum):
    """A formula of a main field `a`, an auxiliary one `b`, and three coefficients."""

    LINEAR = 0  # first a + second b + offset
    VIRTUAL = 1  # a (1 + 0.608 b), of temperature and humidity
    BAROMETRIC = 2  # first exp((a - second) / R b), of geopotential and temperature
    REDUCED = 3  # a exp(-second / R b), of sea-level pressure and temperature
    RELATIVE = 4  # specific humidity at the pressure `first`, of relative humidity and temperature


@dataclass(frozen=True)
class Coefficients:
    """Arrays of shape (observation,)."""

    main: Bracket
    auxiliary: Bracket
    form: NDArray[np.int8]  # a Form
    first: Floats
    second: Floats
    offset: Floats
    extrapolation: Floats  # ln p over which a height or a pressure is moved hydrostatically
    height_mismatch: Floats  # m from the state's ground up to a surface station

    def __getitem__(self, rows: Mask) -> Coefficients:
        return Coefficients(**{name: column[rows] for name, column in vars(self).items()})

    @property
    def modelled(self) -> Mask:
        """Whether the state can be compared with each observation."""
        return self.main.reaches


def coefficients(
    table: Observations, channels: Channels, terrain: Terrain | None = None
) -> Coefficients:
    """Without terrain, every station is taken to stand on the state's own ground."""
    size, pressure = len(table), table.pressure.astype(float)
    plan = Coefficients(
        Bracket.empty(size), Bracket.empty(size), np.zeros(size, np.int8), np.ones(size),
        *np.zeros((4, size)),
    )  # fmt: skip
    for names, where in ((_ALOFT, ~table.surface), (_AT_SURFACE, table.surface)):
        for variable, name in names.items():
            rows = np.flatnonzero(where & (table.variable == variable))
            plan.main[rows] = bracket(channels, name, pressure[rows])
    virtual = np.flatnonzero((table.variable == Variable.TV) & ~table.surface)
    plan.auxiliary[virtual] = bracket(channels, "q", pressure[virtual])
    plan.main.beyond[virtual[plan.auxiliary.lower[virtual] < 0]] = np.inf
    plan.form[virtual] = Form.VIRTUAL

    ground, rows = np.zeros(size), np.flatnonzero(table.surface)
    if terrain:
        ground[rows] = terrain.height_at(table.lat[rows], table.lon[rows]).clip(min=0)
        plan.height_mismatch[rows] = np.nan_to_num(table.elevation[rows] - ground[rows])
    plan.offset[rows] = (
        -LAPSE_RATE * plan.height_mismatch[rows] * (table.variable[rows] == Variable.T)
    )
    _plan_humidities(plan, table, channels, ground)
    _plan_heights(plan, table, channels)
    _plan_station_pressures(plan, table, channels)
    return plan


def _plan_heights(plan: Coefficients, table: Observations, channels: Channels) -> None:
    """Start from the nearest level: a straight line between two is wrong by tens of metres."""
    rows = np.flatnonzero((table.variable == Variable.GH) & ~table.surface)
    pressure = table.pressure[rows].astype(float)
    level = nearest_level(channels, "z", pressure)
    rise = np.log(level / pressure)
    t = bracket(channels, "t", np.sqrt(level * pressure))
    reach = np.where(t.beyond <= _HYDROSTATIC_REACH, _HYDROSTATIC_REACH, 1e-5)
    keep = np.flatnonzero(np.abs(rise) <= reach)
    rows = rows[keep]
    plan.main[rows], plan.auxiliary[rows] = bracket(channels, "z", level[keep]), t[keep]
    plan.first[rows], plan.second[rows] = 1 / GRAVITY, R_DRY / GRAVITY * rise[keep]
    plan.extrapolation[rows] = np.abs(rise[keep])


def _plan_station_pressures(plan: Coefficients, table: Observations, channels: Channels) -> None:
    """Move the background to the station's own height, so that no model terrain is needed."""
    rows = np.flatnonzero((table.variable == Variable.PS) & np.isfinite(table.elevation))
    elevation = table.elevation[rows].astype(float)
    usual = standard_pressure(elevation).astype(float)

    low = elevation <= _LOWLAND_M
    fall = GRAVITY * elevation[low] / (R_DRY * (_SEA_LEVEL_K - LAPSE_RATE * elevation[low] / 2))
    plan.main[rows[low]] = bracket(channels, "msl", usual[low])
    # A standard temperature is several times further from the truth than a forecast one.
    plan.first[rows[low]], plan.extrapolation[rows[low]] = np.exp(-fall), 4 * np.abs(fall)
    plan.second[rows] = GRAVITY * elevation

    t = bracket(channels, "t", np.sqrt(1e5 * usual))
    reduced = (plan.main.lower[rows] >= 0) & (t.beyond <= _HYDROSTATIC_REACH)
    lowland = rows[reduced]
    plan.auxiliary[lowland], plan.form[lowland] = t[reduced], Form.REDUCED
    plan.extrapolation[lowland] /= 4

    level = nearest_level(channels, "z", usual)
    t = bracket(channels, "t", np.sqrt(level * usual))
    carried = np.abs(np.log(level / usual))
    keep = (carried <= _HYDROSTATIC_REACH) & (t.beyond <= _HYDROSTATIC_REACH) & ~reduced
    rows = rows[keep]
    plan.main[rows], plan.auxiliary[rows] = bracket(channels, "z", level[keep]), t[keep]
    plan.form[rows], plan.first[rows] = Form.BAROMETRIC, level[keep]
    plan.extrapolation[rows] = carried[keep]


def _plan_humidities(
    plan: Coefficients, table: Observations, channels: Channels, ground: Floats
) -> None:
    """A surface report meets the air at the ground's pressure. Without `q`, `r` and `t` serve."""
    rows = np.flatnonzero(table.variable == Variable.Q)
    elevation = np.where(np.isfinite(table.elevation[rows]), table.elevation[rows], ground[rows])
    lowest = np.minimum(standard_pressure(elevation), 1e5)
    pressure = np.where(table.surface[rows], lowest, table.pressure[rows])
    if any(channel.variable == "q" for channel in channels):
        plan.main[rows] = bracket(channels, "q", pressure)
        return
    t = bracket(channels, "t", pressure)
    rows, pressure, t = rows[t.reaches], pressure[t.reaches], t[t.reaches]
    plan.main[rows], plan.auxiliary[rows] = bracket(channels, "r", pressure), t
    plan.form[rows], plan.first[rows] = Form.RELATIVE, pressure
