"""The height of the ground, and where the land is."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cache
from pathlib import Path

import numpy as np

from firstguess.core.bundle import DATA, read_bundle
from firstguess.core.sparse import bilinear
from firstguess_obsproc.fields.surface import read_surface
from firstguess_obsproc.grid import Floats, Grid
from firstguess_obsproc.regrid import Values, regrid
from firstguess_obsproc.thermo import Array

TERRAIN = DATA / "terrain.safetensors"


@dataclass(frozen=True, eq=False)
class Terrain:
    grid: Grid
    land: Values  # (lat, lon): fraction
    height: Values  # (lat, lon): m

    def on(self, grid: Grid) -> Terrain:
        return Terrain(grid, *regrid(np.stack([self.land, self.height]), self.grid, grid))

    def height_at(self, lat: Array, lon: Array) -> Floats:
        return np.asarray(bilinear(self.grid, lat, lon) @ self.height.ravel())


@cache
def load_terrain() -> Terrain:
    """The bundled terrain, on a grid of 1.9 degrees."""
    bundle = read_bundle(TERRAIN, "terrain")
    land, height = (bundle.tensors[name].float().numpy() for name in ("land", "height"))
    return Terrain(bundle.grid, land, height)


def read_terrain(paths: Sequence[Path], grid: Grid) -> Terrain | None:
    """From files of fields, if they hold an orography. The bundled land fraction fills in."""
    if (surface := read_surface(paths, grid)) is None:
        return None
    land = load_terrain().on(grid).land if surface.land is None else surface.land
    return Terrain(grid, land, surface.orography)
