"""Coarse geography, for maps and for placing simulated stations."""

from __future__ import annotations

from dataclasses import dataclass

from firstguess.core.bundle import DATA, read_bundle
from firstguess_obsproc.grid import Grid
from firstguess_obsproc.regrid import Values

TERRAIN = DATA / "terrain.safetensors"


@dataclass(frozen=True)
class Terrain:
    grid: Grid
    land: Values  # (lat, lon): fraction
    height: Values  # (lat, lon): m


def load_terrain() -> Terrain:
    bundle = read_bundle(TERRAIN, "terrain")
    land, height = (bundle.tensors[name].float().numpy() for name in ("land", "height"))
    return Terrain(bundle.grid, land, height)
