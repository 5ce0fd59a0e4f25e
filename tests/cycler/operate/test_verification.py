"""`firstguess verify`, on fields whose errors are known."""

import json
from datetime import timedelta

import numpy as np
import pytest
import xarray as xr

from firstguess_obsproc.channels import parse_channels
from firstguess_obsproc.fields import Fields, write_grib
from firstguess_obsproc.grid import Grid
from firstguess_obsproc.observations import Observations, Variable
from firstguess_obsproc.writers.table import write_table
from support.runs import START, cli

GRID, CHANNELS = Grid.regular(10), parse_channels(["t500", "t850"])
DAY, DATE = timedelta(days=1), np.datetime64(START.replace(tzinfo=None), "s")
LAT = np.repeat([50, 0, -50], 20)


def temperature(start, lead, grid=GRID):
    """The truth warms by 5 K a day. Each day of lead adds 1 K of error at 500 hPa and 2 K at 850
    hPa, and twice that in the south."""
    error = lead * np.multiply.outer([1, 2], 1 + (grid.lat < -20))[..., None]
    return np.broadcast_to(260 + 5 * (start + lead) + error, (2, *grid.shape)).astype("f")


def write(path, start, leads, grid=GRID):
    with path.open("wb") as file:
        for lead in leads:
            fields = Fields(
                temperature(start, lead, grid), grid, CHANNELS, START + (start + lead) * DAY
            )
            write_grib(file, fields, "background", step=lead * DAY)
    return path


@pytest.fixture
def obs(tmp_path):
    """With one wrong digit each day, and reports that come two hours late."""
    for day in range(4):
        tables = [
            Observations.of(
                time=DATE + np.timedelta64(24 * day + late, "h"),
                station=[f"S{n}" for n in range(60)],
                lat=LAT,
                lon=np.arange(60) % 20 * 18,
                pressure=pressure,
                variable=Variable.T,
                value=260 + 5 * day + late - 70 * (np.arange(60) == 0) * (pressure == 50_000),
                error=1,
            )
            for pressure in (50_000, 85_000)
            for late in (0, 2)
        ]
        write_table(tmp_path / f"obs{day}.csv", Observations.concatenate(tables))
    return sorted(tmp_path.glob("obs*"))


def scores(*arguments):
    result = cli("verify", *arguments, "--json")
    assert result.exit_code == 0, result.output
    return {
        (row["hours"], row["level"], row["region"]): tuple(
            row[name] and round(row[name], 2)
            for name in ("count", "bias", "forecast", "persistence")
        )
        for row in json.loads(result.stdout)["scores"]
    }


def dataset(layout):
    """Two forecasts, as WeatherBench 2, cfgrib and CF's own conventions lay them out."""
    values = [[temperature(start, lead) for lead in range(3)] for start in range(2)]
    starts, leads = (
        DATE + np.arange(2) * np.timedelta64(1, "D"),
        np.arange(3) * np.timedelta64(24, "h"),
    )
    first, second = {
        "weatherbench": ("time", "prediction_timedelta"),
        "cfgrib": ("time", "step"),
    }.get(layout, ("forecast_reference_time", "n"))
    coords = {first: starts, "level": [500, 850], "lat": GRID.lat, "lon": GRID.lon}
    coords |= {} if layout == "cf" else {second: leads}
    valid = (first, second), starts[:, None] + leads
    coords |= {"cf": {"time": valid}, "cfgrib": {"valid_time": valid}}.get(layout, {})
    dims = (first, second, "level", "lat", "lon")
    return xr.Dataset({"temperature": (dims, np.array(values), {"units": "K"})}, coords)


@pytest.mark.parametrize("layout", ["whole", "one lead a file", "weatherbench", "cfgrib", "cf"])
def test_errors_by_lead_level_and_region(tmp_path, obs, layout):
    if layout == "whole":
        files = [write(tmp_path / f"f{start}", start, range(3)) for start in range(2)]
    elif layout == "one lead a file":
        files = [write(tmp_path / f"f{s}{n}", s, [n]) for s in range(2) for n in range(3)]
    else:
        dataset(layout).to_netcdf((files := [tmp_path / "f.nc"])[0])
    found = scores(*files, "--obs", *obs)
    assert found[24, 500, "north"] == (38, 1, 1, 5)
    assert found[48, 850, "south"] == (40, 8, 8, 10)
    assert found[48, 850, "globe"] == (120, round(16 / 3, 2), round(32**0.5, 2), 10)
    assert found[24, None, "tropics"] == (80, 1.5, round(2.5**0.5, 2), 5)
    assert len(found) == 3 * 3 * 4


def test_the_table_and_a_folder_that_holds_the_forecast_too(tmp_path, obs):
    output = cli("verify", write(tmp_path / "f", 0, range(2)), "--obs", tmp_path).output
    line = "850 hPa temperature K 24 h 60 2.67 2.83 (5.00) 2.00 (5.00) 2.00 (5.00) 4.00 (5.00) −43%"
    assert line in " ".join(output.split()) and "2 gross values" in output


def test_persistence_needs_the_analysis(tmp_path, obs):
    forecast, analysis = write(tmp_path / "f", 0, [1]), write(tmp_path / "a", 0, [0])
    assert "no persistence" in cli("verify", forecast, "--obs", *obs).stderr
    assert scores(forecast, "--obs", *obs)[24, 500, "north"] == (19, 1, 1, None)
    assert scores(forecast, analysis, "--obs", *obs)[24, 500, "north"] == (19, 1, 1, 5)


def test_a_regional_grid_a_region_and_a_list_of_stations(tmp_path, obs):
    regional = write(tmp_path / "r", 0, range(2), Grid(GRID.lat[2:7], GRID.lon[3:10]))
    whole = write(tmp_path / "f", 0, range(2))
    (tmp_path / "list").write_text("S2\nS3\nS4\nS5\n")
    for given in (
        [regional],
        [whole, "--region=30,70,30,90"],
        [whole, f"--stations={tmp_path}/list"],
    ):
        assert scores(*given, "--obs", *obs)[24, 850, "globe"] == (4, 2, 2, 5)


def test_what_cannot_be_scored_is_refused(tmp_path, obs):
    undated = dataset("cf").isel(forecast_reference_time=0, drop=True).swap_dims(n="time")
    undated.to_netcdf(tmp_path / "f.nc")
    assert (
        scores(tmp_path / "f.nc", "--start", "2017102800", "--obs", *obs)[48, 850, "north"][2] == 4
    )
    forecast, other = write(tmp_path / "f", 0, [1]), write(tmp_path / "g", 0, [1], Grid.regular(15))
    cases = {
        "give --start": [tmp_path / "f.nc", "--obs", *obs],
        "before its start": [tmp_path / "f.nc", "--start", "2017102900", "--obs", *obs],
        "valid at 2017-10-29 00Z": [forecast, "--obs", obs[0]],
        "two different fields": [forecast, other, "--obs", *obs],
        "absent": [forecast, "--obs", tmp_path / "absent"],
        "is not GRIB": [obs[0], "--obs", *obs],
    }
    for words, arguments in cases.items():
        result = cli("verify", *arguments)
        assert (result.exit_code, words in result.output) == (2, True), result.output
