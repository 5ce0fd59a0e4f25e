"""Regridding of states, and their poles."""

from __future__ import annotations

from dataclasses import replace
from functools import lru_cache

import numpy as np
import torch
from torch import Tensor

from firstguess.core.state import State
from firstguess_kernels.transfers import uploaded
from firstguess_obsproc.channels import Channels
from firstguess_obsproc.grid import Grid
from firstguess_obsproc.poles import WINDS, paired_winds, pole_rows
from firstguess_obsproc.regrid import axis_weights

Banded = list[tuple[slice, Tensor]]  # a matrix's blocks of rows, each with the columns that it has

_DENSE = 50_000  # entries of a block. At 0.25 degrees, products with zeros would take seconds.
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
    return _product(fields, *_weights(source, target, False, fields.dtype, fields.device))


def resample_adjoint(fields: Tensor, source: Grid, target: Grid) -> Tensor:
    """The transpose of `resample`, from the target back to the source."""
    if source == target:
        return fields
    return _product(fields, *_weights(source, target, True, fields.dtype, fields.device))


def _product(fields: Tensor, rows: Banded, columns: Banded) -> Tensor:
    fields = torch.cat([fields[..., band] @ block.T for band, block in columns], -1)
    return torch.cat([block @ fields[..., band, :] for band, block in rows], -2)


@lru_cache(maxsize=32)
@torch.inference_mode(False)  # A later caller may need gradients.
def _weights(
    source: Grid, target: Grid, adjoint: bool, dtype: torch.dtype, device: torch.device
) -> list[Banded]:
    axes, like = list[Banded](), torch.empty(0, dtype=dtype, device=device)
    for matrix in axis_weights(source, target):
        blocks = np.array_split(matrix.T if adjoint else matrix, matrix.size // _DENSE + 1)
        used = [np.flatnonzero(block.any(0)) for block in blocks]
        bands = [slice(x[0], x[-1] + 1) if len(x) else slice(1) for x in used]
        trimmed = (block[:, band] for block, band in zip(blocks, bands, strict=True))
        axes.append(list(zip(bands, uploaded(like, *trimmed), strict=True)))
    return axes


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
    for pair in map(list, paired_winds(channels)[0]):
        partner[pair], kept[pair] = pair[::-1], [0.5, 0, 0.5]
        taken[pair] = [-0.5, 0, 0.5], [0.5, 0, -0.5]
    like = torch.empty(0, dtype=torch.float64, device=device)
    return uploaded(like, np.linalg.pinv(waves), waves, partner, kept, taken)
