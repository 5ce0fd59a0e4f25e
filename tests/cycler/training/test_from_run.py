"""Learning from a run through the waves, which reports see in the northern hemisphere alone."""

import shutil
from dataclasses import replace

import pytest
import torch

import firstguess
from firstguess.config.training import TrainSettings
from firstguess.core.bundle import read_bundle, write_bundle
from firstguess.forecast.climatology import climatology
from firstguess.forecast.learned import WEIGHTS, design_of, load_learned
from firstguess.training.run import train
from firstguess_obsproc.fields import Fields, write_grib
from firstguess_obsproc.thermo import GRAVITY
from support import runs
from support.runs import cli
from support.waves import CHANNELS, GRID, START, STEP, waves, write_archive

LAST = 22
SHORT = ["--set", "stages=[{updates: 2, learning_rate: 0.01}]"]
SPLIT = ["--set", f"hold_out_from={START + (LAST - 4) * STEP:%Y%m%d%H}"]


@pytest.fixture(scope="module")
def keys(tmp_path_factory):
    """Of a run whose model has barely begun to learn, on a grid coarser than the run's."""
    folder = tmp_path_factory.mktemp("run")
    lines = ["station,time,lat,lon,pressure,variable,value,error"]
    for n in range(LAST + 1):
        for row in (2, 3, 4, 5):
            for column, (z, u, v) in enumerate(waves(n)[:, row].T):
                place = f"S{row}-{column},{START + n * STEP:%Y%m%d%H},"
                place += f"{GRID.lat[row]},{GRID.lon[column]},50000"
                lines += [f"{place},gh,{z / GRAVITY},3", f"{place},u,{u},1", f"{place},v,{v},1"]
    (folder / "obs.csv").write_text("\n".join(lines))
    write_grib(folder / "guess", Fields(waves(0), GRID, CHANNELS, START))
    design = {"network": {"width": 16, "depth": 1}, "stages": [{"updates": 1}], "grid": 18}
    train(TrainSettings(**design, archive=[write_archive(folder / "a.nc")], out=folder / "old"))
    keys = {"obs": folder / "obs.csv", "first_guess": folder / "guess", "weights": folder / "old"}
    keys |= {"grid": 15, "ensemble.members": 3, "analysis.iterations": 10, "report": False}
    keys |= {"method": "letkf", "keep.checkpoint_days": 1, "out": folder / "out"}
    firstguess.run(**keys, end=START + LAST * STEP)
    return keys


def test_a_decoder_learns_from_the_analyses_after_the_first_two_days(keys, tmp_path):
    flags = ["--from-run", keys["out"], "--out", tmp_path / "new", *SHORT, *SPLIT]
    result = cli("train", "train-decoder", *flags, "--set", "decoder.lead_hours=6")
    assert result.exit_code == 0, result.output
    provenance = read_bundle(tmp_path / "new", "decoder").provenance
    assert provenance["training"]["first"] == (START + 8 * STEP).isoformat()
    assert provenance["held_out"]["states"] == 5


def tune(keys, folder, values=waves, split=LAST - 4):
    archive = write_archive(folder / "a.nc", range(LAST + 1), values)
    flags = ["--from-run", keys["out"], "--archive", archive, "--out", folder / "new"]
    flags += ["--set", f"hold_out_from={START + split * STEP:%Y%m%d%H}"]
    stages = "stages=[{updates: 60, learning_rate: 0.01}]"
    return cli("train", "train-finetune", *flags, "--set", stages)


def test_weights_that_win_the_replay_are_written_and_the_run_moves_to_them(keys, tmp_path):
    result = tune(keys, tmp_path)
    assert result.exit_code == 0, result.output
    assert "not tried in the south" in result.output
    ratios = read_bundle(tmp_path / "new", "forecast").provenance["scores"]["withheld"]
    assert set(ratios) == {"north", "tropics"}
    assert max(ratios.values()) < 0.8
    moved = {"weights": tmp_path / "new", "out": shutil.copytree(keys["out"], tmp_path / "out")}
    last = START + LAST * STEP
    assert len(firstguess.run(**keys | moved, end=last, redo_from=last)) == 1


def test_weights_that_fit_their_archive_and_lose_the_replay_are_refused(keys, tmp_path):
    result = tune(keys, tmp_path, lambda step: waves(-step))
    assert (result.exit_code, "not accepted" in result.output) == (1, True), result.output
    assert sorted(path.name for path in tmp_path.glob("new*")) == ["new.checkpoint"]


def test_a_run_that_cannot_be_replayed_is_refused_before_any_training(keys, tmp_path):
    ignored = shutil.ignore_patterns("restart*")
    bare = shutil.copytree(keys["out"], tmp_path / "out", ignore=ignored)
    cases = (bare, 9, "cannot be replayed"), (keys["out"], 99, "no time is held out")
    for run, split, message in cases:
        result = tune({"out": run}, tmp_path, split=split)
        assert (result.exit_code, message in result.output) == (2, True), result.output
    assert not list(tmp_path.glob("new*"))


def test_weights_tuned_from_the_bundled_ones_are_run_as_those_are(tmp_path):
    bundle = replace(read_bundle(WEIGHTS, "forecast"), design=design_of(None))
    write_bundle(tmp_path / "same", bundle)
    tuned, bundled = (load_learned(path, None, None) for path in (tmp_path / "same", None))
    state = climatology(START, bundled.grid, bundled.channels)
    assert torch.equal(tuned([state]).values, bundled([state]).values)


def test_what_cannot_be_learned_from_is_refused(keys, tmp_path):
    other = runs.settings(tmp_path, end=runs.START, on_missing="forecast-only")
    firstguess.run(**other)
    shutil.copytree(keys["out"] / f"{START:%Y%m%d%H}", tmp_path / f"short/{START:%Y%m%d%H}")
    cases = [
        (["--set", "kind=errors"], "name one with --from-run"),
        (["--from-run", keys["out"], "--set", "kind=forecast"], "name that with --archive"),
        (["--from-run", keys["out"], "--set", "kind=autoencoder"], "does not serve the kind"),
        (["--from-run", tmp_path / "none"], "no such directory"),
        (["--from-run", other["out"]], "was made with persistence"),
        (["--from-run", tmp_path / "short"], "no analysis after its first 2 days"),
        (["--from-run", keys["out"]], "none of the 2 held-out times"),
        (["--from-run", keys["out"], "--set", "grid=5"], "grid has no effect with from_run"),
    ]
    for arguments, message in cases:
        result = cli("train", "train-decoder", "--out", tmp_path / "new", *arguments)
        assert (result.exit_code, message in result.output) == (2, True), result.output
