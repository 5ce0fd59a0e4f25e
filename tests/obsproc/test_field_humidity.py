"""Relative humidity is read as its maker meant it."""

import numpy as np
import pytest
import xarray as xr

from firstguess_obsproc import thermo
from firstguess_obsproc.channels import parse_channels
from firstguess_obsproc.fields import humidity, read_fields
from support.gribs import dataset, decoded, message, saved

LEVELS, KELVINS = (300, 500, 850), (225, 245, 263)
Q = parse_channels(["q300", "q500", "q850"])
# Of 80 % at those temperatures, in kg/kg.
WATER = 1.302e-4, 6.041e-4, 1.661e-3
ECMWF = 8.182e-5, 4.570e-4, 1.550e-3
GFS = 8.182e-5, 4.570e-4, 1.579e-3


def assert_q(path, expected):
    assert read_fields(path, Q).values.mean((1, 2)) == pytest.approx(expected, rel=0.002)


@pytest.mark.parametrize(
    ("name", "expected"),
    [("era5_old_cds_relative_humidity.nc", ECMWF), ("gfs_relative_humidity.grib2", GFS)],
)
def test_the_samples(data, name, expected):
    assert_q(data.parent / "inputs" / name, expected)


@pytest.mark.parametrize("edition", [1, 2])
@pytest.mark.parametrize(
    ("centre", "process", "expected"),
    [(98, 145, ECMWF), (7, 96, GFS), (7, 81, GFS), (7, 84, WATER), (7, 255, WATER), (78, 1, WATER)],
)
def test_grib_names_its_centre_and_model(tmp_path, edition, centre, process, expected):
    keys = {"edition": edition, "centre": centre, "generatingProcessIdentifier": process}
    t = (message("t", level, t, **keys) for level, t in zip(LEVELS, KELVINS, strict=True))
    assert_q(saved(tmp_path, *t, *(message("r", level, 80, **keys) for level in LEVELS)), expected)


@pytest.mark.parametrize(
    ("of_file", "of_variable", "expected"),
    [
        ({"GRIB_centre": "kwbc", "history": "cfgrib/ecCodes by ECMWF"}, {}, GFS),
        ({"GRIB_centre": "edzw", "history": "cfgrib/ecCodes by ECMWF"}, {}, WATER),
        ({"GRIB_centre": "ecmf"}, {}, ECMWF),
        ({"DATA_SOURCE": "ECMWF: Copernicus Climate Data Store"}, {}, ECMWF),
        ({}, {"ECMWF_local_table": 128}, ECMWF),
        ({"institution": "European Centre for Medium-Range Weather Forecasts"}, {}, ECMWF),
        ({"institution": "A university", "title": "ERA-Interim, regridded"}, {}, ECMWF),
        ({"history": "cdo remapbil,r12x7 era5_pl.nc out.nc"}, {}, ECMWF),
        ({"title": "GFS 0.25 deg", "history": "/opt/ecmwf/bin/grib_to_netcdf"}, {}, GFS),
        ({"institution": "National Centers for Environmental Prediction"}, {}, GFS),
        ({"source": "A regional model driven by ERA5", "driving_model_id": "ECMWF"}, {}, WATER),
        ({"title": "JRA-55", "comment": "Drier when compared with ERA5"}, {}, WATER),
        ({"title": "An opera5 run"}, {}, WATER),
        ({}, {}, WATER),
    ],
)
def test_netcdf_shows_its_maker_in_attributes(tmp_path, of_file, of_variable, expected):
    t = dataset("t", "K", np.reshape(KELVINS, (3, 1, 1)), LEVELS)
    both = xr.merge([t, dataset("r", "%", 80.0, LEVELS)])
    both.attrs = of_file
    both.r.attrs.update(of_variable)
    both.to_netcdf(tmp_path / "a.nc")
    assert_q(tmp_path / "a.nc", expected)


def test_the_blend_gives_back_a_real_gfs_files_own_specific_humidity(data):
    """Its lowest 30 hPa have q as well as r and t."""
    keys = "shortName typeOfLevel values"
    rows = decoded(data / "grib/gfs.t12z.pgrbf120.2p5deg.grib2", keys)
    layer = {name: values for name, kind, values in rows[::-1] if "FromGround" in kind}
    sp = next(values for name, _, values in rows if name == "sp")
    cold = (layer["t"] > 230) & (layer["t"] < 268)
    vapour = layer["r"] / 100 * humidity.saturation_pressure(layer["t"], humidity.Saturation.GFS)
    ratio = thermo.specific_humidity(vapour, sp - 1500)[cold] / layer["q"][cold]
    assert cold.sum() > 1000
    assert np.median(ratio) == pytest.approx(1, abs=0.01)
