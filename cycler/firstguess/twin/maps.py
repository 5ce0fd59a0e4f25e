"""The picture of the single-observation experiment."""

from __future__ import annotations

from collections.abc import Mapping
from pathlib import Path

import numpy as np
from matplotlib.figure import Figure
from torch import Tensor

from firstguess.core.terrain import load_terrain
from firstguess_obsproc.atomic import replacing
from firstguess_obsproc.grid import Floats, Grid

_TITLES = ("850 hPa increment, K", "Background spread, K", "Analysis spread / background's")
_HALF_WIDTH, _HALF_HEIGHT = 55, 30  # degrees


def draw_maps(
    path: Path, grid: Grid, sites: Mapping[str, tuple[tuple[float, float], Tensor]]
) -> None:
    """A row for each site, given its latitude and longitude and its maps (3, lat, lon)."""
    figure, terrain = Figure((13, 2.6 * len(sites)), layout="constrained"), load_terrain()
    for row, (name, ((lat, lon), maps)) in enumerate(sites.items()):
        largest = float(maps[0].abs().max())
        scales = (("RdBu_r", -largest, largest), ("viridis", 0, None), ("Blues_r", None, 1))
        for column, (title, (colours, low, high)) in enumerate(zip(_TITLES, scales, strict=True)):
            axes = figure.add_subplot(len(sites), 3, 3 * row + column + 1)
            field = _around(grid, maps[column].numpy(), lat, lon)
            figure.colorbar(axes.pcolormesh(*field, cmap=colours, vmin=low, vmax=high), shrink=0.8)
            coast = _around(terrain.grid, terrain.land.astype(float), lat, lon)
            axes.contour(*coast, [0.5], colors="0.25", linewidths=0.5)
            axes.plot(lon, lat, "+", color="black")
            axes.set(title=f"{name}: {title}", aspect="equal", xlabel="°E", ylabel="°N")
            axes.title.set_fontsize(10)
    path.parent.mkdir(parents=True, exist_ok=True)
    with replacing(path) as partial:
        figure.savefig(partial, format="png", dpi=80)


def _around(grid: Grid, field: Floats, lat: float, lon: float) -> tuple[Floats, Floats, Floats]:
    east = (grid.lon - lon + 180) % 360 - 180
    columns = np.argsort(east)
    columns = columns[np.abs(east[columns]) <= _HALF_WIDTH]
    rows = np.abs(grid.lat - lat) <= _HALF_HEIGHT
    return lon + east[columns], grid.lat[rows], field[rows][:, columns]
