"""The fields that models carry: as ecCodes names them, as providers give them, and with masks."""

from datetime import UTC, datetime, timedelta

import eccodes
import numpy as np
import pytest
import xarray as xr

from firstguess_obsproc.channels import CARRIED_SINGLE_LEVEL, parse_channels
from firstguess_obsproc.errors import InputError
from firstguess_obsproc.fields import Fields, open_archive, read_fields, write_grib
from firstguess_obsproc.grid import Grid
from support.gribs import GRID, TIME

EVERY = parse_channels([*CARRIED_SINGLE_LEVEL, "clwc500", "ciwc300"])
ECCODES_NAMES = {"d2m": "2d", "sic": "ci", "tp06": "tp"}
SOIL = {"stl1": "sot", "stl2": "sot", "swvl1": "vsw", "swvl2": "vsw"}
SCALES = {"%": 100, "kg m**-2": 1000}  # to GRIB 2's units, from fractions and metres of water


def messages(path):
    with path.open("rb") as file:
        while (handle := eccodes.codes_grib_new_from_file(file)) is not None:
            yield handle
            eccodes.codes_release(handle)


@pytest.mark.parametrize("hours", [0, 6, 24])
@pytest.mark.parametrize("dialect", ["wmo", "ecmwf"])
def test_eccodes_and_the_reader_know_what_is_written(tmp_path, dialect, hours):
    values = np.random.default_rng(0).random((len(EVERY), *GRID.shape), np.float32)
    path, fields = tmp_path / "carried.grib", Fields(values, GRID, EVERY, TIME)
    write_grib(path, fields, "background", step=timedelta(hours=hours), dialect=dialect)
    names = ECCODES_NAMES | (SOIL if dialect == "wmo" else {})
    for channel, own, handle in zip(EVERY, values, messages(path), strict=True):
        keys = ("shortName", "units", "validityDate", "validityTime", "startStep", "endStep")
        name, units, date, time, first, last = (eccodes.codes_get(handle, key) for key in keys)
        assert name == names.get(channel.variable, channel.variable)
        assert f"{date}{time:04}" == f"{TIME:%Y%m%d%H%M}"
        assert int(last) - int(first) == 6 * (name == "tp")
        scale = 1 if name == "tcw" else SCALES.get(units, 1)
        np.testing.assert_allclose(eccodes.codes_get_values(handle) / scale, own.ravel(), atol=1e-4)
    np.testing.assert_allclose(read_fields(path, EVERY, time=TIME).values, values, atol=1e-4)


def test_a_real_gfs_file(data):
    path = data / "grib/gfs.t12z.pgrbf120.2p5deg.grib2"
    wanted = {("tp", "114-120"): 1e-3, ("t", "120"): 1, ("sdwe", "120"): 1e-3, ("ci", "120"): 1}
    theirs = {}
    for handle in messages(path):
        key = tuple(eccodes.codes_get(handle, name) for name in ("shortName", "stepRange"))
        if key in wanted and eccodes.codes_get(handle, "typeOfLevel") == "surface":
            eccodes.codes_set(handle, "missingValue", 0)
            theirs[key] = wanted[key] * eccodes.codes_get_values(handle)
    ours = read_fields(path, parse_channels(["tp06", "skt", "sd", "sic"]))
    for values, key in zip(ours.values, wanted, strict=True):
        np.testing.assert_allclose(values.ravel(), theirs[key], rtol=1e-6)
    assert "skt" not in map(str, open_archive(path).channels)


def test_rain_of_another_period_is_not_taken_for_six_hours(tmp_path):
    rain = Fields(np.zeros((1, *GRID.shape), np.float32), GRID, parse_channels(["tp06"]), TIME)
    for dialect, key, value in ("wmo", "lengthOfTimeRange", 1), ("ecmwf", "P1", 5):
        write_grib(tmp_path / "six", rain, dialect=dialect)
        for handle in messages(tmp_path / "six"):
            eccodes.codes_set(handle, key, value)
            (tmp_path / "one").write_bytes(eccodes.codes_get_message(handle))
        with pytest.raises(InputError, match="no known variable"):
            read_fields(tmp_path / "one", rain.channels)


def test_real_era5_with_its_land_masked(data):
    path = data / "deep/era5_tl31_19590102T00.nc"
    theirs = xr.load_dataset(path).sortby("latitude", ascending=False).transpose(..., "longitude")
    sst, sic, cloud = read_fields(path, parse_channels(["sst", "sic", "clwc850"])).values
    np.testing.assert_allclose(cloud, theirs.specific_cloud_liquid_water_content.sel(level=850))
    np.testing.assert_allclose(sic, theirs.sea_ice_cover.fillna(0))
    sea = theirs.sea_surface_temperature.notnull().values
    np.testing.assert_allclose(sst[sea], theirs.sea_surface_temperature.values[sea])
    assert np.isfinite(sst).all()


def dataset(**variables):
    grid, time = Grid.regular(30), datetime(2020, 1, 1, tzinfo=UTC).replace(tzinfo=None)
    arrays = {
        name: (("lat", "lon"), np.broadcast_to(values, grid.shape), {"units": units})
        for name, (values, units) in variables.items()
    }
    return xr.Dataset(arrays, {"lat": grid.lat, "lon": grid.lon, "time": time})


def test_a_mask_is_filled_across_greenwich_and_only_for_fields_that_have_one(tmp_path):
    row = np.r_[np.nan, np.nan, np.nan, np.nan, 10, np.full(7, 20.0)]
    dataset(sst=(row, "degC"), skt=(row, "degC")).to_netcdf(tmp_path / "a.nc")
    (sst,) = read_fields(tmp_path / "a.nc", parse_channels(["sst"])).values
    np.testing.assert_allclose(sst[3, :5], [293.15, 293.15, 283.15, 283.15, 283.15])
    with pytest.raises(InputError, match=r"skt at .* lacks 28 of its 84 values"):
        read_fields(tmp_path / "a.nc", parse_channels(["skt"]))


def test_a_fault_in_a_carried_field_spoils_no_other(tmp_path):
    fields = dataset(t2m=(280.0, "K")).assign(sst=("buoy", [1.0, 2.0]))
    fields.to_netcdf(tmp_path / "a.nc")
    assert read_fields(tmp_path / "a.nc", parse_channels(["t2m"])).values.mean() == 280
