"""What every forecast model must do, and how models are found."""

import pickle
import sys
from dataclasses import replace
from datetime import timedelta
from pathlib import Path

import pytest
import torch

from firstguess.forecast import inputs
from firstguess.forecast.learned import Learned
from firstguess.forecast.registry import load_model
from firstguess_obsproc.channels import DEFAULT_CHANNELS, parse_channels
from firstguess_obsproc.errors import InputError
from firstguess_obsproc.grid import Grid
from support import stand_ins
from support.stand_ins import COARSE, TIME, hours_ago, weather


@pytest.fixture(params=["bundled", "persistence", "fengwu", "pangu", "fourcastnet", "earth2studio"])
def model(request, tmp_path, monkeypatch):
    match request.param:
        case "fengwu":
            return stand_ins.coarse_fengwu(stand_ins.write_fengwu(tmp_path, COARSE.shape))
        case "pangu":
            return stand_ins.coarse_pangu(stand_ins.write_pangu(tmp_path, COARSE.shape))
        case "fourcastnet":
            weights = stand_ins.afno_weights(20, width=8, depth=1)
            return load_model("fourcastnet", stand_ins.write_fourcastnet(tmp_path, weights))
        case "earth2studio":
            stand_ins.install_prognostic(monkeypatch, "Conforming")
            return load_model("earth2studio:Conforming")
    return load_model(request.param, grid=COARSE)


def test_conformance(model):
    states = weather(model, members=2)
    before = [state.values[..., :9].clone() for state in states]
    forecast = model(states)

    assert (forecast.grid, forecast.channels) == (model.grid, model.channels)
    assert (forecast.members, forecast.time) == (2, TIME + model.step)
    assert forecast.values.sum().isfinite() and not forecast.values.requires_grad

    # A copy, as a worker gets it, gives a member alone the same, whatever the channels' order.
    sent = pickle.dumps(model)
    alone = [s.with_values(s.values[1:]).select(model.channels[::-1]) for s in states]
    _, deviation = stand_ins.statistics([channel.name for channel in model.channels])
    difference = pickle.loads(sent)(alone).values - forecast.values[1:]
    assert difference.div_(deviation).abs_().max() < 1e-3
    assert len(sent) < 100_000 or isinstance(model, Learned)  # Only small weights may travel.

    forecast.values.zero_()
    assert all(torch.equal(s.values[..., :9], b) for s, b in zip(states, before, strict=True))

    with pytest.raises(InputError, match="starts from states valid at"):
        model([hours_ago(states[0], 48), *states])
    few = [replace(s, values=s.values[:, 1:], channels=s.channels[1:]) for s in states]
    with pytest.raises(InputError, match=f"lacks {model.channels[0]},"):
        model(few)
    with pytest.raises(InputError, match="was given a 3 x 4 grid"):
        model([replace(s, values=s.values[..., :3, :4], grid=Grid.regular(90)) for s in states])


def test_batches_hold_each_member_once(monkeypatch):
    (state,) = weather(load_model("persistence", grid=COARSE), members=5)
    for size, expected in [(2.5, [(0, 2), (2, 4), (4, 5)]), (0.5, [(n, n + 1) for n in range(5)])]:
        monkeypatch.setattr(inputs, "BATCH_BYTES", int(size * state.values[0].nbytes))
        assert [(batch.start, batch.stop) for batch in inputs.batches(state)] == expected


def test_persistence_changes_nothing_on_the_default_grid():
    model = load_model("persistence")
    assert (model.grid.shape, model.channels) == ((73, 144), DEFAULT_CHANNELS)
    states = weather(model)
    assert torch.equal(model(states).values, states[0].values)


def test_a_fixed_model_refuses_other_grids_and_channels(tmp_path):
    stand_ins.write_pangu(tmp_path)
    assert load_model("pangu", tmp_path, Grid.regular(0.25), DEFAULT_CHANNELS).channels[0].level
    with pytest.raises(InputError, match="only on its 721 x 1440 grid"):
        load_model("pangu", tmp_path, grid=COARSE)
    with pytest.raises(InputError, match="also needs u10m and does not forecast sp"):
        load_model("pangu", tmp_path, channels=DEFAULT_CHANNELS[1:] + parse_channels(["sp"]))


def test_the_manuals_plug_in_runs(tmp_path, monkeypatch):
    page = (Path(__file__).parents[3] / "docs/models.md").read_text()
    (tmp_path / "eastward.py").write_text(page.split("```python")[1].split("```")[0])
    monkeypatch.syspath_prepend(tmp_path)
    model = load_model("eastward:build")
    (state,) = weather(model)
    forecast = pickle.loads(pickle.dumps(model))([state])
    assert forecast.time == TIME + model.step
    assert torch.equal(forecast.values[..., 1:], state.values[..., :-1])


@pytest.fixture
def plug_in(tmp_path, monkeypatch):
    """An installed distribution with an entry point."""
    (tmp_path / "hourly.py").write_text(
        "from datetime import timedelta\n"
        "from firstguess.forecast.persistence import Persistence\n"
        "def build(*, weights, grid, channels, device):\n"
        "    return Persistence(grid, channels, timedelta(hours=1))\n"
        "def broken(**keys):\n"
        "    return print\n"
    )
    info = tmp_path / "hourly-1.dist-info"
    info.mkdir()
    (info / "METADATA").write_text("Name: hourly\nVersion: 1\n")
    (info / "entry_points.txt").write_text("[firstguess.models]\nHourly = hourly:build\n")
    monkeypatch.syspath_prepend(tmp_path)
    yield
    sys.modules.pop("hourly", None)


@pytest.mark.parametrize("name", ["hourly", "Hourly", "hourly:build"])
def test_plug_ins(plug_in, name):
    model = load_model(name, None, COARSE, DEFAULT_CHANNELS[:2])
    assert (model.step, model.grid) == (timedelta(hours=1), COARSE)


@pytest.mark.parametrize(
    ("name", "message"),
    [
        ("fenwu", r"did you mean fengwu\?.*hourly"),
        ("./model.py:build", "unknown model"),
        ("", "unknown model"),
        ("not_installed:build", "No module named 'not_installed'.*PYTHONPATH"),
        ("hourly:absent", "no attribute 'absent'"),
        ("hourly:timedelta.max", "is not a function"),
        ("hourly:broken", "has no grid, channels, step, history"),
    ],
)
def test_bad_names(plug_in, name, message):
    with pytest.raises(InputError, match=message):
        load_model(name)
