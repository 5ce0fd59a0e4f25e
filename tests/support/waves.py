"""An archive whose weather is known in closed form: waves that drift east and decay not at all."""

from datetime import UTC, datetime, timedelta

import numpy as np
import xarray as xr

from firstguess_obsproc.channels import parse_channels
from firstguess_obsproc.grid import Grid

GRID = Grid.regular(15)
CHANNELS = parse_channels(["z500", "u500", "v500"])
START = datetime(2020, 1, 1, tzinfo=UTC)
STEP = timedelta(hours=6)


def waves(step, grid=GRID):
    """(channel, lat, lon). Each wave has a speed of its own, and none has the wind's."""
    lat, lon = np.radians(grid.lat)[:, None], np.radians(grid.lon)
    wave = np.cos(lat) ** 2 * (np.sin(2 * lon - 0.37 * step) + np.sin(3 * lon - 0.83 * step))
    return np.float32([54_000 + 900 * wave, 12 * np.cos(lat) + 3 * wave, 5 * wave])


def write_archive(path, steps=range(60), values=waves):
    fields = np.stack([values(step) for step in steps])[:, :, None]
    dimensions = ("time", "level", "latitude", "longitude")
    units = {"z": "m2 s-2", "u": "m s-1", "v": "m s-1"}
    dataset = xr.Dataset(
        {v: (dimensions, fields[:, i], {"units": units[v]}) for i, v in enumerate(units)},
        coords={
            "time": [(START + step * STEP).replace(tzinfo=None) for step in steps],
            "level": ("level", [500], {"units": "hPa"}),
            "latitude": GRID.lat,
            "longitude": GRID.lon,
        },
    )
    if path.suffix == ".zarr":
        dataset.to_zarr(path, consolidated=False)
    else:
        dataset.to_netcdf(path, engine="scipy")
    return path
