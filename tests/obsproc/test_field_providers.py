"""NetCDF as its providers write it: their names, their levels, and their gaps."""

from datetime import UTC, datetime

import numpy as np
import pytest
import xarray as xr

from firstguess_obsproc.channels import parse_channels
from firstguess_obsproc.errors import InputError
from firstguess_obsproc.fields import open_archive, read_fields
from firstguess_obsproc.fields.surface import read_surface
from support.gribs import GRID, dataset, mutated, pattern

G = 9.80665
NOON = datetime(2018, 11, 20, 12, tzinfo=UTC)
WINDS = {"t2m": 280, "u10m": 3, "v10m": -4}


def flat(name, units, value=1.0, **attributes):
    """One variable (time, lat, lon)."""
    data = dataset(name, units, value, levels=[1]).isel(level=0, drop=True)
    data[name].attrs.update(attributes)
    return data


def stored(folder, *parts):
    path = folder / f"{len(list(folder.iterdir()))}.nc"
    xr.merge(parts, compat="override", join="outer").to_netcdf(path)
    return path


def held(path, time=None):
    """Each stored channel's mean."""
    archive = open_archive(path)
    fields = archive.read(time, archive.stored_at(time or archive.times[0]))
    return {c.name: float(v.mean()) for c, v in zip(fields.channels, fields.values, strict=True)}


@pytest.mark.parametrize(
    ("name", "hour", "expected"),
    [
        ("cfgrib_r2_beside_u10_u100", 12, WINDS | {"u100m": 6, "v100m": -8}),
        ("era5_old_cds_expver", 12, {"t2m": 280}),
        ("era5_old_cds_expver", 18, {"t2m": 282}),
        ("era5_ncar_names", 12, WINDS | {"msl": 101300}),
    ],
)
def test_the_samples(data, name, hour, expected):
    assert held(data.parent / f"inputs/{name}.nc", NOON.replace(hour=hour)) == expected


def test_the_merra2_sample(data, caplog):
    path = data.parent / "inputs/merra2_pressure_levels.nc"
    means = held(path)
    assert [means["z500"], means["z300"]] == pytest.approx([53446.2, 87769.5], rel=1e-6)
    assert [means[name] for name in ("u500", "msl", "sp")] == [10, 101300, 98000]
    assert caplog.text.count("below the ground") == 1
    z, t = read_fields(path, parse_channels(["z850", "t850"])).values
    assert np.abs(z / G - 1470).max() < 50 and np.abs(t - 263).max() < 10


@pytest.mark.parametrize(
    ("names", "channels"),
    [
        ("u100", "u100m"),
        ("u100 u500", "u100 u500"),
        ("u100 u200 u50", "u100 u200 u50"),
        ("u100 t100", "u100 t100"),
        ("u10 u100 r2", "u10m u100m"),
        ("u10 u100 q2 t2", "u10m u100m t2m"),
        ("u10 u80 u100 u200", "u10m u100m"),
        ("u10 u100 u500 r2 t2m", "u10m u100 u500 t2m"),
        ("u10 u10m z500", "u10 u10m z500"),
        ("u10 z10 msl", "u10 z10 msl"),
        ("u10 u50 u500", "u10 u50 u500"),
        ("t1 t2 t3", "t1 t2 t3"),
        ("T2M T10M U2M U10M U50M U850 H500 OMEGA500 TQV", "t2m u10m u850 z500 w500 tcwv"),
        ("VAR_2T VAR_100U VAR_2D SP", "t2m u100m sp"),
        ("TMP_500mb TMP_2maboveground TMP_surface UGRD_10maboveground", "t500 t2m u10m"),
        ("tmp2m ugrd100m ugrd80m prmslmsl pressfc", "t2m u100m msl sp"),
        ("zg500 ta850 ua100m tasmax", "z500 t850 u100m"),
    ],
)
def test_what_a_number_in_a_name_means(tmp_path, names, channels):
    path = stored(tmp_path, *(flat(name, "1") for name in names.split()))
    archive = open_archive(path)
    assert archive.stored_at(archive.times[0]) == parse_channels(channels.split())


def test_attributes_outrank_the_company_of_a_name(tmp_path):
    winds = (flat(f"u{h}", "m/s", h, long_name=f"{h} metre U wind component") for h in (100, 200))
    at_10_hpa = flat("v10", "m/s", 3, long_name="northward_wind_at_10_hPa")
    path = stored(tmp_path, *winds, flat("u500", "m/s", 5), at_10_hpa)
    assert held(path) == {"u100m": 100, "u500": 5, "v10": 3}


def test_standard_names_with_a_height(tmp_path):
    height = {"standard_name": "height", "units": "m"}
    screen = flat("screen", "degC", 7, standard_name="air_temperature")
    hottest = flat("hot", "K", standard_name="air_temperature", cell_methods="time: maximum")
    pressure = flat("p", "hPa", 1013, standard_name="air_pressure_at_sea_level")
    both = xr.merge([screen, hottest, pressure]).assign_coords(height=((), 1.5, height))
    assert held(stored(tmp_path, both)) == pytest.approx({"t2m": 280.15, "msl": 101300})

    wind = dataset("wind", "m s-1", np.reshape([3, 4, 5], (3, 1, 1)), (10, 80, 100))
    wind.wind.attrs["standard_name"], wind.level.attrs = "x_wind", height
    assert held(stored(tmp_path, wind)) == {"u10m": 3, "u100m": 5}


def test_a_temperature_with_no_level_is_not_taken_for_2_m(tmp_path):
    sigma = flat("air", "degK", level_desc="Surface", long_name="Air temperature at sigma 0.995")
    wind = flat("uwnd", "m/s", 4, long_name="4xDaily u-wind at 10 m")
    assert held(stored(tmp_path, sigma, wind)) == {"u10m": 4}


def test_thredds_and_grads(tmp_path):
    height = dataset("Geopotential_height_isobaric", "gpm", 5000.0, [50000]).rename(
        level="isobaric"
    )
    height.isobaric.attrs["units"] = "Pa"
    name = "u-component_of_wind_height_above_ground"
    wind = dataset(name, "m/s", 2.0, [10, 20]).rename(level="height_above_ground1")
    wind.height_above_ground1.attrs["units"] = "m"
    path = stored(tmp_path, height, wind, dataset("tmpprs", "K", 250.0, [850]))
    assert held(path) == pytest.approx({"z500": 5000 * G, "u10m": 2, "t850": 250})


def test_hybrid_levels_in_hectopascals_are_not_pressure_levels(tmp_path):
    data = dataset()
    data.level.attrs["standard_name"] = "atmosphere_hybrid_sigma_pressure_coordinate"
    with pytest.raises(InputError, match="no known variable"):
        open_archive(stored(tmp_path, data))


@pytest.mark.parametrize("labels", [[5, 1], ["0005", "0001"]])
def test_final_era5_comes_before_preliminary(tmp_path, labels):
    expver = xr.DataArray(labels, dims="expver")
    for final, expected in (280.0, 280), (np.nan, 282):
        both = xr.concat([flat("t2m", "K", 282.0), flat("t2m", "K", final)], expver)
        assert held(stored(tmp_path, both)) == {"t2m": expected}


@pytest.mark.parametrize(("units", "value"), [("%", 0.8), ("1", 80.0)])
def test_relative_humidity_that_belies_its_units_is_not_converted(tmp_path, units, value):
    path = stored(tmp_path, dataset(), dataset("RH", units, value))
    with pytest.raises(InputError, match=r"r850 reaches .* units must be wrong"):
        read_fields(path, parse_channels(["q850"]))


LEVELS = np.array([1000, 925, 850, 700, 600, 500])
# ICAO's standard atmosphere at those levels.
HEIGHTS = np.array([110.9, 762.0, 1457.3, 3012.2, 4206.4, 5574.4])
KELVINS = np.array([287.43, 283.20, 278.68, 268.57, 260.81, 251.92])


def mountains(warming=0.0):
    """Like MERRA-2, whose levels stop at the ground. One row has ground from 1013 to 570 hPa."""
    sp = np.full(GRID.shape, 101300.0)
    sp[2] = np.linspace(101300, 57000, 12)
    above = np.where(100 * LEVELS[:, None, None] <= sp, 1, np.nan)
    columns = {"H": ("m", HEIGHTS), "T": ("K", KELVINS + warming), "U": ("m s-1", LEVELS / 100)}
    parts = [dataset(n, u, v[:, None, None] * above, LEVELS) for n, (u, v) in columns.items()]
    return xr.merge([*parts, flat("PS", "Pa", sp)])


@pytest.mark.parametrize("without", [[], ["PS"]])
def test_the_standard_atmosphere_goes_on_below_the_ground(tmp_path, caplog, without):
    path = stored(tmp_path, mountains().drop_vars(without))
    z, t, u = (read_fields(path, parse_channels(f"{v}{p}" for p in LEVELS)).values for v in "ztu")
    np.testing.assert_allclose(z[:, 2].T / G, np.tile(HEIGHTS, (12, 1)), atol=0.5)
    np.testing.assert_allclose(t[:, 2].T, np.tile(KELVINS, (12, 1)), atol=0.02)
    assert u[:, 2, -1].tolist() == [5] * 6 and u[:, 2, 1].tolist() == [9.25, 9.25, 8.5, 7, 6, 5]
    assert "z1000 at 2020-11-01 12:00Z lacks 11 of its 84 values, below the ground" in caplog.text


def test_under_a_hot_plateau_the_air_stays_near_298_k(tmp_path):
    t = read_fields(stored(tmp_path, mountains(25)), parse_channels(["t1000"])).values[0, 2]
    assert t[1] == pytest.approx((283.20 + 25) * 287.43 / 283.20, abs=0.05)  # as under lowland
    # The ground is at 4,500 m and 283.9 K. In such warm air 1000 hPa is 290 m below sea level.
    assert t[-1] == pytest.approx(298 + 290 * (298 - 283.9) / 4500, abs=0.05)


def test_gaps_that_are_not_below_the_ground_are_refused(tmp_path):
    over_values, over_the_sea, no_temperature = mountains(), mountains(), mountains().drop_vars("T")
    over_values.H[0, 1, 5, 5] = np.nan
    over_the_sea.H[0, :2, 5] = np.nan
    for data in over_values, over_the_sea, no_temperature:
        with pytest.raises(InputError, match=r"z925 .* lacks .* complete fields"):
            read_fields(stored(tmp_path, data), parse_channels(["z925"]))


@pytest.mark.parametrize("kind", ["mountains", "expver", "numbered"])
def test_mutated_files_end_in_finite_values_or_one_line(tmp_path, kind):
    versions = [flat("t2m", "K", 280.0), flat("t2m", "K", np.nan)]
    data = {
        "mountains": mountains().assign(PHIS=flat("PHIS", "m+2 s-2", pattern()).PHIS),
        "expver": xr.concat(versions, xr.DataArray([1, 5], dims="expver")),
        "numbered": xr.merge([flat("u10", "m/s", long_name="10 m wind"), flat("z500", "m")]),
    }[kind]
    whole = bytes(data.to_netcdf(engine="scipy"))
    random, path, read = np.random.default_rng(0), tmp_path / "a", 0
    for _ in range(40):
        path.write_bytes(mutated(whole[:900], random) + whole[900:])  # the names and attributes
        try:
            read_surface(path)
            assert np.isfinite(list(held(path).values())).all()
            read += 1
        except InputError as error:
            assert str(error).startswith(str(path)) and "\n" not in str(error)
    assert 0 < read < 40
