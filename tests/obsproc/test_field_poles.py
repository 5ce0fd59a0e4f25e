"""Whatever grid fields come from, regridding leaves a pole one value and one vector of wind."""

import numpy as np
import pytest
import xarray as xr

from firstguess_obsproc.fields import read_fields, write_grib
from firstguess_obsproc.fields.layout import gaussian_latitudes
from firstguess_obsproc.fields.surface import read_surface
from firstguess_obsproc.grid import Grid
from support.poles import CHANNELS, assert_right_poles, over_the_poles

GAUSSIAN = Grid(gaussian_latitudes(64), np.arange(128) * 360 / 128)
CELL_CENTRES = Grid(np.arange(89, -90, -2), np.arange(1, 360, 2))


@pytest.mark.parametrize("source", [GAUSSIAN, CELL_CENTRES, Grid.regular(3)])
@pytest.mark.parametrize("degrees", [1, 7.5])
def test_fields(tmp_path, source, degrees):
    write_grib(tmp_path / "fields", over_the_poles(source))
    assert_right_poles(read_fields(tmp_path / "fields", CHANNELS, Grid.regular(degrees)))


def test_the_ground(tmp_path):
    height = np.tile(500 + 100 * np.sin(np.radians(GAUSSIAN.lon)), (64, 1))
    coords = {"lat": GAUSSIAN.lat, "lon": GAUSSIAN.lon}
    ground = xr.DataArray(height, coords, name="orog", attrs={"units": "m"})
    ground.to_netcdf(tmp_path / "ground.nc")
    found = read_surface(tmp_path / "ground.nc", Grid.regular(5)).orography
    np.testing.assert_allclose(found[[0, -1]], 500, atol=0.01)
