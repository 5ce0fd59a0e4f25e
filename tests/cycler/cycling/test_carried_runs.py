"""Whole runs of a model that reads fields which no analysis holds."""

import json
import logging

import numpy as np
import pytest

import firstguess
from firstguess.config.cycle import CycleSettings
from firstguess.cycling.members import ensemble_model
from firstguess.export.analysis import load_analysis
from firstguess.forecast.layouts import FOURCASTNET_20
from firstguess.forecast.persistence import Persistence
from firstguess.store.reading import open_cycle
from firstguess_obsproc.channels import parse_channels
from firstguess_obsproc.errors import InputError
from firstguess_obsproc.fields import read_fields, write_grib
from firstguess_obsproc.grid import Grid
from support.heating import CHANNELS, NAME, write_guess
from support.runs import cli, contents, cycle_time, write_csv


@pytest.fixture
def keys(tmp_path):
    return {
        "model": NAME,
        "obs": write_csv(tmp_path / "obs.csv", [cycle_time(n) for n in range(3)]),
        "cold_start": write_guess(tmp_path / "guess"),
        "out": tmp_path / "out",
        "ensemble.members": 9,
        "analysis.iterations": 3,
        "end": cycle_time(2),
        "report": False,
    }


@pytest.mark.parametrize("every_member", [False, True])
def test_they_pass_through_restarts_to_the_export(tmp_path, keys, every_member, caplog):
    caplog.set_level(logging.INFO, "firstguess")
    keys |= {"ensemble.model": keys["model"]} if every_member else {"report": True}
    first, *_, last = firstguess.run(**keys)
    assert cli("export", last, "--for", "netcdf", "--out", tmp_path / "a.nc").exit_code == 0
    guess, (skin, air) = (
        read_fields(path, CHANNELS[:2]).values for path in (keys["cold_start"], tmp_path / "a.nc")
    )
    np.testing.assert_allclose(skin[1:-1], guess[0, 1:-1] + 2, atol=0.02)
    assert np.abs(air - guess[1]).max() > 1
    for cycle, member in (first, None), (last, None), (last, 3):
        fields = load_analysis(open_cycle(cycle), member)
        q, water = (fields.values[fields.channels.index(c)] for c in CHANNELS[2:4])
        np.testing.assert_allclose(water, q * 101_325 / 9.80665, atol=0.02)
    assert set(firstguess.open_run(keys["out"], "spread")) == {"t2m", "q850", "u100m", "u10m"}

    words = keys["model"] if every_member else "bundled, with u100m by regression"
    assert json.loads((last / "cycle.json").read_text())["members_model"] == words
    assert f"members are forecast by {words}" in caplog.text
    if not every_member:
        assert words in (keys["out"] / "report.html").read_text()
        for n in (1, 2):
            firstguess.run(**keys | {"out": tmp_path / "stopped", "end": cycle_time(n)})
        assert contents(tmp_path / "stopped") == contents(keys["out"])


def test_a_guess_without_one_is_refused_by_name(keys):
    write_grib(keys["cold_start"], read_fields(keys["cold_start"], CHANNELS[1:3] + CHANNELS[4:]))
    with pytest.raises(InputError, match="guess: lacks skt for") as caught:
        firstguess.run(**keys)
    assert "\n" not in str(caught.value) and not keys["out"].exists()


def test_members_persist_only_with_a_warning(caplog):
    settings, fine = CycleSettings(model="fourcastnet"), Grid.regular(0.25)
    model, words = ensemble_model(settings, Persistence(fine, FOURCASTNET_20))
    assert {c.name for c in model.followers} == {"sp", "r500", "r850", "tcwv"}
    assert words.startswith("bundled, with") and not caplog.text
    _, words = ensemble_model(settings, Persistence(fine, parse_channels(["vo850"])))
    assert words == "persistence" and "members only persist" in caplog.text
