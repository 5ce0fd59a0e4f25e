from datetime import UTC, datetime, timedelta

import torch

from firstguess.forecast.daily import daily_cycle
from firstguess_obsproc.channels import parse_channels
from firstguess_obsproc.grid import Grid

GRID, CHANNELS = Grid.regular(5), parse_channels(["t2m", "t850", "t500", "msl", "u10m"])


def through_a_day(month):
    midnight = datetime(2021, month, 21, tzinfo=UTC)
    return torch.stack(
        [daily_cycle(midnight + timedelta(hours=h), GRID, CHANNELS) for h in range(24)]
    )


def test_land_is_warmest_in_the_afternoon_when_its_pressure_is_low():
    day = through_a_day(3)
    t2m, t850, t500, msl, wind = day[:, 14, 0].T  # the Sahara, on the prime meridian
    assert t2m.argmax() in (14, 15)
    assert 8 < t2m.max() - t2m.min() < 16
    assert t500.abs().max() < 0.01 < t850.abs().max() < 0.3 * t2m.max()
    assert msl.argmin() in (15, 16, 17)
    assert not wind.any()
    assert day[:, 18, 44, 0].abs().max() < 0.3  # the Pacific
    assert day[..., 0].mean(0).abs().max() < 0.05


def test_the_polar_night_and_the_pole_itself_have_none():
    day = through_a_day(12)[..., 0].abs()
    assert day[:, :5].max() == 0
    assert day[:, -1].max() < 1e-4 < 1 < day[:, -4].max()
