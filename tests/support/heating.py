"""A model that reads carried channels, and one that the bundled model lacks."""

from dataclasses import dataclass, replace
from datetime import timedelta

import torch

from firstguess.forecast.climatology import climatology
from firstguess_obsproc.channels import parse_channels
from firstguess_obsproc.fields import Fields, write_grib
from firstguess_obsproc.grid import Grid
from support.runs import START

NAME = "support.heating:build"
GRID = Grid.regular(15)
CHANNELS = parse_channels(["skt", "t2m", "q850", "tcw", "u100m", "u10m"])


@dataclass(frozen=True)
class Heating:
    """The skin warms by a kelvin a step, and nothing else changes."""

    grid, channels, step, history = GRID, CHANNELS, timedelta(hours=6), 2

    def __call__(self, states):
        now = states[-1].select(CHANNELS)
        values = now.values + torch.eye(len(CHANNELS))[0, :, None, None].to(now.values)
        return replace(now, values=values, time=now.time + self.step)


def build(**_):
    return Heating()


def write_guess(path):
    """It lacks `tcw`."""
    usual = climatology(START, GRID, parse_channels(["t2m", "t2m", "q850", "u10m", "u10m"]))
    channels = tuple(channel for channel in CHANNELS if channel.name != "tcw")
    write_grib(path, Fields(usual.values[0].numpy(), GRID, channels, START))
    return path
