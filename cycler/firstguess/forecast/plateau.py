"""Holding the sea-level pressure of the Antarctic plateau.

Under 3 km of ice that pressure is a convention and not weather. The bundled model does not know
this, and flattens the rise from the coast to the pole, where no report can restore it.
"""

from __future__ import annotations

from functools import cache

import numpy as np
import torch
from scipy.spatial.distance import cdist
from torch import Tensor

from firstguess.core.regrid import resample
from firstguess.core.state import State
from firstguess.core.terrain import load_terrain
from firstguess.forecast.climatology import climatology
from firstguess.forecast.model import DEFAULT_GRID
from firstguess_kernels.transfers import moved
from firstguess_obsproc.channels import Channel
from firstguess_obsproc.grid import Floats, Grid, cartesian

_MSL = Channel("msl")
_RATE, _FULL_M = 0.3, 1500  # the share of the gap that one step closes, from this height up
_PLATEAU_LAT, _PLATEAU_M = -60, 500
_RIM_LAT, _RIM_M, _RIM_KM = -55, 300, 200
_DENSITY = 1.35  # kg m-3, of that cold air at sea level
_BURIED = {1000: 1.0, 925: 0.8, 850: 0.55}  # hPa: how far each height follows the pressure


def plateau(grid: Grid) -> Floats:
    """(lat, lon): 1 on Antarctica's high ground, and 0 off it."""
    height = load_terrain().on(grid).height
    high = (grid.lat[:, None] < _PLATEAU_LAT) & (height > _PLATEAU_M)
    return np.asarray(high * (height / _FULL_M).clip(max=1), float)


def hold_plateau(state: State) -> None:
    """After one step, relax the plateau's anomaly toward that of the coast around it, in place."""
    if _MSL not in state.channels:
        return
    pressure = state.values[:, state.channels.index(_MSL)]
    usual = climatology(state.time, state.grid, (_MSL,), device=pressure.device).values[0]
    # On the CPU a member goes alone, so that its bytes do not depend on its batch.
    batches = (pressure - usual).split(1 if pressure.is_cpu else state.members)
    change = torch.cat([_relaxation(anomaly, state.grid) for anomaly in batches])
    pressure += change
    for index, channel in enumerate(state.channels):
        if channel.variable == "z" and channel.level in _BURIED:
            state.values[:, index] += _BURIED[channel.level] / _DENSITY * change


def _relaxation(anomaly: Tensor, grid: Grid) -> Tensor:
    """The change in one step of anomalies (member, lat, lon)."""
    inside, rim, weights, rate = _geometry(anomaly.device)
    anomaly = resample(anomaly, grid, DEFAULT_GRID).flatten(1)
    change = torch.zeros_like(anomaly)
    change[:, inside] = rate * (anomaly[:, rim] @ weights - anomaly[:, inside])
    return resample(change.unflatten(1, DEFAULT_GRID.shape), DEFAULT_GRID, grid)


@cache
def _geometry(device: torch.device) -> list[Tensor]:
    """The points of the plateau and of its rim, weights (rim, plateau), and the rate (plateau,)."""
    grid = DEFAULT_GRID
    rate, height = _RATE * plateau(grid).ravel(), load_terrain().on(grid).height.ravel()
    lat = grid.lat.repeat(grid.lon.size)
    inside, rim = np.flatnonzero(rate), np.flatnonzero((lat < _RIM_LAT) & (height < _RIM_M))
    places = cartesian(grid.lat[:, None], grid.lon).reshape(-1, 3)
    distance = cdist(places[rim], places[inside])
    weights = np.cos(np.radians(lat[rim, None])) / (distance + _RIM_KM) ** 4
    parts = inside, rim, np.float32(weights / weights.sum(0)), np.float32(rate[inside])
    return moved([torch.tensor(part) for part in parts], device)
