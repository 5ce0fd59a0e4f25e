"""The orography and the land fraction."""

import numpy as np
import pytest
import xarray as xr

from firstguess_obsproc.channels import parse_channels
from firstguess_obsproc.fields import open_archive
from firstguess_obsproc.fields.surface import read_surface
from firstguess_obsproc.grid import Grid
from support.gribs import GRID, dataset, decoded, message, pattern, saved

G = 9.80665
HEIGHT = 40 * (pattern() - 225)
LAND = (HEIGHT > 800) * 0.75


def assert_surface(paths, land=LAND):
    surface = read_surface(paths)
    assert surface.grid == GRID
    np.testing.assert_allclose(surface.orography, HEIGHT, atol=0.01)
    assert surface.land is None if land is None else np.allclose(surface.land, land, atol=1e-4)


def constant(name, units, values, **attributes):
    """With no time, and south first."""
    attributes |= {"units": units} if units else {}
    variable = (("lat", "lon"), values[::-1], attributes)
    return xr.Dataset({name: variable}, {"lat": GRID.lat[::-1], "lon": GRID.lon})


@pytest.mark.parametrize(
    ("edition", "centre", "name", "scale"),
    [(1, 98, "z", G), (2, 98, "z", G), (2, 7, "orog", 1), (1, 7, "orog", 1)],
)
def test_grib(tmp_path, edition, centre, name, scale):
    keys = {"edition": edition, "centre": centre}
    ground = message(name, None, HEIGHT * scale, **keys)
    path = saved(tmp_path, message("gh", 500, 5500), ground, message("lsm", None, LAND, **keys))
    assert_surface(path)
    assert open_archive(path).channels == parse_channels(["z500"])
    assert_surface(saved(tmp_path, ground), land=None)


@pytest.mark.parametrize(
    ("height", "land"),
    [
        (("z", "m**2 s**-2", HEIGHT * G), ("lsm", "(0 - 1)", LAND)),
        (("PHIS", "m+2 s-2", HEIGHT * G), ("FROCEAN", "1", 1 - LAND)),
        (("orog", "m", HEIGHT), ("sftlf", "%", 100 * LAND)),
        (("HGT_surface", "m", HEIGHT), ("LAND_surface", "-", LAND)),
        (("geopotential_at_surface", "m2 s-2", HEIGHT * G), ("land_sea_mask", None, LAND)),
    ],
    ids=["era5", "merra2", "cmip", "wgrib2", "weatherbench"],
)
def test_netcdf_and_zarr(tmp_path, height, land):
    xr.merge([dataset(lat=GRID.lat[::-1]), constant(*height)]).to_netcdf(tmp_path / "a")
    times = np.array(["1979-01-01", "1979-01-02"], "datetime64[ns]")
    constant(*land).expand_dims(time=times).to_zarr(tmp_path / "b", consolidated=False)
    assert_surface(tmp_path)
    assert open_archive(tmp_path).channels == parse_channels(["t500", "t850"])


def test_other_heights_are_not_the_ground(tmp_path, data):
    assert read_surface(data / "grib/era5-levels-members.grib") is None
    assert read_surface(data / "reanalysis/hgt_2022_day5.nc") is None
    constant("gh", "gpm", HEIGHT, GRIB_typeOfLevel="isothermZero").to_netcdf(tmp_path / "a")
    assert read_surface(tmp_path / "a") is None


@pytest.mark.parametrize(
    ("units", "values", "said"),
    [
        ("m", HEIGHT * G, "it runs from"),
        ("m", HEIGHT / 10 + 5400, "it runs from 5"),
        ("m", np.where(LAND, HEIGHT, np.nan), "it lacks"),
        (None, HEIGHT, "no units"),
    ],
)
def test_an_unusable_orography_is_named_and_spoils_nothing_else(
    tmp_path, caplog, units, values, said
):
    xr.merge([dataset(lat=GRID.lat[::-1]), constant("z", units, values)]).to_netcdf(tmp_path / "a")
    assert read_surface(tmp_path / "a") is None and said in caplog.text
    assert open_archive(tmp_path / "a").read(None, parse_channels(["t500"])).grid == GRID


def test_a_real_gfs_file(data):
    path = data / "grib/gfs.t12z.pgrbf120.2p5deg.grib2"
    expected = dict(decoded(path, "shortName values"))
    surface = read_surface(path)
    np.testing.assert_allclose(surface.orography.ravel(), expected["orog"], rtol=1e-6)
    np.testing.assert_array_equal(surface.land.ravel(), expected["lsm"])
    coarse = read_surface(path, Grid.regular(10))
    assert coarse.orography.shape == coarse.land.shape == (19, 36)
    assert 2500 < coarse.orography[6, 9] < 5000  # southern Tibet
    assert coarse.land.mean(1) @ coarse.grid.row_weights / 19 == pytest.approx(0.29, abs=0.01)
