"""Regridding of states, and their poles."""

from __future__ import annotations

from dataclasses import replace
from functools import lru_cache

import numpy as np
import torch
from torch import Tensor

from firstguess.core.state import State
from firstguess_kernels.transfers import uploaded
from firstguess_obsproc.channels import Channel, Channels
from firstguess_obsproc.grid import Grid
from firstguess_obsproc.poles import EASTWARD, WINDS, pole_rows
from firstguess_obsproc.regrid import axis_weights

_FINEST_SOLVE = Grid.regular(1)


def solve_grid(grid: Grid) -> Grid:
    """Where the errors of a state on this grid are described. None aloft is under 125 km long."""
    return grid if grid.spacing >= _FINEST_SOLVE.spacing else _FINEST_SOLVE


def regrid(state: State, grid: Grid) -> State:
    """Bilinear toward a finer grid, and a mean over areas toward a much coarser one."""
    if grid == state.grid:
        return state
    return mend_poles(replace(state, values=resample(state.values, state.grid, grid), grid=grid))


def resample(fields: Tensor, source: Grid, target: Grid) -> Tensor:
    """The same for maps (..., lat, lon) that are not weather, such as variances."""
    if source == target:
        return fields
    rows, columns = _weights(source, target, fields.dtype, fields.device)
    return rows @ (fields @ columns.T)


def resample_adjoint(fields: Tensor, source: Grid, target: Grid) -> Tensor:
    """The transpose of `resample`, from the target back to the source."""
    if source == target:
        return fields
    rows, columns = _weights(source, target, fields.dtype, fields.device)
    return rows.T @ (fields @ columns)


@lru_cache(maxsize=32)
@torch.inference_mode(False)  # A later caller may need gradients.
def _weights(source: Grid, target: Grid, dtype: torch.dtype, device: torch.device) -> list[Tensor]:
    return uploaded(torch.empty(0, dtype=dtype, device=device), *axis_weights(source, target))


def mend_poles(state: State) -> State:
    """Give each pole one value of a scalar and one vector of wind, in place.

    Along its row a scalar keeps only its mean. A wind keeps only the wave that is one vector seen
    from each meridian, whose amplitudes are the means of those in u and, a quarter turn on, in v.
    """
    for row in pole_rows(state.grid):
        values = state.values[:, :, row].detach()  # Gradients pass as if nothing had changed.
        fit, waves, partner, kept, taken = _pole(state.grid, row, state.channels, values.device)
        amplitudes = values.double() @ fit
        values.copy_((kept * amplitudes + taken * amplitudes[:, partner].flip(-1)) @ waves)
    return state


@lru_cache(maxsize=32)
def _pole(grid: Grid, row: int, channels: Channels, device: torch.device) -> list[Tensor]:
    """The waves (cos, 1, sin) of longitude and their fit, and the shares (channel, wave)."""
    angle = np.sign(grid.lat[row]) * np.radians(grid.lon)
    waves = np.array([np.cos(angle), np.ones_like(angle), np.sin(angle)])
    kept = np.array([[1.0, 0, 1] if c.variable in WINDS else [0, 1.0, 0] for c in channels])
    partner, taken = np.arange(len(channels)), np.zeros_like(kept)
    for u, channel in enumerate(channels):
        if (north := Channel(EASTWARD.get(channel.variable, ""), channel.level)) in channels:
            pair = [u, channels.index(north)]
            partner[pair], kept[pair] = pair[::-1], [0.5, 0, 0.5]
            taken[pair] = [-0.5, 0, 0.5], [0.5, 0, -0.5]
    like = torch.empty(0, dtype=torch.float64, device=device)
    return uploaded(like, np.linalg.pinv(waves), waves, partner, kept, taken)
