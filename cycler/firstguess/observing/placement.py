"""Where observations lie among a state's channels and grid points."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
import torch
from numpy.typing import NDArray

from firstguess_kernels.stencil import Stencil
from firstguess_obsproc.channels import Channels
from firstguess_obsproc.grid import Floats, Grid
from firstguess_obsproc.superobs import Index

# In ln p: how far a report may lie outside the levels, and how far apart two levels may be.
_OVERHANG, _WIDEST_GAP = 0.02, 0.75


@dataclass(frozen=True)
class Bracket:
    """The two channels around each observation, for interpolation in ln p."""

    lower: NDArray[np.int16]  # -1 where the state has no such variable
    upper: NDArray[np.int16]
    weight: Floats  # of the upper one
    depth: Floats  # ln p between the two
    beyond: Floats  # ln p by which the observation lies outside the levels; inf with none

    @classmethod
    def empty(cls, size: int) -> Bracket:
        lower, upper = np.full((2, size), -1, np.int16)
        return cls(lower, upper, np.zeros(size), np.zeros(size), np.full(size, np.inf))

    @property
    def reaches(self) -> NDArray[np.bool_]:
        """Whether each observation is at a level, or between two that are close enough."""
        near = np.minimum(self.weight, 1 - self.weight) * self.depth <= _OVERHANG
        return np.asarray((self.beyond <= _OVERHANG) & (near | (self.depth <= _WIDEST_GAP)))

    def __getitem__(self, rows: Index | NDArray[np.bool_]) -> Bracket:
        return Bracket(**{name: column[rows] for name, column in vars(self).items()})

    def __setitem__(self, rows: Index | NDArray[np.bool_], other: Bracket) -> None:
        for name, column in vars(self).items():
            column[rows] = getattr(other, name)


def bracket(channels: Channels, variable: str, pressure: Floats) -> Bracket:
    """Place pressures in Pa among a variable's levels. One that has no level takes them all."""
    held = sorted((c.level or 1, i) for i, c in enumerate(channels) if c.variable == variable)
    if not held:
        return Bracket.empty(len(pressure))
    levels, index = np.array(held, np.int16).T
    nodes = np.log(100.0 * levels)
    if not channels[index[0]].level:
        return Bracket(*np.full((2, len(pressure)), index[0]), *np.zeros((3, len(pressure))))
    at = np.log(pressure)
    inside = at.clip(nodes[0], nodes[-1])
    # Among so few nodes, counting is faster than a search.
    below = (len(nodes) - 1 - (inside <= nodes[:-1, None]).sum(0, np.int16)).astype(np.intp)
    above = (below - 1).clip(min=0)
    depth = nodes[below] - nodes[above]
    weight = (nodes[below] - inside) / np.where(depth > 0, depth, 1)
    return Bracket(index[below], index[above], weight, depth, np.abs(at - inside))


def nearest_level(channels: Channels, variable: str, pressure: Floats) -> Floats:
    """The variable's level in Pa that is nearest to each pressure, or NaN if it has none."""
    around = bracket(channels, variable, pressure)
    levels = np.array([100.0 * (channel.level or np.nan) for channel in channels] + [np.nan])
    return np.asarray(levels[np.where(around.weight > 0.5, around.upper, around.lower)])


def stencil(around: Bracket, lat: Floats, lon: Floats, grid: Grid, channels: Channels) -> Stencil:
    """Bilinear on a global grid. Beyond the outermost row, that row's value holds."""
    rows, columns = grid.shape
    y, x = grid.position(lat, lon)
    row, column = np.minimum(np.floor(y), rows - 2), np.floor(x)
    return Stencil.build(
        lower_channel=torch.from_numpy(around.lower),
        upper_channel=torch.from_numpy(around.upper),
        upper_weight=torch.from_numpy(around.weight).float(),
        row=torch.from_numpy(row.astype(np.int32)),
        row_weight=torch.from_numpy(y - row).float(),
        column=torch.from_numpy(column.astype(np.int32) % columns),
        column_weight=torch.from_numpy(x - column).float(),
        shape=(len(channels), rows, columns),
    )
