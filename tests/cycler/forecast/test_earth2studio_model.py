"""The earth2studio adapter: on a stand-in, and on the real package where that is installed."""

import shutil
import sys
from datetime import timedelta

import numpy as np
import pytest
import torch

import firstguess.forecast.earth2studio  # noqa: F401  (keeps onnxruntime from reporting home)
from firstguess.config.cycle import CycleSettings
from firstguess.core.state import State
from firstguess.cycling.members import ensemble_model
from firstguess.forecast.inputs import input_times
from firstguess.forecast.registry import load_model
from firstguess_obsproc.channels import parse_channels
from firstguess_obsproc.errors import InputError
from firstguess_obsproc.fields import Fields, read_fields, write_grib
from support import stand_ins
from support.runs import START
from support.stand_ins import COARSE, install_prognostic, weather


def test_variables_and_times_are_matched_by_name(monkeypatch):
    kind = install_prognostic(monkeypatch, "Plain")
    model = load_model("earth2studio:Plain")
    assert (model.history, model.step, model.grid) == (2, timedelta(hours=6), COARSE)
    assert model.channels == parse_channels(["z500", "t2m", "u100m", "u100"])
    older, newer = weather(model, members=3)
    expected = 0.75 * newer.values + 0.25 * older.values + torch.tensor([5, 4, 3, 2])[:, None, None]
    torch.testing.assert_close(model([older, newer]).values, expected)
    assert kind.last_time == np.datetime64("1989-01-01T06")


def test_a_variable_that_is_forecast_and_not_read_is_written_or_refused(monkeypatch, tmp_path):
    kind = install_prognostic(monkeypatch, "Diagnosing")
    model = load_model("earth2studio:Diagnosing", channels=parse_channels([*kind.reads, "t850"]))
    forecast = model(weather(model))
    fields = Fields(forecast.values[0].numpy(), model.grid, model.channels, forecast.time)
    write_grib(tmp_path / "out.grib2", fields)
    t850, t2m = read_fields(tmp_path / "out.grib2", parse_channels(["t850", "t2m"])).values
    np.testing.assert_allclose(t850, t2m - 3, atol=0.01)
    with pytest.raises(InputError, match="does not forecast t500"):
        load_model("earth2studio:Diagnosing", channels=parse_channels([*kind.reads, "t500"]))


@pytest.mark.parametrize(
    ("name", "changes", "message"),
    [
        ("Wavy", {"reads": ("z500", "swh")}, "reads swh, which firstguess cannot carry"),
        ("Forced", {"reads": ("z500", "msl")}, "reads msl and does not forecast them"),
        ("Lagged", {"hours": (-18, 0)}, "not one step apart"),
        ("Upturned", {"lat": COARSE.lat[::-1]}, "latitudes must fall"),
        ("Coupled", {"forcing_coords": lambda self: {}}, "more than one array"),
        ("Healpix", {"input_coords": lambda self: {"face": np.arange(12)}}, "axes are face"),
    ],
)
def test_unfit_models_are_refused_at_the_start(monkeypatch, name, changes, message):
    install_prognostic(monkeypatch, name, **changes)
    with pytest.raises(InputError, match=message):
        load_model(f"earth2studio:{name}")


def test_a_wrong_name_or_no_package(monkeypatch):
    install_prognostic(monkeypatch, "SFNO")
    with pytest.raises(InputError, match="no model 'sfno': try SFNO"):
        load_model("earth2studio:sfno")
    monkeypatch.setitem(sys.modules, "earth2studio.models.px", None)
    with pytest.raises(InputError, match=r"pip install '\.\[earth2studio\]'"):
        load_model("earth2studio:SFNO")


@pytest.mark.parametrize(("ours", "theirs"), [("fengwu", "FengWu"), ("pangu", "Pangu6")])
def test_the_real_package_agrees_with_our_adapters(tmp_path, monkeypatch, ours, theirs):
    monkeypatch.setenv("EARTH2STUDIO_CACHE", str(tmp_path))
    pytest.importorskip("earth2studio.models.px")
    stand_ins.write_fengwu(tmp_path)
    shutil.copy(tmp_path / "data_mean.npy", tmp_path / "global_means.npy")
    shutil.copy(tmp_path / "data_std.npy", tmp_path / "global_stds.npy")
    for hours in (6, 24):
        stand_ins.write_pangu(tmp_path, hours=hours)
    model, peer = load_model(ours, tmp_path), load_model(f"earth2studio:{theirs}", tmp_path)
    for member in ("grid", "channels", "step", "history"):
        assert getattr(model, member) == getattr(peer, member)
    states = weather(model)
    forecasts = [each(states).values[..., ::97].clone() for each in (model, peer)]
    _, deviation = stand_ins.statistics([channel.name for channel in model.channels])
    assert ((forecasts[0] - forecasts[1]) / deviation).abs().max() < 1e-4


def without_its_network(kind):
    """The library's class with its own coordinates and checks. Its forecast adds the lead."""
    from earth2studio.utils.cupy import from_torch

    def load_model(package):
        model = torch.nn.Module.__new__(bare)
        torch.nn.Module.__init__(model)
        model.land_sea_mask = np.zeros((181, 360))  # GenCast takes its grid from this.
        if names := getattr(kind, "VARIABLE_FORCINGS", None):  # AIFS takes these from a checkpoint.
            given = names + kind.VARIABLE_INVARIANTS
            model.output_ids = [i for i, name in enumerate(kind.VARIABLES) if name not in given]
            diagnosed = "cp06 tp06 ssrd06 strd06 sf06 ro06 tcc mcc hcc lcc u100m v100m"
            model.input_ids = [
                i for i in model.output_ids if kind.VARIABLES[i] not in diagnosed.split()
            ]
        return model

    def step(model, x):
        signature, names = model.output_coords(x), list(x["variable"].values)
        rows = [names.index(name) if name in names else 0 for name in signature["variable"].values]
        hours = torch.tensor(signature.lead_time.values / np.timedelta64(1, "h")).float()
        corners = x.e2s.to_torch()[0][:, :, -1:, rows, :1, :1] + hours[:, None, None, None]
        return from_torch(corners.expand(signature.shape), signature)

    members = {"load_model": load_model, "load_default_package": lambda: None}
    members = {name: staticmethod(function) for name, function in members.items()}
    bare = type(kind.__name__, (kind,), members | {"__call__": step, "to": lambda self, _: self})
    return bare


@pytest.mark.parametrize(
    ("name", "hours", "carried"),
    [
        ("AIFS", 6, "d2m skt tcw swvl1 swvl2 stl1 stl2"),
        ("Aurora", 6, ""),
        ("Aurora1p5", 6, "d2m tcc lcc mcc hcc skt stl1 swvl1 sic sd"),
        ("FuXi", 6, "tp06"),
        ("GenCastMini", 12, "sst"),
        ("GraphCastOperational", 6, ""),
        ("GraphCastSmall", 6, "tp06"),
    ],
)
def test_published_models_on_the_librarys_coordinates(monkeypatch, tmp_path, name, hours, carried):
    monkeypatch.setenv("EARTH2STUDIO_CACHE", str(tmp_path))
    models = pytest.importorskip("earth2studio.models.px")
    monkeypatch.setattr(models, name, without_its_network(getattr(models, name)))
    model = load_model(f"earth2studio:{name}")
    assert (model.step, model.history) == (timedelta(hours=hours), 2)
    members, words = ensemble_model(CycleSettings(model=name), model)
    assert {c.name for c in model.channels if c not in members.channels} == set(carried.split())
    assert words.startswith("bundled") or members is model

    order = model.channels[::-1]
    values = torch.arange(len(order), dtype=torch.float32)[None, :, None, None]
    values = values.expand(-1, -1, *model.grid.shape)
    forecast = model([State(values, model.grid, order, t) for t in input_times(model, START)])
    assert forecast.values[0, :, -1, -1].tolist() == list(
        reversed(range(hours, hours + len(order)))
    )
