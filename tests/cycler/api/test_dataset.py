import asyncio
from datetime import datetime

import numpy as np
import pytest

from firstguess import InputError, RunSource, open_run
from firstguess_obsproc.channels import parse_channels
from firstguess_obsproc.fields import read_fields
from support.gribs import GRID, TIME
from support.stored import EARLIER, stored_run, true_fields

CHANNELS = parse_channels(["t2m", "u100", "t500", "q500"])
EXPECTED = np.array([true_fields(CHANNELS, time=time).values for time in (EARLIER, TIME)])


@pytest.fixture
def run(tmp_path):
    return stored_run(tmp_path / "run", CHANNELS).parent


def test_a_run_opens_as_a_dataset(run):
    analysis = open_run(str(run))
    assert list(analysis) == ["t2m", "u100", "t500", "q500"]
    assert analysis.q500.units == "kg kg-1"
    assert list(analysis.time.values) == list(np.array(["2020-11-01T06", "2020-11-01T12"], "M8"))
    np.testing.assert_allclose(analysis.to_dataarray().transpose("time", ...), EXPECTED, 1e-5)
    np.testing.assert_allclose((open_run(run, "background") - analysis).t2m, 2, atol=1e-3)
    np.testing.assert_allclose(open_run(run, "spread").t2m, 2**0.5)


@pytest.mark.parametrize(
    "key", [(1, 2, 3), (slice(None, None, -1), 2), (0, [4, 1], slice(2, 9, 3)), (slice(0, 0),)]
)
def test_indexing_is_as_in_numpy(run, key):
    np.testing.assert_allclose(open_run(run).t2m[key], EXPECTED[:, 0][key], 1e-5, strict=True)


def test_dask_can_take_over(run):
    mean = open_run(run).t2m.chunk(time=1).mean("time").compute(scheduler="threads")
    np.testing.assert_allclose(mean, EXPECTED[:, 0].mean(0), 1e-5)


def test_only_the_cycles_that_are_used_are_read(run):
    (run / "2020110106/analysis.grib2").write_bytes(b"")
    t2m = open_run(run).t2m
    np.testing.assert_allclose(t2m.sel(time="2020-11-01T12"), EXPECTED[1, 0], 1e-5)
    with pytest.raises(InputError, match="2020110106"):
        t2m.load()


def test_a_saved_dataset_reads_back_as_fields(run, tmp_path):
    open_run(run).to_netcdf(tmp_path / "a")
    fields = read_fields(tmp_path / "a", CHANNELS, time=TIME)
    np.testing.assert_allclose(fields.values, EXPECTED[1], 1e-5)


def test_the_source_answers_in_the_order_asked(run):
    times = np.array(["2020-11-01T12", "2020-11-01T06"], "datetime64[ns]")
    array = RunSource(run)(times, np.array(["t500", "t2m"]))
    assert array.dims == ("time", "variable", "lat", "lon")
    assert (array.time == times).all()
    np.testing.assert_allclose(array, EXPECTED[::-1, [2, 0]], 1e-5)


@pytest.mark.parametrize("time", ["2020-11-01T12", "2020-11-01T14+02"])
def test_the_source_takes_one_time_and_another_grid(run, time):
    array = asyncio.run(RunSource(run, degrees=10).fetch(datetime.fromisoformat(time), "t2m"))
    np.testing.assert_allclose(array.sel(lat=GRID.lat, lon=GRID.lon), EXPECTED[1:, :1], 1e-5)


def test_the_source_names_what_it_lacks(run):
    with pytest.raises(InputError, match=r"lacks msl$"):
        RunSource(run)(TIME, ["r500", "msl"])
    with pytest.raises(InputError, match="no analysis for 2020-11-02T00"):
        RunSource(run)(np.datetime64("2020-11-02"), "t2m")
