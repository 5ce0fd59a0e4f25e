"""The daily cycle that sunshine drives near the ground, from formulas.

The ground follows the sun with a lag (the force-restore method of Deardorff 1978). Its warmth fades
and lags further with height, and warm air weighs less. Networks learn the tides.
"""

from __future__ import annotations

import math
from datetime import datetime
from functools import lru_cache

import numpy as np
import torch
from torch import Tensor

from firstguess.core.terrain import load_terrain
from firstguess.forecast.seasons import day_angle, year_angle
from firstguess_kernels.backend import Device
from firstguess_kernels.transfers import moved
from firstguess_obsproc.channels import Channel, Channels
from firstguess_obsproc.grid import Floats, Grid
from firstguess_obsproc.thermo import GRAVITY

_LAND_K, _SEA_K = 13.0, 0.5  # under a sun that stayed overhead; tropical land then ranges 11 K
_LAG = 0.85  # the ground's response time, in radians of the day: it is warmest near 14 h
_DEPTH = 700 / (1 + 0.5j)  # m; the imaginary part is the lag with height
_SPILLED = 0.6  # the share of a layer's expansion that flows away and lowers the pressure
_BURIED = 0.5  # the share of the ground's warmth that a reduction to sea level assumes below it
_AIR_K, _AIR_DENSITY = 290.0, 1.2
_HOURS = 48  # samples of the sun's height in a day


@lru_cache(maxsize=8)
def daily_cycle(time: datetime, grid: Grid, channels: Channels, device: Device = "cpu") -> Tensor:
    """(lat, lon, channel): the departure from the day's mean. Do not change it in place."""
    lat, lon, responses = _geography(grid, channels, device)
    declination = math.radians(-23.44) * math.cos(year_angle(time) + 0.17)
    hours = torch.arange(_HOURS, dtype=lat.dtype, device=device) * (math.tau / _HOURS)
    sun = lat.sin() * math.sin(declination) + lat.cos() * math.cos(declination) * hours.cos()
    waves = torch.arange(1, 3, dtype=lat.dtype, device=device)  # a day and half a day long
    heating = torch.fft.rfft(sun.relu())[:, 1:3] * 2 / _HOURS / (1 + 1j * _LAG * waves)
    from_noon = day_angle(time) - math.pi + lon
    ground = torch.mm(heating, torch.exp(1j * waves[:, None] * from_noon)).to(responses)
    return (ground[..., None] * responses).real.contiguous()


def tide(time: datetime, grid: Grid) -> Floats:
    """The migrating solar tides of surface pressure (lat, lon) in Pa, after Haurwitz (1956)."""
    solar = day_angle(time) + np.radians(grid.lon)
    waves = 59.3 * np.sin(solar + np.radians(12)) + 116 * np.sin(2 * solar + np.radians(158))
    return np.asarray(np.cos(np.radians(grid.lat))[:, None] ** 3 * waves)


def height_above_ground(channel: Channel, ground: np.ndarray) -> np.ndarray:
    """In m, in the standard atmosphere. Sea level is below the ground, like a low level."""
    if channel.level is None:
        return -ground if channel.variable == "msl" else np.zeros_like(ground)
    return np.asarray(44_330 * (1 - (channel.level / 1013.25) ** 0.19) - ground)


@lru_cache(maxsize=4)
def _geography(grid: Grid, channels: Channels, device: Device) -> list[Tensor]:
    """Radians of latitude (lat, 1) and longitude, and the response (lat, lon, channel) to sun."""
    terrain = load_terrain().on(grid)
    responses = np.zeros((*grid.shape, len(channels)), np.complex64)
    size = _SEA_K + (_LAND_K - _SEA_K) * terrain.land
    for index, channel in enumerate(channels):
        if channel.variable in ("t", "z", "t2m", "msl", "sp") and (channel.level or 1000) >= 400:
            responses[..., index] = size * _response(channel, terrain.height.clip(min=0))
    parts = np.radians(grid.lat)[:, None], np.radians(grid.lon), responses
    return moved([torch.from_numpy(part) for part in parts], device)


def _response(channel: Channel, ground: np.ndarray) -> np.ndarray:
    """To one kelvin at the ground, whose height is given. Its phase is the lag."""
    height = height_above_ground(channel, ground)
    warmth = np.exp(-height.clip(min=0) / _DEPTH)
    if channel.variable in ("t", "t2m"):
        return np.asarray(warmth * (1 + (_BURIED - 1) * (-height / 500).clip(0, 1)))
    sinking = GRAVITY * (_SPILLED * _DEPTH * warmth - _BURIED * height.clip(max=0)) / _AIR_K
    return np.asarray(-sinking * (1 if channel.variable == "z" else _AIR_DENSITY))
