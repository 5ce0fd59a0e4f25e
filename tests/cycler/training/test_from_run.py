"""Learning from a run through the waves, which reports see in the northern hemisphere alone."""

import shutil

import pytest

import firstguess
from firstguess.config.training import TrainSettings
from firstguess.core.bundle import read_bundle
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
    lines = ["time,lat,lon,pressure,variable,value,error"]
    for n in range(LAST + 1):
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
    keys |= {"method": "letkf", "out": folder / "out"}
    firstguess.run(**keys, end=START + LAST * STEP)
    return keys


def test_a_decoder_learns_from_the_analyses_after_the_first_two_days(keys, tmp_path):
    flags = ["--from-run", keys["out"], "--out", tmp_path / "new", *SHORT, *SPLIT]
    result = cli("train", "train-decoder", *flags, "--set", "decoder.lead_hours=6")
    assert result.exit_code == 0, result.output
    provenance = read_bundle(tmp_path / "new", "decoder").provenance
    assert provenance["training"]["first"] == (START + 8 * STEP).isoformat()
    assert provenance["held_out"]["states"] == 5


def test_what_cannot_be_learned_from_is_refused(keys, tmp_path):
    other = runs.settings(tmp_path, end=runs.START, on_missing="forecast-only")
    firstguess.run(**other)
    shutil.copytree(keys["out"] / f"{START:%Y%m%d%H}", tmp_path / f"short/{START:%Y%m%d%H}")
    cases = [
        (["--set", "kind=errors"], "name one with --from-run"),
        (
            ["--from-run", keys["out"], "--set", "kind=forecast"],
            "only the kinds decoder and errors",
        ),
        (["--from-run", tmp_path / "none"], "no such directory"),
        (["--from-run", other["out"]], "was made with persistence"),
        (["--from-run", tmp_path / "short"], "no analysis after its first 2 days"),
        (["--from-run", keys["out"]], "none of the 2 held-out times"),
        (["--from-run", keys["out"], "--set", "grid=5"], "grid has no effect with from_run"),
    ]
    for arguments, message in cases:
        result = cli("train", "train-decoder", "--out", tmp_path / "new", *arguments)
        assert (result.exit_code, message in result.output) == (2, True), result.output
