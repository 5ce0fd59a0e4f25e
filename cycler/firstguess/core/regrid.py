"""Regridding of states, and their poles."""

from __future__ import annotations

from dataclasses import replace
from functools import lru_cache

import numpy as np
import torch

from firstguess.core.state import State
from firstguess_obsproc.grid import Grid
from firstguess_obsproc.poles import at_pole, pole_rows
from firstguess_obsproc.regrid import axis_weights


def regrid(state: State, grid: Grid) -> State:
    """Bilinear toward a finer grid, and a mean over areas toward a much coarser one."""
    if grid == state.grid:
        return state
    return mend_poles(replace(state, values=resample(state.values, state.grid, grid), grid=grid))


def resample(fields: torch.Tensor, source: Grid, target: Grid) -> torch.Tensor:
    """The same for maps (..., lat, lon) that are not weather, such as variances."""
    if source == target:
        return fields
    rows, columns = (weights.to(fields) for weights in _weights(source, target))
    return rows @ (fields @ columns.T)


def resample_adjoint(fields: torch.Tensor, source: Grid, target: Grid) -> torch.Tensor:
    """The transpose of `resample`, from the target back to the source."""
    if source == target:
        return fields
    rows, columns = (weights.to(fields) for weights in _weights(source, target))
    return rows.T @ (fields @ columns)


@lru_cache(maxsize=32)
def _weights(source: Grid, target: Grid) -> list[torch.Tensor]:
    return [torch.tensor(weights) for weights in axis_weights(source, target)]


def mend_poles(state: State) -> State:
    """Give each pole one value of a scalar and one vector of wind, in place."""
    grid = state.grid
    for row in pole_rows(grid):
        own = state.values[:, :, row].detach()
        right = at_pole(
            own.cpu().double().numpy(), np.sign(grid.lat[row]), grid.lon, state.channels
        )
        own.copy_(torch.from_numpy(right))  # Gradients pass as if nothing had changed.
    return state
