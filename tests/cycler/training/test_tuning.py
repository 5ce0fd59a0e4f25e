"""Fine-tuning on a run through the waves, which reports see in the northern hemisphere alone."""

import shutil

import pytest

import firstguess
from firstguess.config.training import TrainSettings
from firstguess.core.bundle import read_bundle
from firstguess.forecast.registry import load_model
from firstguess.training.analyses import Analyses
from firstguess.training.run import train
from firstguess_obsproc.fields import Fields, write_grib
from firstguess_obsproc.thermo import GRAVITY
from support import runs
from support.runs import cli
from support.waves import CHANNELS, GRID, START, STEP, waves, write_archive

LAST = 22
SHORT = ["--set", "stages=[{updates: 60, learning_rate: 0.01}]"]
SPLIT = ["--set", f"hold_out_from={START + (LAST - 4) * STEP:%Y%m%d%H}"]


@pytest.fixture(scope="module")
def keys(tmp_path_factory):
    """Of a run whose model has barely begun to learn, on a grid coarser than the run's."""
    folder = tmp_path_factory.mktemp("run")
    lines = ["time,lat,lon,pressure,variable,value,error"]
    for n in range(LAST + 3):
        for row in (2, 3, 4, 5):
            for column, (z, u, v) in enumerate(waves(n)[:, row].T):
                place = f"{START + n * STEP:%Y%m%d%H},{GRID.lat[row]},{GRID.lon[column]},50000"
                lines += [f"{place},gh,{z / GRAVITY},3", f"{place},u,{u},1", f"{place},v,{v},1"]
    (folder / "obs.csv").write_text("\n".join(lines))
    write_grib(folder / "guess", Fields(waves(0), GRID, CHANNELS, START))
    design = {"network": {"width": 16, "depth": 1}, "stages": [{"updates": 1}], "grid": 18}
    train(TrainSettings(**design, archive=[write_archive(folder / "a.nc")], out=folder / "old"))
    keys = {"obs": folder / "obs.csv", "first_guess": folder / "guess", "weights": folder / "old"}
    keys |= {"grid": 15, "ensemble.members": 3, "analysis.iterations": 10, "report": False}
    keys |= {"method": "letkf", "ensemble.model_error": 4, "out": folder / "out"}
    keys["ensemble.relaxation"] = 0  # So large a model error would otherwise stay in the spread.
    firstguess.run(**keys, end=START + LAST * STEP)
    return keys


def test_places_count_by_how_well_they_were_observed(keys):
    data = Analyses(keys["out"], TrainSettings(from_run=keys["out"]))
    assert data.training[0] == START + 8 * STEP and max(data.training) < min(data.held_out)
    share = data.observed_share()[..., 0].mean(1)
    assert share[2:5].min() > 0.5 and share[-4:].max() < 0.1


def test_a_run_that_moves_to_the_tuned_weights_has_a_better_background(keys, tmp_path):
    new = tmp_path / "new"
    result = cli("train", "--from-run", keys["out"], "--out", new, *SHORT, *SPLIT)
    assert result.exit_code == 0 and "before" in result.output, result.output
    assert read_bundle(new, "forecast").provenance["held_out"]["states"] == 5
    assert load_model("bundled", new).grid == GRID

    errors = []
    for name, weights in ("kept", keys["weights"]), ("moved", new):
        own = keys | {"out": shutil.copytree(keys["out"], tmp_path / name), "weights": weights}
        firstguess.run(**own, redo_from=START + (LAST + 1) * STEP, end=START + (LAST + 2) * STEP)
        z = firstguess.open_run(own["out"], "background").z500[-1].values
        errors.append((z - waves(LAST + 2)[0])[2:6].std())
    assert errors[1] < 0.8 * errors[0]


def test_weights_that_lose_on_the_held_out_days_are_not_kept(keys, tmp_path):
    wild = ["--set", "stages=[{updates: 3, learning_rate: 1}]"]
    result = cli("train", "--from-run", keys["out"], "--out", tmp_path / "new", *wild, *SPLIT)
    assert result.exit_code == 1 and "was not written" in result.output, result.output
    assert not list(tmp_path.iterdir())


def test_what_cannot_be_learned_from_is_refused(keys, tmp_path):
    other = runs.settings(tmp_path, end=runs.START, on_missing="forecast-only")
    firstguess.run(**other)
    shutil.copytree(keys["out"] / f"{START:%Y%m%d%H}", tmp_path / f"short/{START:%Y%m%d%H}")
    cases = [
        ([], "name a CONFIG"),
        (["--from-run", tmp_path / "none"], "no such directory"),
        (["--from-run", other["out"]], "was made with persistence"),
        (["--from-run", tmp_path / "short"], "no analysis after its first 2 days"),
        (["--from-run", keys["out"]], "none of the 2 held-out times"),
        (["--from-run", keys["out"], "--set", "grid=5"], "grid has no effect with from_run"),
    ]
    for arguments, message in cases:
        result = cli("train", "--out", tmp_path / "new", *arguments)
        assert (result.exit_code, message in result.output) == (2, True), result.output
