"""Ever coarser grids over one region, and the passage of fields between them."""

from __future__ import annotations

from itertools import pairwise

import numpy as np
from torch import Tensor

from firstguess.forecast.transport import Resampler
from firstguess_obsproc.grid import Grid


class Bands:
    """Fields are (batch, lat, lon, channel). Level 0 is the finest."""

    def __init__(self, grid: Grid, rows: int, levels: int) -> None:
        self.grids = [_cells(grid, max(-(-rows // 2**level), 2)) for level in range(levels)]
        self.inward, self.outward = Resampler(grid, self.grids[0]), Resampler(self.grids[0], grid)
        self.down = [Resampler(fine, coarse) for fine, coarse in pairwise(self.grids)]
        self.up = [Resampler(coarse, fine) for fine, coarse in pairwise(self.grids)]

    def split(self, fields: Tensor, level: int) -> tuple[Tensor, Tensor]:
        """The band that only this level resolves, and the rest on the next level's grid."""
        if level == len(self.down):
            return fields, fields  # The coarsest band holds all that is left.
        rest = self.down[level](fields)
        return fields - self.up[level](rest), rest


def _cells(grid: Grid, rows: int) -> Grid:
    """The centres of cells that cover the grid's region, about as wide as they are high."""
    half = grid.spacing / 2
    north, south = (90, -90) if grid.periodic else (grid.lat[0] + half, grid.lat[-1] - half)
    width = grid.spacing * grid.lon.size
    columns = max(round(rows * width / (north - south)), 2)
    lat = north + (south - north) * (np.arange(rows) + 0.5) / rows
    return Grid(lat, grid.lon[0] - half + width * (np.arange(columns) + 0.5) / columns)
