"""An archive of simulated weather, from jcm's SPEEDY model (T31, 8 sigma levels)."""

from __future__ import annotations

import shutil
import warnings
from collections.abc import Iterator
from datetime import UTC, date, timedelta
from importlib.resources import files
from importlib.util import find_spec
from pathlib import Path
from typing import Any

import numpy as np
import xarray as xr

from firstguess.core.progress import track
from firstguess.forecast.daily import daily_cycle
from firstguess.training import stratosphere
from firstguess.training.sigma import SigmaState, add_tides, to_pressure_levels
from firstguess_obsproc.channels import DEFAULT_CHANNELS, LEVELS, SINGLE_LEVEL, UPPER_AIR
from firstguess_obsproc.errors import InputError
from firstguess_obsproc.grid import Grid
from firstguess_obsproc.thermo import GRAVITY

FIRST_YEAR = 2001
SPIN_UP_DAYS = 60  # from rest
STRETCH_DAYS = 10  # simulated by one compiled call
MEAN_SURFACE_PRESSURE = 98550.0  # Pa, of the real atmosphere
HOUR = 3600


def simulate(folder: Path, days: int, rank: int = 0, processes: int = 1) -> None:
    """Fill the folder with 6-hourly states, in independent runs of up to a year, one Zarr each.

    The runs begin on 1 January of every other year, so that no forecast seems to join two of them.
    Runs that exist already are kept, and several processes share the others.
    """
    for run, done in enumerate(range(0, days, 365)):
        path = folder / f"{FIRST_YEAR + 2 * run}.zarr"
        if run % processes == rank and not path.exists():
            simulate_run(path, run, min(days - done, 365))


def simulate_run(path: Path, run: int, days: int) -> None:
    if find_spec("jcm") is None:
        raise InputError(f"{path} is missing, and simulating needs jcm: pip install '.[simulate]'")
    partial = path.with_name(f".{path.name}")
    shutil.rmtree(partial, ignore_errors=True)
    starts = range(0, days, STRETCH_DAYS)
    stretches = zip(starts, _stretches(run), strict=False)
    for done, stretch in track(stretches, f"stretches of {path.name}", len(starts)):
        stretch = stretch.isel(time=slice(4 * (days - done)))
        if done:
            stretch.to_zarr(partial, append_dim="time", consolidated=False)
        else:
            encoding: dict[str, dict[str, Any]] = {
                str(name): {"chunks": (1, *field.shape[1:]), "compressors": None}
                for name, field in stretch.items()
            }
            encoding["time"] = {"units": "hours since 2001-01-01", "chunks": (2**14,)}
            stretch.to_zarr(partial, encoding=encoding, consolidated=False)
    partial.rename(path)


def _stretches(run: int) -> Iterator[xr.Dataset]:
    spin_up = SPIN_UP_DAYS + run * STRETCH_DAYS  # Unequal lengths give the runs unrelated weather.
    model, forcing, terrain = _speedy(date(FIRST_YEAR + 2 * run, 1, 1) - timedelta(spin_up))
    horizontal = model.coords.horizontal
    grid = Grid(np.degrees(horizontal.latitudes)[::-1], np.degrees(horizontal.longitudes))
    period = {"forcing": forcing, "save_interval": 0.25, "total_time": float(STRETCH_DAYS)}
    model.run(**period)
    for _ in range(spin_up // STRETCH_DAYS - 1):
        model.resume(**period)
    while True:
        output = model.resume(**period)
        times = output.time_labels().astype("datetime64[ns]")
        fields = to_pressure_levels(_sigma_state(output, model, terrain, grid))
        add_tides(fields, times, grid)
        add_what_speedy_lacks(fields, times, grid)
        if not all(np.isfinite(field).all() for field in fields.values()):
            raise RuntimeError(f"the simulation blew up before {times[-1]}")
        yield _dataset(fields, times, grid)


def add_what_speedy_lacks(fields: dict[str, Any], times: Any, grid: Grid) -> None:
    """A real stratosphere, and the daily cycle near the ground."""
    for index, stamp in enumerate(times.astype("datetime64[s]")):
        time = stamp.item().replace(tzinfo=UTC)
        for name, change in stratosphere.correction(time, grid.lat).items():
            fields[name][index] += change[..., None]
        cycles = daily_cycle(time, grid, DEFAULT_CHANNELS).permute(2, 0, 1).numpy()
        for channel, cycle in zip(DEFAULT_CHANNELS, cycles, strict=True):
            level = [LEVELS.index(channel.level)] if channel.level else []
            fields[channel.variable][index, *level] += cycle


def _speedy(start: date) -> tuple[Any, Any, Any]:
    from jcm.diffusion import DiffusionFilter
    from jcm.dycore.dinosaur.dycore import DinosaurDycore
    from jcm.forcing import ForcingData
    from jcm.model import Model
    from jcm.physics.speedy.speedy_coords import get_speedy_coords
    from jcm.terrain import TerrainData

    coords = get_speedy_coords(layers=8, spectral_truncation=31)
    boundary = files("jcm") / "data/bc/t30/clim"
    with warnings.catch_warnings(action="ignore", category=FutureWarning):
        terrain = TerrainData.from_file(boundary / "terrain.nc", coords=coords)
        forcing = ForcingData.from_file(boundary / "forcing.nc", coords=coords)
    # jcm truncates `phis0` more than the mountains that its dynamics feel, by up to 1,400 m.
    horizontal = coords.horizontal
    height = horizontal.to_nodal(horizontal.clip_wavenumbers(horizontal.to_modal(terrain.orog), 2))
    terrain = terrain.copy(phis0=GRAVITY * height)
    # One order sharper than jcm's default, which damps waves that real analyses keep.
    diffusion = DiffusionFilter(
        div_timescale=2 * HOUR,
        div_order=2,
        vor_q_timescale=12 * HOUR,
        vor_q_order=3,
        temp_timescale=12 * HOUR,
        temp_order=3,
    )
    core = DinosaurDycore(coords, terrain, dt_seconds=2400.0, diffusion=diffusion)
    return Model(core, start_time=start.isoformat()), forcing, terrain


def _sigma_state(output: Any, model: Any, terrain: Any, grid: Grid) -> SigmaState:
    def north_up(field: Any) -> Any:
        return np.asarray(field).swapaxes(-1, -2)[..., ::-1, :]

    air = output.dynamics
    pressure = north_up(air.normalized_surface_pressure)
    mass = (pressure * grid.row_weights[:, None]).mean((1, 2), keepdims=True)
    return SigmaState(
        sigma=np.asarray(model.coords.vertical.centers),
        u=north_up(air.u_wind),
        v=north_up(air.v_wind),
        t=north_up(air.temperature),
        q=north_up(air.specific_humidity).clip(min=0),
        surface_pressure=pressure * (MEAN_SURFACE_PRESSURE / mass),
        ground_temperature=north_up(output.physics["_surface_flux"].tsfc),
        ground_geopotential=north_up(terrain.phis0),
        land=north_up(terrain.fmask),
    )


def _dataset(fields: dict[str, Any], times: Any, grid: Grid) -> xr.Dataset:
    return xr.Dataset(
        {
            name: (
                ("time", *(["level"] if name in UPPER_AIR else []), "latitude", "longitude"),
                field.astype(np.float32),
                {"units": (UPPER_AIR | SINGLE_LEVEL)[name]},
            )
            for name, field in fields.items()
        },
        coords={
            "time": times,
            "level": ("level", list(LEVELS), {"units": "hPa"}),
            "latitude": ("latitude", grid.lat, {"units": "degrees_north"}),
            "longitude": ("longitude", grid.lon, {"units": "degrees_east"}),
        },
        attrs={"source": "simulated weather: jcm, SPEEDY physics, T31, 8 levels"},
    )
