"""FengWu and Pangu through onnxruntime, on stand-in files."""

import random
import sys
from datetime import timedelta

import numpy as np
import pytest
import torch

from firstguess.core.state import State
from firstguess.forecast.registry import load_model
from firstguess_obsproc.channels import DEFAULT_CHANNELS
from firstguess_obsproc.errors import InputError
from firstguess_obsproc.fields import Fields, read_fields, write_grib
from support import stand_ins
from support.stand_ins import COARSE, FENGWU, PANGU, TIME, hours_ago, weather

SAMPLE = (..., slice(None, None, 90), slice(None, None, 479))  # Both poles, and the last columns.


def test_fengwu_at_its_true_size(tmp_path):
    model = load_model("fengwu", stand_ins.write_fengwu(tmp_path))
    assert [channel.name for channel in model.channels] == FENGWU
    older, newer = weather(model)
    _, deviation = stand_ins.statistics(FENGWU)
    expected = 0.75 * newer.values[SAMPLE] + 0.25 * older.values[SAMPLE]
    expected += deviation * torch.arange(69)[:, None, None] / 1000
    error = (model([older, newer]).values[SAMPLE] - expected) / deviation
    assert error.abs().max() < 1e-4


def test_pangu_at_its_true_size(tmp_path):
    model = load_model("pangu", stand_ins.write_pangu(tmp_path))
    assert [channel.name for channel in model.channels] == PANGU
    (state,) = weather(model)
    expected = state.values[SAMPLE] * (1 + torch.arange(69)[:, None, None] / 10_000)
    torch.testing.assert_close(model([state]).values[SAMPLE], expected, rtol=1e-6, atol=0)


def test_shuffled_messages_reach_each_model_in_its_own_order(tmp_path):
    channels = tuple(random.Random(0).sample(DEFAULT_CHANNELS, 69))
    level = np.array([channel.level or 1013 for channel in channels], np.float32)
    values = level[:, None, None] * np.ones(COARSE.shape, np.float32)
    write_grib(tmp_path / "shuffled.grib2", Fields(values, COARSE, channels, TIME))
    fields = read_fields(tmp_path / "shuffled.grib2", channels)
    state = State(torch.from_numpy(fields.values)[None], COARSE, fields.channels, TIME)

    pangu = stand_ins.coarse_pangu(stand_ins.write_pangu(tmp_path, COARSE.shape))
    received = pangu([state]).values[0, :, 0, 0] / (1 + torch.arange(69) / 10_000)
    assert received.round().tolist() == stand_ins.DOWNWARD[::-1] * 5 + [1013] * 4

    fengwu = stand_ins.coarse_fengwu(stand_ins.write_fengwu(tmp_path, COARSE.shape))
    offset = stand_ins.statistics(FENGWU)[1].flatten() * torch.arange(69) / 1000
    received = fengwu([hours_ago(state, 6), state]).values[0, :, 0, 0] - offset
    assert received.round().tolist() == [1013] * 4 + stand_ins.DOWNWARD * 5


@pytest.mark.parametrize("hours", [[0], [12, 0], [0, 6], [0, 0]])
def test_wrong_times_are_named_before_the_weights_load(tmp_path, hours):
    model = stand_ins.coarse_fengwu(stand_ins.write_fengwu(tmp_path, COARSE.shape))
    (tmp_path / "fengwu_v1.onnx").unlink()
    state = weather(model)[-1]
    with pytest.raises(InputError, match="valid at 1989-01-01 00:00Z and 1989-01-01 06:00Z"):
        model([hours_ago(state, lag) for lag in hours])


@pytest.mark.parametrize(
    ("name", "files", "page"),
    [
        ("fengwu", "fengwu_v1.onnx or fengwu_v2.onnx, data_mean.npy, data_std.npy", "/FengWu"),
        ("pangu", "pangu_weather_6.onnx", "/Pangu-Weather"),
        ("fourcastnet", "backbone.ckpt, global_means.npy, global_stds.npy", "/FourCastNet"),
    ],
)
def test_missing_weights_are_listed_with_their_page(tmp_path, name, files, page):
    for weights in (None, tmp_path, tmp_path / "absent"):
        with pytest.raises(InputError, match=f"{files}.* https://github.com/.*{page}"):
            load_model(name, weights)


def test_two_fengwu_networks_need_a_choice(tmp_path):
    stand_ins.write_fengwu(tmp_path)
    stand_ins.write_fengwu(tmp_path, name="fengwu_v2.onnx")
    with pytest.raises(InputError, match="the file that you mean"):
        load_model("fengwu", tmp_path)
    assert load_model("fengwu", tmp_path / "fengwu_v2.onnx").graph.path.name == "fengwu_v2.onnx"
    (tmp_path / "data_std.npy").unlink()
    with pytest.raises(InputError, match=r"lacks data_std\.npy:"):
        load_model("fengwu", tmp_path / "fengwu_v2.onnx")


def test_pangus_step_is_in_its_name(tmp_path):
    path = stand_ins.write_pangu(tmp_path, hours=24) / "pangu_weather_24.onnx"
    assert load_model("pangu", path).step == timedelta(hours=24)
    with pytest.raises(InputError, match="the step is read from the name"):
        load_model("pangu", path.rename(tmp_path / "pangu.onnx"))


MEAN, DEVIATION = stand_ins.statistics(FENGWU).flatten(1).numpy()


@pytest.mark.parametrize(
    ("file", "content", "message"),
    [
        ("fengwu_v1.onnx", b"<!DOCTYPE html>", "not an ONNX file"),
        ("fengwu_v1.onnx", b"", "not an ONNX file"),
        ("data_mean.npy", b"version https://git-lfs", "not a NumPy array"),
        ("data_mean.npy", b"", "not a NumPy array"),
        ("data_mean.npy", np.array([{}] * 69), "not a NumPy array"),
        ("data_mean.npy", MEAN[:20], r"shape \(20,\) where 69"),
        ("data_mean.npy", MEAN * np.nan, "69 finite numbers"),
        ("data_mean.npy", DEVIATION, "gives t2m a mean of 21 K"),
        ("data_mean.npy", MEAN[[3, 0, 1, 2, *range(4, 69)]], "not this model's file of means"),
        ("data_std.npy", np.abs(MEAN) + 1, "not this model's deviations"),
        ("data_std.npy", DEVIATION * 0, "not this model's deviations"),
    ],
    ids=lambda value: value if isinstance(value, str) else "",
)
def test_wrong_files_are_refused_at_once(tmp_path, file, content, message):
    path = stand_ins.write_fengwu(tmp_path) / file
    path.write_bytes(content) if isinstance(content, bytes) else np.save(path, content)
    with pytest.raises(InputError, match=f"{file}.*{message}"):
        load_model("fengwu", tmp_path)


def test_a_cut_or_foreign_graph_is_named(tmp_path):
    model = stand_ins.coarse_fengwu(stand_ins.write_fengwu(tmp_path, COARSE.shape))
    path = tmp_path / "fengwu_v1.onnx"
    path.write_bytes(path.read_bytes()[:300])
    with pytest.raises(InputError, match=r"fengwu_v1\.onnx does not load"):
        model(weather(model))
    (stand_ins.write_pangu(tmp_path, COARSE.shape) / "pangu_weather_6.onnx").replace(path)
    with pytest.raises(InputError, match=r"input_surface.*is it another model"):
        model(weather(model))


def test_a_missing_runtime_or_device_is_named(tmp_path, monkeypatch):
    load_model("pangu", stand_ins.write_pangu(tmp_path))
    runtime = sys.modules["onnxruntime"]
    monkeypatch.setattr(runtime, "get_available_providers", lambda: ["CPUExecutionProvider"])
    with pytest.raises(InputError, match="onnxruntime-gpu"):
        load_model("pangu", tmp_path, device="cuda")
    monkeypatch.setitem(sys.modules, "onnxruntime", None)
    with pytest.raises(InputError, match=r"pip install '\.\[onnx\]'"):
        load_model("pangu", tmp_path)
