"""Rebuild the package's data other than weights: python -m firstguess.training.assets ARCHIVE

ARCHIVE is the folder that `firstguess train train-bundled` simulated. The terrain needs jcm.
"""

from __future__ import annotations

import sys
from importlib.util import find_spec
from pathlib import Path

import torch
import xarray as xr

from firstguess.config.loading import load_settings
from firstguess.config.training import TrainSettings
from firstguess.core.bundle import Bundle, pack, write_bundle
from firstguess.core.terrain import TERRAIN
from firstguess.core.truth import TRUTH
from firstguess.forecast.climatology import CLIMATOLOGY
from firstguess.forecast.seasons import fit_harmonics
from firstguess.training.dataset import Dataset, evenly
from firstguess_obsproc.grid import Grid

DEMO_STATES = 8
SIMULATED = {"source": "simulated weather: jcm, SPEEDY physics, T31, 8 levels"}


def write_climatology(data: Dataset) -> None:
    waves = fit_harmonics((time, data.state(time)) for time in evenly(data.training, 300))
    tensors = pack(waves.permute(0, 3, 1, 2))
    write_bundle(
        CLIMATOLOGY, Bundle("climatology", data.grid, data.channels, {}, tensors, SIMULATED)
    )


def write_truth(data: Dataset) -> None:
    """The last held-out states, which are the furthest from the training period."""
    times = data.held_out[-DEMO_STATES:]
    tensors = pack(torch.stack([data.state(time) for time in times]).permute(0, 3, 1, 2))
    design = {"times": [time.isoformat() for time in times]}
    write_bundle(TRUTH, Bundle("truth", data.grid, data.channels, design, tensors, SIMULATED))


def write_terrain(jcm: Path) -> None:
    with xr.open_dataset(jcm / "data/bc/t63/terrain.nc") as file:
        maps = file.sortby("lat", ascending=False).transpose("lat", "lon")
        grid = Grid(maps["lat"].values, maps["lon"].values)
        land, height = (torch.tensor(maps[name].values).half() for name in ("lsm", "orog"))
    source = {"source": "the T63 boundary conditions of jcm (JAX-GCM), Apache-2.0"}
    write_bundle(TERRAIN, Bundle("terrain", grid, (), {}, {"land": land, "height": height}, source))


if __name__ == "__main__":
    overrides = {"archive": sys.argv[1], "cache_gb": 0}
    simulation = Dataset(load_settings(TrainSettings, "train-bundled", overrides))
    write_climatology(simulation)
    write_truth(simulation)
    if (spec := find_spec("jcm")) and spec.origin:
        write_terrain(Path(spec.origin).parent)
