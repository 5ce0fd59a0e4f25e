"""Instruments that need only their registration: a toy sounder, and the example's zenith delay.

Plug-ins are found when a process starts, so the run has one of its own.
"""

import json
import os
import runpy
import subprocess
import sys
import tomllib
from dataclasses import replace
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import torch

from firstguess import Instrument, Observable, ObsType
from firstguess.core.regrid import regrid
from firstguess.core.sparse import bilinear
from firstguess.core.terrain import load_terrain
from firstguess.core.truth import load_truth
from firstguess_obsproc import types
from firstguess_obsproc.channels import parse_channels
from firstguess_obsproc.errors import InputError
from firstguess_obsproc.fields import Fields, read_fields, write_grib
from firstguess_obsproc.grid import Grid
from firstguess_obsproc.observations import Observations

EXAMPLE = Path(__file__).parents[3] / "examples" / "zenith_delay"
PEAKS = np.array([np.nan, 70_000, 40_000, 20_000])  # Pa, by band


class ToySounder(Instrument):
    type = ObsType(
        "toy sounders",
        [Observable(12, "layer_temperature", "K", (150, 330), error=0.3, place="column")],
        columns={"band": int},
        required=["band"],
        identity=["band"],
    )
    fields = ("t",)

    def pressure(self, table):
        return PEAKS[table["band"]]

    def equivalents(self, table, columns):
        apart = (columns.pressure / columns.tensor(self.pressure(table))[:, None]).log()
        return (columns["t"] * torch.softmax(-((apart / 0.4) ** 2), 1)).sum(-1)

    def bias_predictors(self, table, columns):
        return np.sin(np.radians(table.lat))[:, None]


NAMES = [f"{name}{level}" for name in "tqz" for level in (1000, 850, 700, 500, 300, 200)]
SPOTS = 500


def bias_of(rows):
    return 2 * rows.band + 3 * np.sin(np.radians(rows.lat))


def zenith_delay():
    return runpy.run_path(str(EXAMPLE / "zenith_delay.py"))["ZenithDelay"]()


def operator_of(instrument, state, extra=(), **columns):
    table = Observations.of(value=columns["lat"], time=0, variable=0, error=1, **columns)
    table = replace(table, extra=dict(extra))
    return instrument.operator(table, state.grid, state.channels, load_terrain(), "cpu")


@pytest.fixture(scope="module")
def run(tmp_path_factory):
    root, random = tmp_path_factory.mktemp("plug-ins"), np.random.default_rng(0)
    old, truth = (
        regrid(load_truth()[n].select(parse_channels(NAMES)), Grid.regular(5)) for n in (0, 7)
    )
    write_grib(
        root / "guess.grib2", Fields(old.values[0].numpy(), old.grid, old.channels, truth.time)
    )
    lat, lon = np.degrees(np.arcsin(random.uniform(-1, 1, SPOTS))), random.uniform(0, 360, SPOTS)
    spots = pd.DataFrame({"time": truth.time, "lat": lat, "lon": lon})

    rows = spots.merge(pd.DataFrame({"band": [1, 2, 3]}), how="cross")
    toy = operator_of(ToySounder(), truth, {"band": rows.band.values}, lat=rows.lat, lon=rows.lon)
    rows["variable"] = "layer_temperature"
    rows["value"] = toy(truth.values)[0].numpy() + random.normal(0, 0.3, len(rows))
    rows["value"] += bias_of(rows)
    rows.loc[[0, 4], "value"] = 400, rows.value[4] + 40
    rows[:750].to_csv(root / "toy.csv", index=False)
    rows[747:].to_parquet(root / "toy.parquet")

    delay = operator_of(zenith_delay(), truth, lat=lat, lon=lon, elevation=100)(truth.values)
    stations = spots.assign(station=[f"G{n}" for n in range(SPOTS)], elevation=100.0)
    stations["zenith_delay (mm)"] = 1000 * delay[0].numpy() + random.normal(0, 10, SPOTS)
    stations.loc[0, "zenith_delay (mm)"] -= 900
    stations.loc[1, "elevation"] = np.nan
    stations.to_csv(root / "delays.csv", index=False)

    # What installing the example would leave.
    entries = tomllib.loads((EXAMPLE / "pyproject.toml").read_text())["project"]["entry-points"]
    (info := root / "zenith_delay-1.0.dist-info").mkdir()
    (info / "METADATA").write_text("Name: zenith-delay\nVersion: 1.0\n")
    lines = [f"{name} = {target}" for name, target in entries[types.GROUP].items()]
    (info / "entry_points.txt").write_text("\n".join([f"[{types.GROUP}]", *lines]))
    folders = [root, EXAMPLE, Path(__file__).parent, os.environ.get("PYTHONPATH", "")]
    environment = {"PYTHONPATH": os.pathsep.join(map(str, folders))}
    environment["FIRSTGUESS_INSTRUMENTS"] = "test_plug_ins:ToySounder"

    time = f"{truth.time:%Y%m%d%H}"
    keys = {"model": "persistence", "grid": 5, "channels": NAMES, "ensemble": {"members": 6}}
    keys |= {"obs": ["toy.csv", "toy.parquet", "delays.csv"], "first_guess": "guess.grib2"}
    (root / "run.yaml").write_text(json.dumps(keys | {"start": time, "end": time, "out": "out"}))
    command = [sys.executable, "-m", "firstguess", "run", root / "run.yaml"]
    subprocess.run(command, env=os.environ | environment, check=True)
    return root / "out" / time, old, truth


def test_they_are_read_checked_and_in_the_feedback(run):
    rows = pd.read_parquet(run[0] / "feedback.parquet")
    toy, delays = (rows[rows.variable == name] for name in ("layer_temperature", "zenith_delay"))
    assert toy.band.value_counts().tolist() == [SPOTS + 1] * 3 and delays.band.isna().all()
    assert toy.fate.tolist()[0] == "range" and toy.fate.tolist()[4] == "background"
    assert (toy.fate == "duplicate").sum() == 3  # The bands of one spot are none.
    assert delays.fate.tolist()[:2] == ["background", "unmodelled"]
    assert (toy.bias - bias_of(toy)).abs().max() < 0.7
    for part in toy, delays:
        used = part[part.fate == "used"]
        assert len(used) > 0.9 * len(part) and used.oma.std() < 0.7 * used.omb.std()


def test_they_mend_the_analysis(run):
    folder, old, truth = run
    analysis = read_fields(folder / "analysis.grib2", truth.channels, truth.grid).values
    errors = np.array([old.values[0].numpy(), analysis]) - truth.values.numpy()
    by_name = dict(zip(NAMES, errors.swapaxes(0, 1), strict=True))
    # A delay tells of a column's water, and not of the level that holds it.
    water = (
        75 * by_name["q1000"]
        + 150 * by_name["q850"]
        + 175 * by_name["q700"]
        + 200 * by_name["q500"]
    )
    for before, after in by_name["t700"], by_name["t300"], by_name["t200"], water:
        assert after.std() < 0.95 * before.std()


def test_they_are_in_the_report(run):
    page = (run[0].parent / "report.html").read_text()
    assert "Root mean square, layer temperature" in page and "Mean, zenith delay" in page
    assert ">layer temperature band 2</option>" in page
    assert "<th>zenith delays</th>" in page and "<th>toy sounders</th>" in page


def test_the_delay_is_the_textbook_s_and_its_jacobian_matches_finite_differences():
    state, later = load_truth()[:2]
    place = {"lat": np.array([45.0, 0.0]), "lon": np.array([330.0, 160.0]), "elevation": 0}
    operator, humid = (
        operator_of(zenith_delay(), state, **place),
        [c.variable == "q" for c in state.channels],
    )
    msl = state.select(parse_channels(["msl"])).values.flatten().numpy()
    msl = bilinear(state.grid, place["lat"], place["lon"]) @ msl
    dry = operator(state.values * ~torch.tensor(humid)[:, None, None])[0]
    np.testing.assert_allclose(dry, 2.2768e-5 * msl / [1, 0.99734], rtol=2e-3)
    assert 0.25 < operator(state.values)[0, 1] - dry[1] < 0.45  # 6.3 mm for each of some 55 kg/m²

    change = (later.values - state.values)[..., 40:41, 40:41]
    ahead, behind = (operator(state.values + sign * change)[0] for sign in (1, -1))
    expected = operator.jacobian(state.values) @ change.flatten().numpy()
    np.testing.assert_allclose((ahead - behind) / 2, expected, rtol=0.01)


@pytest.mark.parametrize(
    ("change", "complaint"),
    [
        ({"variables": [Observable(3, "x", "K", (0, 1), error=1)]}, "code 3 is not among the free"),
        ({"variables": [Observable(12, "t", "K", (0, 1), error=1)]}, "name 't' is taken"),
        ({"variables": [Observable(12, "x", "K", (0, 1))]}, "needs an error"),
        ({"columns": {"band": int, "lat": float}}, "'lat' is every table's"),
        ({"identity": ["beam"]}, "beam is not among its columns"),
        (None, "No module named"),
    ],
)
def test_a_faulty_plug_in_is_refused_with_the_cause(change, complaint, monkeypatch):
    monkeypatch.setitem(sys.modules, "toy", sys.modules[__name__])
    monkeypatch.setattr(ToySounder, "type", replace(ToySounder.type, **change or {}))
    monkeypatch.setenv("FIRSTGUESS_INSTRUMENTS", "toy:ToySounder" if change else "absent:Toy")
    with pytest.raises(InputError, match=complaint):
        types.plug_ins.__wrapped__()
