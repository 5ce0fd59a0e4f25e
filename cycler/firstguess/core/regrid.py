"""Regridding and smoothing of states."""

from __future__ import annotations

from dataclasses import replace

import torch

from firstguess.core.state import State
from firstguess_obsproc.grid import Grid
from firstguess_obsproc.regrid import axis_weights


def regrid(state: State, grid: Grid) -> State:
    """Bilinear toward a finer grid, and a mean over areas toward a much coarser one."""
    if grid == state.grid:
        return state
    rows, columns = (torch.tensor(w).to(state.values) for w in axis_weights(state.grid, grid))
    return replace(state, values=rows @ state.values @ columns.T, grid=grid)


def smooth(state: State, degrees: float) -> State:
    """Keep only what a grid of this spacing resolves."""
    if state.grid.spacing >= degrees:
        return state
    return regrid(regrid(state, Grid.regular(degrees)), state.grid)
