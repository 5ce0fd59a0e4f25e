"""Sea temperature and soil from a real GFS file."""

import eccodes
import numpy as np
import pytest

from firstguess_obsproc.channels import parse_channels
from firstguess_obsproc.fields import Archive, read_fields, write_grib
from firstguess_obsproc.fields.gfs import gfs_series
from firstguess_obsproc.fields.surface import read_surface

GFS = "grib/gfs.t12z.pgrbf120.2p5deg.grib2"
ERA5 = "deep/era5_tl31_19590102T00.nc"


@pytest.fixture(scope="module")
def archive(data):
    return Archive("gfs", gfs_series(data / GFS))


def test_the_sea_is_that_of_another_january(archive, data):
    era5 = read_fields(data / ERA5, parse_channels(["sst"]))
    sea = read_surface(data / GFS, era5.grid).land < 0.1
    ours = archive.read(None, era5.channels, era5.grid).values[0]
    assert ours.min() >= 271.3  # The skin of the Arctic's ice is 30 K colder.
    assert np.sqrt(np.mean((ours - era5.values[0])[sea] ** 2)) < 1.5


def test_the_soil_is_the_mean_over_ecmwfs_layers(archive, data):
    raw = {}
    with (data / GFS).open("rb") as file:
        while handle := eccodes.codes_grib_new_from_file(file):
            keys = ("shortName", "typeOfLevel", "scaledValueOfFirstFixedSurface")
            name = tuple(eccodes.codes_get(handle, key) for key in keys)
            raw[name] = eccodes.codes_get_values(handle)
            eccodes.codes_release(handle)
    land = raw["lsm", "surface", 0] == 1
    fields = archive.read(None, parse_channels(["stl1", "stl2", "swvl1", "swvl2"]))
    stl1, stl2, swvl1, swvl2 = fields.values.reshape(4, -1)
    for name, first, second in ("t", stl1, stl2), ("soilw", swvl1, swvl2):
        upper, lower = (raw[name, "depthBelowLandLayer", top] for top in (0, 10))
        by_centimetre = np.repeat([upper, lower], [10, 30], axis=0)
        soil = land & (raw["soilw", "depthBelowLandLayer", 10] < 0.47)  # no share of glacier
        np.testing.assert_allclose(first[soil], by_centimetre[:7].mean(0)[soil], rtol=1e-5)
        np.testing.assert_allclose(second[soil], by_centimetre[7:28].mean(0)[soil], rtol=1e-5)
    np.testing.assert_allclose(stl1[~land], raw["t", "surface", 0][~land], rtol=1e-5)
    assert not swvl1[~land].any() and swvl2.max() < 0.5


def test_other_files_give_nothing(data, tmp_path):
    write_grib(tmp_path / "ours", read_fields(data / GFS, parse_channels(["skt", "sic"])))
    assert gfs_series(tmp_path / "ours") == gfs_series(data / "grib/t2m_2018111812.grib") == []
