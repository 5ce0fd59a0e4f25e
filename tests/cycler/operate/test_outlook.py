"""Forecasts from stored analyses, and their scores against later observations."""

import json
import shutil
from dataclasses import dataclass, replace
from datetime import timedelta

import numpy as np
import pandas as pd
import pytest
import xarray as xr

import firstguess
from firstguess.config.loading import load_settings
from firstguess.config.run import Config
from firstguess.verify.forecasts import Key
from firstguess.verify.history import open_runs
from firstguess_obsproc.errors import InputError
from firstguess_obsproc.fields import open_archive, read_fields
from support import heating
from support.runs import cli, cycle_time, settings, write_csv, write_uniform


@dataclass(frozen=True)
class Warming:
    grid: object
    channels: tuple
    rate: float
    step, history = timedelta(hours=6), 2

    def __call__(self, states):
        now = states[-1]
        return replace(now, values=now.values + self.rate, time=now.time + self.step)


def build(*, weights, grid, channels, device):
    return Warming(grid, channels, float(weights.read_text()))


def run(root, rate, cycles, **keys):
    (root / "rate").write_text(str(rate))
    write_csv(root / "obs/all.csv", [cycle_time(n) for n in range(cycles)])
    keys |= {"model": f"{__name__}:build", "weights": root / "rate", "end": cycle_time(cycles - 1)}
    guess = settings(root, **keys)
    return firstguess.run(**guess | {"first_guess": [], "cold_start": guess["first_guess"]})


@pytest.fixture(scope="module")
def cycles(tmp_path_factory):
    keys = {"forecast_hours": [6, 18], "report": True, "keep.restarts": 2}
    return run(tmp_path_factory.mktemp("run"), 0.5, 6, **keys)


def opened(path):
    return xr.load_dataset(path, engine="cfgrib", indexpath="").t2m


@pytest.mark.parametrize("n", [2, 5], ids=["from analyses", "from the restart"])
def test_the_command_writes_the_models_forecast(cycles, tmp_path, n):
    assert (cycles[n] / "restart.safetensors").exists() == (n == 5)
    out = tmp_path / "f.grib2"
    result = cli("forecast", cycles[n], "--hours", 42, "--every", 18, "--out", out)
    assert result.exit_code == 0, result.output
    theirs = opened(out)
    assert theirs.time.values == np.datetime64(cycle_time(n).replace(tzinfo=None))
    assert (theirs.step / np.timedelta64(1, "h")).values.tolist() == [18, 36, 42]
    if n == 5:  # The run's own forecast has the same correction of the model's bias.
        np.testing.assert_array_equal(theirs[0], opened(cycles[n] / "forecast.grib2")[1])
    else:
        assert "bias is not removed" in result.output
        warming = (theirs - opened(cycles[n] / "analysis.grib2").values).values.T
        np.testing.assert_allclose(warming - [1.5, 3, 3.5], 0, atol=0.005)


def test_what_cannot_be_forecast_is_refused_and_nothing_is_written(cycles, tmp_path):
    out, last = tmp_path / "f.grib2", cycles[-1]
    (tmp_path / "wild").write_text("50")
    moved = shutil.copytree(last, tmp_path / "moved")
    record = json.loads((moved / "cycle.json").read_text())
    record["settings"]["weights"] = str(tmp_path / "wild")
    (moved / "cycle.json").write_text(json.dumps(record))
    cases = [
        ([last, "--hours", 7], 2, "multiple of the model's step of 6 h"),
        ([last, "--hours", 0], 2, "give 1 to 1080"),
        ([last, "--hours", 10**9], 2, "give 1 to 1080"),
        ([last, "--hours", 6, "--out", last / "analysis.grib2"], 2, "the cycle's own files"),
        ([last.parent, "--hours", 6], 2, "not a cycle's folder"),
        ([cycles[0], "--hours", 6], 2, "which has no analysis"),
        ([moved, "--hours", 6], 2, "has changed since"),
        ([last, "--hours", 24, "--weights", tmp_path / "wild"], 1, "blew up"),
    ]
    for arguments, code, message in cases:
        result = cli("forecast", "--out", out, *arguments)
        assert (result.exit_code, message in result.output) == (code, True), result.output
    assert not out.exists()


@pytest.mark.parametrize("model", ["persistence", "bundled"])
def test_another_model_has_neither_the_runs_weights_nor_its_bias(cycles, tmp_path, model):
    out = tmp_path / "f.grib2"
    result = cli("forecast", cycles[5], "--model", model, "--hours", 6, "--out", out)
    assert result.exit_code == 0 and "warning" not in result.output, result.output
    change = np.abs(opened(out).values - opened(cycles[5] / "analysis.grib2").values).max()
    assert change < 0.005 if model == "persistence" else 0.1 < change < 20


def test_the_bias_belongs_to_the_contents_of_the_weights(cycles, tmp_path):
    def warming(rate):
        (tmp_path / "rate").write_text(rate)
        flags = ["--weights", tmp_path / "rate", "--hours", 6, "--out", tmp_path / "f.grib2"]
        assert cli("forecast", cycles[5], *flags).exit_code == 0
        return opened(tmp_path / "f.grib2").values - opened(cycles[5] / "analysis.grib2").values

    np.testing.assert_allclose(warming("0.50"), 0.5, atol=0.005)
    corrected = (
        opened(cycles[5] / "forecast.grib2")[0] - opened(cycles[5] / "analysis.grib2").values
    )
    np.testing.assert_array_equal(warming("0.5"), corrected)


def test_a_model_of_other_channels_on_another_grid_from_two_times(cycles, tmp_path):
    out = tmp_path / "f.grib2"

    def forecast(n, *fill):
        flags = ["--model", heating.NAME, "--hours", 12, "--out", out]
        return cli("forecast", cycles[n], *flags, *(f"--fill={path}" for path in fill))

    for n in (-1, 0, 4, 5):
        rest = {"skt": 280 + n, "q850": 0.001, "u100m": 0, "u10m": 0, "t2m": 200}
        write_uniform(tmp_path / f"fill/{cycle_time(n):%d%H}", cycle_time(n), **rest)
    for result, message in [
        (forecast(5), "needs skt, q850, u100m, u10m at 2017-10-29T00"),
        (forecast(4, tmp_path / "fill"), "needs skt, q850, u100m, u10m at 2017-10-28T18"),
        (forecast(5, tmp_path / "absent"), "absent: no such file"),
    ]:
        assert (result.exit_code, message in result.output) == (2, True), result.output
    assert not out.exists()

    for n in (0, 5):  # The first has no analysis before it.
        result = forecast(n, tmp_path / "fill/%d%H")
        assert result.exit_code == 0, result.output
        fields = read_fields(out, heating.CHANNELS, time=cycle_time(n + 2))
        skin, air, _, water = fields.values[:4]
        np.testing.assert_allclose(skin, 282 + n)
        np.testing.assert_allclose(water, 0.001 * 101_325 / 9.80665, rtol=1e-4)
        analysis = opened(cycles[n] / "analysis.grib2").values
        np.testing.assert_allclose(air[::2, ::2], analysis, atol=0.005)


def test_a_run_scores_its_forecasts_when_they_come_due(cycles):
    rows = [json.loads((cycle / "cycle.json").read_text())["forecasts"] for cycle in cycles]
    assert [[row["hours"] for row in own] for own in rows] == [[], [6], [6], *3 * [[6, 18]]]
    assert open_archive(cycles[0] / "forecast.grib2").times == (cycle_time(1), cycle_time(3))
    for own in rows[1:]:  # Six hours ahead, the forecast is the background.
        assert own[0]["forecast"] == pytest.approx(own[0]["background"], abs=0.005)

    feedback = pd.read_parquet(cycles[5] / "feedback.parquet").query("fate == 'used'").to_xarray()
    earlier = {"persistence": opened(cycles[2] / "analysis.grib2")}
    earlier["forecast"] = opened(cycles[2] / "forecast.grib2")[1]
    for name, field in earlier.items():
        lead = field - opened(cycles[5] / "background.grib2").values
        lead = xr.concat([lead, lead[:, :1].assign_coords(longitude=[360])], "longitude")
        miss = feedback.omb - lead.interp(latitude=feedback.lat, longitude=feedback.lon % 360)
        assert rows[5][1][name] == pytest.approx(np.sqrt(np.mean(miss.values**2)), abs=0.005)

    (history,) = open_runs([cycles[0].parent])
    pooled, late = history.forecasts[Key("t", True, 0, 18, "globe")], [own[1] for own in rows[3:]]
    assert pooled["count"] == sum(row["count"] for row in late)
    squares = sum(row["count"] * row["forecast"] ** 2 for row in late)
    assert pooled["forecast"] == pytest.approx(np.sqrt(squares / pooled["count"]))
    north = history.forecasts[Key("t", True, 0, 18, "north")]
    assert north["count"] == 3 * (feedback.lat > 20).sum()
    page = (cycles[0].parent / "report.html").read_text()
    assert all(f"<td>{own['forecast']:#.3g} (" in page for own in (pooled, north))


def test_a_run_stands_for_its_forecasts_and_their_analyses(cycles):
    out = cycles[0].parent
    result = cli("verify", out, "--obs", out.parent / "obs", "--json")
    found = json.loads(result.stdout)
    assert len(found["starts"]) == 6 and "no observations for 3 valid times" in result.stderr
    assert {row["hours"] for row in found["scores"] if row["persistence"]} == {0, 6, 18}


def test_a_forecast_that_blows_up_or_is_damaged_stops_no_analysis(tmp_path, caplog):
    (first,) = run(tmp_path, 3, 1, forecast_hours=[6])
    (first / "forecast.grib2").write_bytes(b"GRIB")
    (second,) = run(tmp_path, 3, 2, forecast_hours=[6, 240])
    assert "6 h forecast was not scored" in caplog.text and "blew up" in caplog.text
    assert (second / "analysis.grib2").exists() and not (second / "forecast.grib2").exists()


@pytest.mark.parametrize("hours", [[7], [24, 24], [-6], [6000]])
def test_leads_that_no_cycle_would_score_are_refused(hours):
    with pytest.raises(InputError, match="forecast_hours"):
        load_settings(Config, None, {"forecast_hours": hours})
