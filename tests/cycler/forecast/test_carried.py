"""Carried channels follow the analysis, and members follow the bundled model's channels."""

from dataclasses import replace

import numpy as np
import pytest
import torch

from firstguess.core.state import State
from firstguess.forecast.carried import Sharing, completed, maps_of, with_analysis
from firstguess.forecast.persistence import Persistence
from firstguess.forecast.surrogate import Surrogate
from firstguess_obsproc.channels import LEVELS, Channel, parse_channels
from firstguess_obsproc.fields import read_fields
from firstguess_obsproc.grid import Grid
from support.runs import START

GRID = Grid.regular(30)


def uniform(**values):
    fields = torch.tensor(list(values.values()), dtype=torch.float32)[None, :, None, None]
    return State(fields.expand(-1, -1, *GRID.shape).clone(), GRID, parse_channels(values), START)


def numbers(state):
    return {channel.name: float(field[0, 0, 0]) for channel, field in maps_of(state).items()}


def test_an_increment_reaches_the_other_levels_and_spares_the_rest():
    forecast = uniform(t100=210, t400=250, z100=16e4, t200=220, t1=270, z1=47e4, sst=290)
    found = numbers(with_analysis(forecast, uniform(t100=212, t400=254, z100=16.1e4)))
    expected = {"t200": 223, "t1": 270, "z1": 47.1e4, "sst": 290}  # 200 is halfway in ln p
    assert found == pytest.approx({"t100": 212, "t400": 254, "z100": 16.1e4} | expected)


def test_column_water_and_dew_point_follow_the_humidity():
    air = {"q500": 0.002, "q1000": 0.00763, "sp": 1e5, "t2m": 290}  # a dew point of 10 C
    forecast = uniform(**air, tcw=40, d2m=282)
    found = numbers(with_analysis(forecast, uniform(**air | {"q1000": 0.01065})))  # 15 C
    assert found["tcw"] == pytest.approx(40 + 0.00302 * 25_000 / 9.80665, abs=0.01)
    assert found["d2m"] == pytest.approx(287, abs=0.1)
    assert numbers(with_analysis(forecast, uniform(**air | {"t2m": 280})))["d2m"] == 280


def test_column_water_of_a_guess_is_near_that_of_gfs(data):
    channels = (*(Channel("q", level) for level in LEVELS[2:]), Channel("sp"), Channel("tcwv"))
    fields = read_fields(data / "grib/gfs.t12z.pgrbf120.2p5deg.grib2", channels)
    guess = State(torch.tensor(fields.values)[None], fields.grid, channels, fields.time)
    whole = completed(Persistence(fields.grid, (*channels, Channel("tcw"))), guess)
    theirs, ours = whole.values[0, -2:]
    assert (ours - theirs).square().mean().sqrt() < 0.1 * theirs.square().mean().sqrt()


class Warmed(Persistence):
    def __call__(self, states):
        state = super().__call__(states)
        state.values[:, 0] += state.values[:, 1] - 280
        return state


def test_members_share_the_carried_channels_of_the_control():
    control = uniform(t2m=270, sst=283)
    members = replace(control.select(control.channels[:1]), values=torch.randn(3, 1, *GRID.shape))
    model = Sharing(Warmed(GRID, control.channels), (control,))
    torch.testing.assert_close(model([members]).values, members.values + 3)


class Eastward(Persistence):
    def __call__(self, states):
        state = super().__call__(states)
        return state.with_values(state.values.roll(1, -1))


def test_a_follower_moves_with_the_channel_that_it_is_correlated_with():
    noise = torch.tensor(np.random.default_rng(0).normal(size=(32, 3, *GRID.shape))).float()
    noise -= noise.mean(0)
    msl, t, w = noise.unbind(1)
    channels = parse_channels(["sp", "msl", "w500", "t500"])
    start = State(torch.stack([900 + 90 * msl, 100 * msl, w, t], 1), GRID, channels, START)
    sp, _, later_w, _ = Surrogate(Eastward(GRID, channels[1::2]), channels)([start]).values.unbind(
        1
    )
    assert (sp - 900 - 90 * msl.roll(1, -1)).std() < 0.1 * 90
    assert (later_w - w).std() < 0.15  # Nothing tells of it, so it stays.
