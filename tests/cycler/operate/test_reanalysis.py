"""`reanalyse` and `run --streams`, on a tiny run whose weather stands still."""

import json
import shutil
from datetime import timedelta
from pathlib import Path

import numpy as np
import pytest
import xarray as xr
import zarr

import firstguess
from firstguess.config.run import Config
from firstguess.config.training import TrainSettings
from firstguess.core.bundle import read_bundle
from firstguess.operate.reanalysis import reanalyse
from firstguess.operate.streams import split
from firstguess.training.analyses import Settled
from firstguess_obsproc.channels import parse_channels
from firstguess_obsproc.errors import InputError
from firstguess_obsproc.fields import open_archive
from firstguess_obsproc.grid import Grid
from support.runs import STATIONS, cli, climate, cycle_time, made, names, save, settings, write_csv
from support.runs import write_guess as guess
from support.workers import local_workers

CYCLES = 14


def keys(root, cycles=CYCLES):
    given = settings(root, end=cycle_time(cycles - 1))
    write_csv(root / "obs" / "all.csv", map(cycle_time, range(CYCLES)))
    guess(given["first_guess"], cycle_time(0), warmer=2)
    return given


@pytest.fixture(scope="module")
def run(tmp_path_factory):
    root = tmp_path_factory.mktemp("run")
    firstguess.run(**keys(root) | {"keep.restarts": 2})
    reanalyse([root / "out"], root / "whole.zarr", None, None, 24, {})
    return root / "out"


def opened(path):
    return xr.open_zarr(path, chunks=None).load()


def whole(run):
    return opened(run.parent / "whole.zarr")


def done(*arguments):
    result = cli(*arguments)
    assert result.exit_code == 0, result.output
    return result


def test_with_no_lag_it_gathers_the_analyses(run, tmp_path):
    done("reanalyse", run, "--out", tmp_path / "a.zarr", "--lag", 0)
    store = opened(tmp_path / "a.zarr")
    xr.testing.assert_identical(store.t2m.drop_attrs(), firstguess.open_run(run).t2m.drop_attrs())
    np.testing.assert_array_equal(store.t2m_spread, firstguess.open_run(run, "spread").t2m)
    assert store.t2m.units == "K" and store.spin_up.all() and not store.lag_hours.any()


def test_later_reports_mend_the_first_analyses(run):
    store, truth = whole(run), climate(whole(run).lat)
    place = {"lat": np.linspace(-55, 55, STATIONS), "lon": np.arange(STATIONS) * 97.0 % 360}
    place = {name: xr.DataArray(values, dims="station") for name, values in place.items()}
    smoothed, filtered = (
        float(abs(x.t2m[1:3] - truth).sel(place, method="nearest").mean())
        for x in (store, firstguess.open_run(run))
    )
    assert smoothed < 0.9 * filtered
    share = store.t2m_spread / firstguess.open_run(run, "spread").t2m
    assert share.max() <= 1 + 1e-6 and share[1].min() < 0.95
    assert store.lag_hours[:-4].min() >= 24 and store.lag_hours[-1] == 0


def settled_from(n, run, folder):
    """The run is shorter than a spin-up."""
    store = shutil.copytree(run.parent / "whole.zarr", folder / "settled.zarr")
    zarr.open_array(store / "spin_up", mode="r+")[n:] = 0
    return store


def test_training_skips_the_spin_up(run, tmp_path):
    for archive in (settled_from(3, run, tmp_path), tmp_path):
        data = Settled(TrainSettings(archive=[archive]))
        assert data.training + data.held_out == [cycle_time(n) for n in range(3, CYCLES)]
    with pytest.raises(InputError, match="all its times are spin-up"):
        Settled(TrainSettings(archive=[run.parent / "whole.zarr"]))


def test_training_learns_from_the_states_and_not_their_spread(run, tmp_path):
    fields = open_archive(run.parent / "whole.zarr").read(cycle_time(3), parse_channels(["t2m"]))
    np.testing.assert_array_equal(fields.values[0], whole(run).t2m[3])
    design = {"network": {"width": 8, "depth": 1, "patch": 2}, "stages": [{"updates": 2}]}
    design |= {"archive": [settled_from(3, run, tmp_path)], "hold_out_from": cycle_time(8)}
    done("train", save(tmp_path / "train.yaml", design), "--out", tmp_path / "model")
    assert read_bundle(tmp_path / "model", "forecast").channels == fields.channels


def test_it_goes_on_after_a_kill(run, tmp_path, monkeypatch):
    out = tmp_path / "a.zarr"
    done("reanalyse", run, "--out", out, "--end", names(2)[0])
    with monkeypatch.context() as patch:
        patch.setattr(zarr, "consolidate_metadata", lambda *_, **__: 1 / 0)
        assert cli("reanalyse", run, "--out", out).exit_code == 1
    xr.testing.assert_equal(opened(out), whole(run).isel(time=slice(3)))
    done("reanalyse", run, "--out", out)
    xr.testing.assert_identical(opened(out), whole(run))
    assert "nothing to do" in done("reanalyse", run, "--out", out).output


def test_a_longer_run_gives_the_last_times_their_lag(run, tmp_path):
    for cycles in (7, CYCLES):
        firstguess.run(**keys(tmp_path, cycles) | {"keep.restarts": 2})
        done("reanalyse", tmp_path / "out", "--out", tmp_path / "a.zarr")
    xr.testing.assert_equal(opened(tmp_path / "a.zarr"), whole(run))


def test_workers_give_the_same_store(run, tmp_path):
    done("reanalyse", run, "--out", tmp_path / "a.zarr", "--workers", 2)
    with local_workers(2) as client:
        cluster = f"cluster={client.scheduler.address}"
        done("reanalyse", run, "--out", tmp_path / "b.zarr", "--set", cluster)
    for name in "ab":
        xr.testing.assert_identical(opened(tmp_path / f"{name}.zarr"), whole(run))


@pytest.mark.parametrize(
    ("arguments", "cause"),
    [
        (["--lag", 12], "another lag"),
        (["--lag", 5], "multiple"),
        (["--start", 2020010100], "change --start"),
        (["--set", "grid=5"], "takes only"),
    ],
)
def test_what_does_not_fit_is_refused(run, arguments, cause):
    result = cli("reanalyse", run, "--out", run.parent / "whole.zarr", *arguments)
    assert result.exit_code == 2 and cause in result.output


def test_nothing_else_is_overwritten(run, tmp_path):
    xr.Dataset({"x": ("a", [1])}).to_zarr(tmp_path / "theirs.zarr", zarr_format=2)
    for out in (tmp_path / "theirs.zarr", run, run / names(0)[0] / "cycle.json"):
        assert "is not a reanalysis" in cli("reanalyse", run, "--out", out).output
    firstguess.run(**keys(tmp_path, 2) | {"seed": 1})
    result = cli("reanalyse", tmp_path / "out", "--out", run.parent / "whole.zarr")
    assert result.exit_code == 2 and "another analysis" in result.output


def test_a_cycle_without_reports_is_bridged(tmp_path):
    """With the bundled model, one of its channels, and members on a coarser grid."""
    given = keys(tmp_path, 4) | {"on_missing": "forecast-only", "model": "bundled"}
    given["ensemble.grid"] = 45
    write_csv(tmp_path / "obs" / "all.csv", map(cycle_time, (0, 1, 3)))
    firstguess.run(**given)
    done("reanalyse", tmp_path / "out", "--out", tmp_path / "a.zarr")
    change = opened(tmp_path / "a.zarr").t2m - firstguess.open_run(tmp_path / "out").t2m
    assert 0.05 < abs(change[2]).max() < 10


@pytest.mark.parametrize("name", ["run-format-1", "run-5e36046"])
def test_a_released_run_is_reanalysed(name, tmp_path):
    out = shutil.copytree(Path(__file__).parents[2] / "fixtures" / name, tmp_path / "out")
    done("reanalyse", out, "--out", tmp_path / "a.zarr")
    store, spread = opened(tmp_path / "a.zarr"), firstguess.open_run(out, "spread")
    for channel, field in firstguess.open_run(out).items():
        assert 0 < abs(store[channel] - field).mean() < 2 * spread[channel].mean()


def test_the_window_of_an_earlier_release_is_not_inherited(run, tmp_path):
    out = shutil.copytree(run, tmp_path / "out")
    path = out / names(CYCLES - 1)[0] / "cycle.json"
    record = json.loads(path.read_text())
    record["settings"] |= {"window.loops": 2, "window.iterations": None}
    path.write_text(json.dumps(record))
    done("reanalyse", out, "--out", tmp_path / "a.zarr", "--end", names(0)[0])
    xr.testing.assert_equal(opened(tmp_path / "a.zarr"), whole(run).isel(time=[0]))


def test_streams_are_equally_long_and_overlap():
    year = Config(start="2001010100", end="2001123118", first_guess=["guess"])
    streams = split(year, 4, timedelta(days=10))
    assert (streams[0].start, streams[-1].end) == (year.start, year.end)
    assert len({stream.end - stream.start for stream in streams}) == 1
    assert streams[0].end + year.step - streams[1].start == timedelta(days=10)
    assert [bool(stream.first_guess) for stream in streams] == [True, False, False, False]


def test_streams_are_joined_and_their_seam_is_measured(run, tmp_path):
    config, out = save(tmp_path / "run.yaml", keys(tmp_path)), tmp_path / "out"
    assert "stream-02: " in done("run", config, "--streams", 2, "--overlap", 1).output
    assert made(out / "stream-01") == names(*range(9))
    assert made(out / "stream-02") == names(*range(5, 14))
    assert "another split" in cli("run", config, "--streams", 3, "--overlap", 1).output

    assert (
        "spreads apart" in done("reanalyse", out, "--out", tmp_path / "a.zarr", "--lag", 0).output
    )
    store = opened(tmp_path / "a.zarr")
    first, second = (firstguess.open_run(out / f"stream-0{n}").t2m for n in (1, 2))
    np.testing.assert_array_equal(store.t2m, np.concatenate([first, second[4:]]))
    np.testing.assert_array_equal(first, firstguess.open_run(run).t2m[:9])
    (seam,) = store.seams.values()
    squares = ((first[8] - second[3]) ** 2).weighted(
        store.lat.copy(data=Grid.regular(30).row_weights)
    )
    assert seam["t2m"] == pytest.approx(float(squares.mean()) ** 0.5, rel=0.01)
