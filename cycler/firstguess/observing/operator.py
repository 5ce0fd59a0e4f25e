"""What a state says that each weather report should have been."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
import torch
from torch import Tensor

from firstguess.observing.placement import Bracket, bracket, nearest_level, stencil
from firstguess_kernels.stencil import Stencil, interpolate
from firstguess_obsproc.channels import Channels
from firstguess_obsproc.grid import Floats, Grid
from firstguess_obsproc.observations import Observations, Variable
from firstguess_obsproc.qc import Mask
from firstguess_obsproc.thermo import GRAVITY, LAPSE_RATE, R_DRY, VIRTUAL, standard_pressure

_ALOFT = {Variable.T: "t", Variable.TV: "t", Variable.Q: "q", Variable.U: "u", Variable.V: "v"}
_AT_SURFACE = {Variable.T: "t2m", Variable.U: "u10m", Variable.V: "v10m", Variable.MSL: "msl"}
# In ln p: how far a report may lie outside the levels, how far apart two levels may be for
# interpolation, and how far the hydrostatic equation carries a height.
_OVERHANG, _WIDEST_GAP, _HYDROSTATIC_REACH = 0.02, 0.75, 0.12
_LOWLAND_M = 500  # up to here, sea-level pressure alone gives a station's pressure
_SEA_LEVEL_K = 288.15


@dataclass(frozen=True)
class Recipe:
    """How to compute each observation from a main field `a` and an auxiliary one `b`.

    linear             scale a + slope b
    virtual            a (1 + VIRTUAL b)                        temperature and humidity
    station pressure   reference exp((a - g elevation) / R b)   geopotential and temperature
    """

    main: Bracket
    auxiliary: Bracket
    scale: Floats
    slope: Floats
    reference: Floats  # Pa; NaN unless the third form applies
    carried: Floats  # ln p over which a height or a pressure is moved hydrostatically

    def __getitem__(self, rows: Mask) -> Recipe:
        return Recipe(**{name: column[rows] for name, column in vars(self).items()})

    @property
    def modelled(self) -> Mask:
        """Whether the state can be compared with each observation."""
        main = self.main
        near = np.minimum(main.weight, 1 - main.weight) * main.depth <= _OVERHANG
        return np.asarray((main.beyond <= _OVERHANG) & (near | (main.depth <= _WIDEST_GAP)))


def recipe(table: Observations, channels: Channels) -> Recipe:
    size, pressure = len(table), table.pressure.astype(float)
    plan = Recipe(
        Bracket.empty(size),
        Bracket.empty(size),
        scale=np.ones(size),
        slope=np.zeros(size),
        reference=np.full(size, np.nan),
        carried=np.zeros(size),
    )
    for names, where in ((_ALOFT, ~table.surface), (_AT_SURFACE, table.surface)):
        for variable, name in names.items():
            rows = where & (table.variable == variable)
            plan.main[rows] = bracket(channels, name, pressure[rows])
    virtual = (table.variable == Variable.TV) & ~table.surface
    plan.auxiliary[virtual] = bracket(channels, "q", pressure[virtual])
    plan.main.beyond[virtual & (plan.auxiliary.lower < 0)] = np.inf
    _plan_heights(plan, table, channels)
    _plan_station_pressures(plan, table, channels)
    return plan


def _plan_heights(plan: Recipe, table: Observations, channels: Channels) -> None:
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
    plan.scale[rows], plan.slope[rows] = 1 / GRAVITY, R_DRY / GRAVITY * rise[keep]
    plan.carried[rows] = np.abs(rise[keep])


def _plan_station_pressures(plan: Recipe, table: Observations, channels: Channels) -> None:
    """Move the background to the station's own height, so that no model terrain is needed."""
    rows = np.flatnonzero((table.variable == Variable.PS) & np.isfinite(table.elevation))
    elevation = table.elevation[rows].astype(float)
    usual = standard_pressure(elevation).astype(float)

    low = elevation <= _LOWLAND_M
    fall = GRAVITY * elevation[low] / (R_DRY * (_SEA_LEVEL_K - LAPSE_RATE * elevation[low] / 2))
    plan.main[rows[low]] = bracket(channels, "msl", usual[low])
    # A standard temperature is several times further from the truth than a forecast one.
    plan.scale[rows[low]], plan.carried[rows[low]] = np.exp(-fall), 4 * np.abs(fall)

    level = nearest_level(channels, "z", usual)
    t = bracket(channels, "t", np.sqrt(level * usual))
    carried = np.abs(np.log(level / usual))
    keep = np.flatnonzero((carried <= _HYDROSTATIC_REACH) & (t.beyond <= _HYDROSTATIC_REACH))
    rows = rows[keep]
    plan.main[rows], plan.auxiliary[rows] = bracket(channels, "z", level[keep]), t[keep]
    plan.scale[rows], plan.reference[rows], plan.carried[rows] = 1, level[keep], carried[keep]


@dataclass(frozen=True)
class Operator:
    """Interpolates to each report's position and pressure. Autograd gives its adjoint."""

    main: Stencil
    scale: Tensor
    # The observations that need an auxiliary field, and their coefficients.
    rows: Tensor
    auxiliary: Stencil
    slope: Tensor
    moisture: Tensor
    reference: Tensor  # Pa, or 0
    ground: Tensor  # geopotential of the station

    @classmethod
    def of(
        cls,
        table: Observations,
        grid: Grid,
        channels: Channels,
        device: str,
        plan: Recipe | None = None,
    ) -> Operator:
        """The operator of observations that are all `modelled`. `plan` saves making it again."""
        plan = plan or recipe(table, channels)
        lat, lon = table.lat.astype(float), table.lon.astype(float)
        virtual, barometric = table.variable == Variable.TV, np.isfinite(plan.reference)
        rows = np.flatnonzero(
            (virtual | barometric | (plan.slope != 0)) & (plan.auxiliary.lower >= 0)
        )

        def tensor(column: Floats) -> Tensor:
            return torch.tensor(column, dtype=torch.float32, device=device)

        return cls(
            main=stencil(plan.main, lat, lon, grid, channels).to(device),
            scale=tensor(plan.scale),
            rows=torch.tensor(rows, device=device),
            auxiliary=stencil(plan.auxiliary[rows], lat[rows], lon[rows], grid, channels).to(
                device
            ),
            slope=tensor(plan.slope[rows]),
            moisture=tensor(VIRTUAL * virtual[rows].astype(float)),
            reference=tensor(np.nan_to_num(plan.reference[rows])),
            ground=tensor(np.where(barometric, GRAVITY * table.elevation, 0.0)[rows]),
        )

    def __call__(self, values: Tensor) -> Tensor:
        result = interpolate(values, self.main) * self.scale
        a, b = result[:, self.rows], interpolate(values, self.auxiliary)
        barometric = self.reference > 0
        exponent = (a - self.ground) * barometric / (R_DRY * torch.where(barometric, b, 1))
        other = a * (1 + self.moisture * b) + self.slope * b
        result[:, self.rows] = torch.where(barometric, self.reference * exponent.exp(), other)
        return result

    def slope_at(self, values: Tensor) -> Tensor:
        """Each equivalent's derivative by its main field, at one state."""
        slope, b = self.scale.clone(), interpolate(values, self.auxiliary)[0]
        barometric = self(values)[0, self.rows] / (R_DRY * b)
        slope[self.rows] *= torch.where(self.reference > 0, barometric, 1 + self.moisture * b)
        return slope
