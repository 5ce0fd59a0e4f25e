import numpy as np
import pytest

import firstguess
from firstguess.store.reading import list_cycles
from firstguess_obsproc.channels import parse_channels
from firstguess_obsproc.fields import Fields, write_grib
from support import runs
from support.atmosphere import resting
from support.waves import GRID, START


def test_a_run_s_errors_start_another_run(tmp_path):
    random = np.random.default_rng(0)
    lat, lon = random.uniform(-70, 70, 300), random.uniform(0, 360, 300)
    rows = zip(lat, lon, random.normal(260, 9, 300), strict=True)
    lines = [f"{START:%Y%m%d%H},{y},{x},50000,t,{t},4" for y, x, t in rows]
    (tmp_path / "obs.csv").write_text(
        "\n".join(["time,lat,lon,pressure,variable,value,error", *lines])
    )
    write_grib(
        tmp_path / "guess",
        Fields(resting("t500", 15).values[0].numpy(), GRID, parse_channels(["t500"]), START),
    )
    keys = {"obs": tmp_path / "obs.csv", "first_guess": tmp_path / "guess", "end": START}
    keys |= {"model": "persistence", "grid": 15, "channels": ["t500"], "ensemble.members": 2}
    firstguess.run(**keys, out=tmp_path / "first", report=False)
    errors = tmp_path / "errors"
    result = runs.cli("train", "train-errors", "--from-run", tmp_path / "first", "--out", errors)
    assert result.exit_code == 0, result.output

    (tmp_path / "obs.csv").write_text("time,lat,lon,pressure,variable,value,error\n" + lines[0])
    firstguess.run(**keys, out=tmp_path / "second", report=False, analysis={"errors": errors})
    [report] = list_cycles(tmp_path / "second")[0].record()["errors"]["reports"]
    assert report["prior"] < 5 and report["error"] == pytest.approx(9, rel=0.2)
