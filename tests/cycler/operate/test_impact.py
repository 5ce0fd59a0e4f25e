"""The impact of observations, in a twin whose truth is the demo's simulated weather."""

import json
import re
import shutil
from dataclasses import replace

import numpy as np
import pandas as pd
import pytest

import firstguess
from firstguess.core.fields import as_fields, as_state
from firstguess.core.regrid import regrid
from firstguess.core.terrain import load_terrain
from firstguess.core.truth import load_truth
from firstguess.demo.stations import Stations
from firstguess.forecast.registry import load_model
from firstguess.store.reading import open_cycle
from firstguess.verify.impacts import read_impacts
from firstguess_obsproc.channels import LEVELS, Channel
from firstguess_obsproc.fields import read_fields, write_grib
from firstguess_obsproc.grid import Grid
from firstguess_obsproc.observations import Observations, Variable
from firstguess_obsproc.qc import from_stations
from firstguess_obsproc.writers.table import write_table
from support.runs import cli, cycle_time, settings, write_csv

GRID, CYCLES, LEAD = Grid.regular(7.5), 4, 2
SPOILED = [f"R{n:04}" for n in range(0, 320, 3)]


@pytest.fixture(scope="module")
def twin(tmp_path_factory):
    """The thermometers of a third of the soundings read 2.5 K too high."""
    root, random = tmp_path_factory.mktemp("twin"), np.random.default_rng(0)
    truth = [regrid(state, GRID) for state in load_truth()]
    stations, tables = Stations(load_terrain(), random), []
    for state in truth[:CYCLES]:
        table = stations.observe(state, random)
        spoiled = 2.5 * (table.variable == Variable.T) * from_stations(table, SPOILED)
        tables.append(replace(table, value=table.value + spoiled.astype("f")))
    write_table(root / "obs.parquet", Observations.concatenate(tables))
    (root / "spoiled").write_text("\n".join(SPOILED))
    with (root / "truth").open("wb") as file:
        for state in truth[: CYCLES + LEAD]:
            write_grib(file, as_fields(state))
    keys = {
        "grid": GRID.spacing,
        "ensemble.members": 8,
        "ensemble.grid": 15,
        "analysis.model_bias": False,
    }
    times = {"start": truth[0].time, "end": truth[CYCLES - 1].time}
    folders = firstguess.run(
        obs=root / "obs.parquet", out=root / "out", report=False, **keys | times
    )
    return root, folders, truth


def impacts(root, run, *flags):
    result = cli(
        "impact", run, "--out", run.parent / "t.parquet", "--truth", root / "truth", *flags
    )
    assert result.exit_code == 0, result.output
    return pd.read_parquet(run.parent / "t.parquet"), result.output


@pytest.fixture(scope="module")
def found(twin):
    return impacts(twin[0], twin[0] / "out", "--hours", 6 * LEAD, "--stations", twin[0] / "spoiled")


def error_of(state, truth):
    """Total energy, with the layers of the pressure levels reaching to the ground."""
    model = load_model("bundled", None, GRID, None)
    while state.time < truth.time:
        state = model([state])
    squares = (state.values - truth.select(state.channels).values)[0].square().mean(-1).numpy()
    means = dict(zip(state.channels, np.average(squares, 1, GRID.row_weights), strict=True))
    layers = np.diff([0, *np.convolve(LEVELS, [0.5, 0.5], "valid"), 1000]) / 1000
    u, v, t = (layers @ [means[Channel(name, level)] for level in LEVELS] for name in "uvt")
    return (u + v + 1004.7 / 270 * t + 287 * 270 * means[Channel("msl")] / 1e10) / 2


def test_the_impacts_sum_to_the_true_change_of_the_error(twin, found):
    (_, folders, truth), sums = twin, found[0].groupby("cycle").impact.sum()
    assert list(sums.index) == [state.time for state in truth[1:CYCLES]]
    for n, total in enumerate(sums, 1):
        background = as_state(read_fields(folders[n] / "background.grib2", truth[0].channels))
        analysis = open_cycle(folders[n]).restart().control[-1]
        before, after = (error_of(state, truth[n + LEAD]) for state in (background, analysis))
        assert total == pytest.approx(after - before, rel=0.1)


def test_a_spoiled_network_is_harmful_and_the_report_says_so(twin, found):
    table, output = found
    sums = table.groupby("network").impact.sum()
    assert sums["listed stations"] > 0 > max(sums["soundings"], sums["aircraft"])
    assert re.search(r"^listed stations .* harmful$", output, re.MULTILINE)
    kept = read_impacts(twin[0] / "out")
    for axis in kept.sums.values():
        assert sum(impact for _, impact, *_ in axis.values()) == pytest.approx(sums.sum())
    assert cli("report", twin[0] / "out").exit_code == 0
    assert ">harmful<" in (twin[0] / "out/report.html").read_text()


def test_a_cycle_whose_restart_is_gone_gets_the_same_impacts(twin, found, tmp_path):
    run = shutil.copytree(twin[0] / "out", tmp_path / "out")
    for folder in twin[1][1:]:
        (run / folder.name / "restart.safetensors").unlink()
    table, output = impacts(twin[0], run, "--start", twin[1][-1].name)  # There is room for 12 h.
    before = found[0][found[0].cycle == table.cycle[0]]
    assert "made again" in output and "warning" not in output
    np.testing.assert_allclose(table.impact, before.impact, atol=1e-3 * before.impact.abs().max())

    path = run / twin[1][-1].name / "cycle.json"  # as after a redo
    path.write_text(path.read_text().replace('"feedback.parquet": "', '"feedback.parquet": "0'))
    assert read_impacts(run) is None


def test_a_gap_in_the_observations_and_what_cannot_be_done(tmp_path):
    write_csv(tmp_path / "obs/all.csv", [cycle_time(n) for n in (0, 2, 3)])
    keys = {"end": cycle_time(3), "on_missing": "forecast-only", "keep.restarts": 2}
    folders = firstguess.run(**settings(tmp_path, **keys))
    run, out = tmp_path / "out", tmp_path / "t.parquet"

    def refused(words, *flags):
        result = cli("impact", run, "--out", out, *flags)
        assert (result.exit_code, words in result.output) == (2, True), result.output

    refused("2 cycles with no earlier restart")
    refused("multiple of the interval", "--hours", 7)
    refused("outside the cycles", "--out", folders[0] / "feedback.parquet")
    refused("ends in .parquet", "--out", tmp_path / "t.csv")
    assert not out.exists()

    shutil.rmtree(run)
    folders = firstguess.run(**settings(tmp_path, **keys | {"keep.restarts": 6}))
    (folders[1] / "restart.safetensors").unlink()
    assert "forecasts of 6 h for 1 cycle" in cli("impact", run, "--out", out).output
    kept = read_impacts(run)  # Without a model, the error is quadratic and the sum is exact.
    assert kept.total == pytest.approx(kept.change, rel=0.05)

    record = json.loads((folders[-1] / "cycle.json").read_text())
    for change, words in [
        (
            {"model": "bundled", "channels": None, "method": "latent-4dvar"},
            "the analysis's adjoint",
        ),
        ({"model": "pangu"}, "pangu has none"),
    ]:
        record["settings"] |= change
        (folders[-1] / "cycle.json").write_text(json.dumps(record))
        refused(words)
