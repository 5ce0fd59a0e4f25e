"""Which file's sea and land stand for a time."""

from datetime import timedelta

import numpy as np
import pytest
import xarray as xr

from firstguess.inputs.carried import latest_fields
from firstguess_obsproc.channels import parse_channels
from firstguess_obsproc.grid import Grid
from support.runs import HOUR, START, write_uniform

DAY = timedelta(days=1)
GRID = Grid.regular(30)


def chosen(entries, names="sst", time=START):
    warnings = []
    fields = latest_fields(
        entries, parse_channels(names.split()), time, GRID, 10 * DAY, warnings.append
    )
    return {c.name: round(float(f.values.mean()), 2) for c, f in fields.items()}, "\n".join(
        warnings
    )


@pytest.mark.parametrize("entry", ["", "*/*.grib", "%Y/%m%d%H.grib"])
def test_the_latest_that_is_not_from_the_future(tmp_path, entry):
    for hours, sst in (-60, 281), (-12, 282), (1, 283):
        time = START + hours * HOUR
        write_uniform(tmp_path / f"{time:%Y/%m%d%H}.grib", time, sst=sst)
    entries = [tmp_path / entry]
    assert chosen(entries) == ({"sst": 282}, "")
    assert chosen(entries, time=START - 13 * HOUR) == ({"sst": 281}, "")
    assert chosen(entries, time=START + HOUR + 10 * DAY) == ({"sst": 283}, "")
    for time in (START - 3 * DAY, START + 11 * DAY):
        fields, warnings = chosen(entries, time=time)
        assert not fields and "sst" in warnings


def test_a_field_with_a_daily_cycle_must_be_of_that_very_time(tmp_path):
    write_uniform(tmp_path / "a", START, sst=280, skt=290, tcc=0.5)
    assert chosen([tmp_path], "sst skt tcc sic") == ({"sst": 280, "skt": 290, "tcc": 0.5}, "")
    assert chosen([tmp_path], "sst skt tcc", START + 6 * HOUR) == ({"sst": 280}, "")


def test_one_feed_that_stops_is_named_while_another_goes_on(tmp_path):
    write_uniform(tmp_path / "sea", START - 11 * DAY, sst=280)
    write_uniform(tmp_path / "ice", START, sic=0.5)
    fields, warnings = chosen([tmp_path], "sst sic")
    assert fields == {"sic": 0.5} and "usable sst from the 10 days" in warnings
    assert "absent: no readable file" in chosen([tmp_path / "ice", tmp_path / "absent"], "sic")[1]


@pytest.mark.parametrize("fault", ["cut short", "check its units", "two different fields"])
def test_an_unsound_file_gives_way_to_an_older_one(tmp_path, fault, caplog):
    write_uniform(tmp_path / "old", START - DAY, sst=280)
    new = write_uniform(tmp_path / "new", START, sst=15 if "units" in fault else 288)
    if fault == "cut short":
        new.write_bytes(new.read_bytes()[:-9])
    if "different" in fault:
        write_uniform(tmp_path / "other", START, sst=289)
    fields, warnings = chosen([tmp_path])
    assert fields == {"sst": 280} and fault in warnings + caplog.text


def test_a_file_that_is_replaced_is_read_again(tmp_path):
    for day, sst in (-1, 280), (0, 281):
        write_uniform(tmp_path / "latest", START + day * DAY, sst=sst)
        assert chosen([tmp_path / "latest"]) == ({"sst": sst}, "")


@pytest.mark.parametrize("entry", ["sea.zarr", "*.zarr", "", "sea.nc"])
def test_a_masked_series_in_celsius(tmp_path, entry):
    fine = Grid.regular(10)
    values = np.ones((3, *fine.shape)) * [[[10]], [[11]], [[12]]]
    values[:, 4:9, 5:20] = np.nan
    days = np.datetime64(START.replace(tzinfo=None), "ns") + np.arange(-36, 36, 24).astype("m8[h]")
    sea = xr.Dataset(
        {"sst": (("time", "lat", "lon"), values, {"units": "degC"})},
        {"time": days, "lat": fine.lat, "lon": fine.lon},
    )
    if entry.endswith(".nc"):
        sea.to_netcdf(tmp_path / entry)
    else:
        sea.to_zarr(tmp_path / "sea.zarr", consolidated=False)
    assert chosen([tmp_path / entry]) == ({"sst": 284.15}, "")
