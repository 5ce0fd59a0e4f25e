"""What earlier releases stored opens whole, and their runs go on. Never make a fixture again."""

import shutil
from pathlib import Path

import numpy as np
import pyarrow.parquet as pq
import pytest
import torch

import firstguess
from firstguess.config.run import Config
from firstguess.core.bundle import read_bundle
from firstguess.forecast.learned import load_learned
from firstguess.operate import position
from firstguess.store.reading import list_cycles
from support import waves
from support.released import KEYS, write_reports
from support.runs import START, TINY, cli, contents, cycle_time, write_csv

FIXTURES = Path(__file__).parents[2] / "fixtures"


def copy_of(name, tmp_path):
    return shutil.copytree(FIXTURES / name, tmp_path / "out")


@pytest.mark.parametrize("name", ["run-format-1", "run-5e36046"])
def test_every_file_of_a_released_run_opens(name, tmp_path):
    out = copy_of(name, tmp_path)
    fields = {kind: firstguess.open_run(out, kind) for kind in ("analysis", "background", "spread")}
    for number, cycle in enumerate(list_cycles(out)):
        members = cycle.restart().ensemble[-1]
        for channel, mean in zip(members.channels, members.mean().values[0], strict=True):
            np.testing.assert_allclose(fields["analysis"][channel.name][number], mean, rtol=1e-4)
            assert all(np.isfinite(kind[channel.name][number]).all() for kind in fields.values())
    assert cli("report", out).exit_code == 0
    assert "damaged" not in cli("status", out).stdout + (out / "report.html").read_text()


def test_a_run_of_the_first_release_takes_the_present_tuning(tmp_path, caplog):
    out = copy_of("run-format-1", tmp_path)
    for n in (2, 3):
        obs = write_csv(tmp_path / f"{n}.csv", [cycle_time(n)])
        firstguess.run(**TINY, obs=obs, end=cycle_time(n), out=out)
    first, *_, last = (cycle.record()["settings"] for cycle in list_cycles(out))
    assert first["analysis.horizontal_km"] == 900
    assert last["analysis.horizontal_km"] == Config().analysis.horizontal_km
    assert (last["analysis.static_share"], last["analysis.iterations"]) == (None, 3)
    assert caplog.text.count("analysis.horizontal_km was 900.0") == 1


def test_a_run_of_5e36046_goes_on_with_what_it_learned(tmp_path):
    """The figures are those that the release itself gave for this cycle."""
    out = copy_of("run-5e36046", tmp_path)
    before = contents(out)
    obs = write_reports(tmp_path / "reports.csv", 12)
    (folder,) = firstguess.run(**KEYS, obs=obs, end=cycle_time(12), out=out)
    assert contents(out).items() >= before.items()

    record = list_cycles(out)[-1].record()
    assert record["status"] == "analysed" and record["errors"]["cycles"] >= 2.06
    thermometers = record["errors"]["reports"][0]
    assert thermometers["error"] == pytest.approx(0.93, rel=0.15)  # It began at 2.17.
    barometer = [("station", "=", "S03"), ("variable", "=", "msl")]
    bias = pq.read_table(folder / "feedback.parquet", filters=barometer)["bias"]
    assert bias.to_pylist() == [pytest.approx(124.7, rel=0.05)]
    background, analysis = (firstguess.open_run(out, k).t2m for k in ("background", "analysis"))
    assert 0.003 < (background[-1] - analysis[-2]).mean() < 0.03  # the model's bias: 0.009 K


def test_error_statistics_of_5e36046_start_a_run(tmp_path):
    keys = KEYS | {"analysis.errors": FIXTURES / "errors-5e36046.safetensors"}
    obs = write_reports(tmp_path / "reports.csv", 0)
    guess = FIXTURES / "run-5e36046" / "2017103018" / "analysis.grib2"
    firstguess.run(**keys, obs=obs, cold_start=guess, start=START, end=START, out=tmp_path / "out")
    thermometers = list_cycles(tmp_path / "out")[0].record()["errors"]["reports"][0]
    assert thermometers["error"] < 0.6 * thermometers["prior"]


def test_a_spherical_network_of_5e36046_forecasts_what_it_did():
    path = FIXTURES / "forecast-5e36046.safetensors"
    values = torch.tensor(waves.waves(0))[None]
    start = firstguess.State(values, waves.GRID, waves.CHANNELS, waves.START)
    result = load_learned(path, None, None)([start]).select(waves.CHANNELS).values
    recorded = read_bundle(path, "forecast").tensors["recorded forecast"]
    torch.testing.assert_close(result, recorded, rtol=1e-6, atol=1e-3)


def test_a_decoder_of_5e36046_still_ties_the_wind_to_the_heights():
    """It learned the errors of persistence on the drifting waves."""
    random = np.random.default_rng(0)
    rows, columns = (random.integers(size, size=100) for size in waves.GRID.shape)
    before, truth = waves.waves(199), waves.waves(200)
    heights = {"lat": waves.GRID.lat[rows], "lon": waves.GRID.lon[columns]}
    heights["value"] = truth[0, rows, columns] / 9.80665
    alike = {"time": "2020-01-01T00", "variable": "gh", "pressure": 50_000.0, "error": 1.0}
    heights |= {name: [value] * 100 for name, value in alike.items()}
    background = firstguess.State(
        torch.tensor(before)[None], waves.GRID, waves.CHANNELS, waves.START
    )

    def wind_error(**analysis):
        ensemble, _ = firstguess.analyse(
            background, heights, analysis=analysis, ensemble={"members": 8}
        )
        return np.std(ensemble.mean().values[0, 2].numpy() - truth[2])

    assert wind_error(decoder=FIXTURES / "decoder-5e36046.safetensors") < 0.8 * wind_error()


def test_a_run_on_the_autoencoder_goes_on_under_that_method_s_new_name(tmp_path):
    record = list_cycles(FIXTURES / "run-5e36046")[-1].record()
    record["settings"]["method"] = "latent-3dvar"
    for method, changed in (("vae-3dvar", False), ("letkf", True)):
        setup = record | {"settings": record["settings"] | {"method": method}}
        changes = position._changes(Config(method=method), setup, record, cycle_time(11))
        assert ("method" in changes) == changed
