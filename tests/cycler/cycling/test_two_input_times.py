"""FengWu's two input times through whole runs: at the start, and across a restart."""

from itertools import pairwise

import numpy as np
import pytest

import firstguess
from firstguess_obsproc.channels import DEFAULT_CHANNELS
from firstguess_obsproc.errors import InputError
from firstguess_obsproc.fields import Fields, read_fields, write_grib
from support import stand_ins
from support.runs import HOUR, START, cycle_time, made, names, write_csv
from support.stand_ins import COARSE, FENGWU

PLUG_IN = "support.stand_ins:coarse_fengwu"


def guess(path, state, channels=DEFAULT_CHANNELS):
    write_grib(path, Fields(state.select(channels).values[0].numpy(), COARSE, channels, state.time))
    return path


@pytest.fixture
def keys(tmp_path):
    weights = stand_ins.write_fengwu(tmp_path / "weights", COARSE.shape)
    states = stand_ins.weather(stand_ins.coarse_fengwu(weights), time=START)
    return {
        "model": PLUG_IN,
        "weights": weights,
        "obs": write_csv(tmp_path / "obs.csv", [cycle_time(n) for n in range(3)]),
        "first_guess": [guess(tmp_path / f"{n}.grib2", state) for n, state in enumerate(states)],
        "start": START,
        "end": cycle_time(2),
        "out": tmp_path / "out",
        "ensemble": {"members": 3},
        "analysis": {"model_bias": False},
        "report": False,
    }


@pytest.mark.parametrize("coarse", [{}, {"ensemble.grid": 30, "ensemble.model": "persistence"}])
def test_each_forecast_starts_from_the_last_two_analyses(keys, coarse):
    keys |= coarse
    for n in range(3):  # Each run starts afresh from the directory.
        firstguess.run(**keys | {"end": cycle_time(n)})
    assert made(keys["out"]) == names(0, 1, 2)

    def read(n, kind="analysis"):
        path = keys["out"] / names(n)[0] / f"{kind}.grib2" if n >= 0 else keys["first_guess"][0]
        return read_fields(path, DEFAULT_CHANNELS).values[:, 1:-1] / deviation  # not the poles

    deviation = stand_ins.statistics(FENGWU)[1].numpy()
    offset = np.arange(69)[:, None, None] / 1000
    unbounded = [channel.variable != "q" for channel in DEFAULT_CHANNELS]
    # The earlier guess was never analysed, and takes the first increment too.
    analyses = [read(-1) + read(0) - read(0, "background"), read(0), read(1)]
    for n, (older, newer) in enumerate(pairwise(analyses), 1):
        miss = read(n, "background") - (0.75 * newer + 0.25 * older + offset)
        assert np.abs(miss[unbounded]).max() < 2e-3
        assert np.abs(newer - older).max() > 0.1  # So a repeated time would show.


def test_missing_times_and_fields_are_named_before_the_weights_load(tmp_path, keys):
    (keys["weights"] / "fengwu_v1.onnx").write_bytes(b"\x08 and nothing that would load")
    model = stand_ins.coarse_fengwu(keys["weights"])
    older, newer = stand_ins.weather(model, time=START)
    early = guess(tmp_path / "early.grib2", stand_ins.hours_ago(older, 6))
    both = f"needs {START - 6 * HOUR:%Y-%m-%d}.18.* and {START:%Y-%m-%d}.00"
    for files in (keys["first_guess"][1:], [early, keys["first_guess"][1]]):
        with pytest.raises(InputError, match=both):
            firstguess.run(**keys | {"first_guess": files})
    guess(keys["first_guess"][1], newer, DEFAULT_CHANNELS[:3] + DEFAULT_CHANNELS[5:])
    with pytest.raises(InputError, match="lacks msl, z50 "):
        firstguess.run(**keys)
