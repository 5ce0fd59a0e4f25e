"""What NeuralGCM needs beyond a first guess of 69 channels, and the surface that it leaves out."""

from __future__ import annotations

import math
from collections.abc import Sequence
from datetime import datetime, timedelta
from itertools import pairwise

import numpy as np
import torch
from torch import Tensor

from firstguess.forecast.carried import Maps
from firstguess.forecast.climatology import climatology
from firstguess_obsproc.channels import LEVELS, Channel, parse_channels
from firstguess_obsproc.grid import Grid
from firstguess_obsproc.thermo import GRAVITY, LAPSE_RATE, R_DRY, VIRTUAL

SURFACE = U10M, V10M, T2M, MSL = parse_channels(["u10m", "v10m", "t2m", "msl"])
SEA = SST, SIC = parse_channels(["sst", "sic"])

_STANDARD = {1: 270.6, 3: 249.5, 10: 227.7, 50: 217.2}  # hPa: K, in the US standard atmosphere
_STRATOSPHERIC_Q = 3e-6
_FREEZING = 271.4  # K, of sea water
_ICE_AIR = (269.0, 259.0)  # K at 2 m: the climate's sea goes from open to covered between these
_ROUGHNESS = (2e-4, 0.1)  # m, of sea and land
# How long a departure from what is diagnosed lasts. Those of temperature belong to the ground.
_MEMORY = {T2M: timedelta(days=2)} | dict.fromkeys((U10M, V10M, MSL), timedelta(hours=6))
_MEMORY |= dict.fromkeys(SEA, timedelta(days=30))


def other_levels(maps: Maps, levels: Sequence[int]) -> Maps:
    """Interpolated between the levels that are whole, under a standard stratosphere."""
    known = [level for level in levels if all(Channel(name, level) in maps for name in "ztquv")]
    filled: Maps = {}
    for upper, lower in pairwise(known):
        depth = math.log(lower / upper)
        bow = R_DRY * depth * (_virtual(maps, lower) - _virtual(maps, upper)) / 2
        for level in (level for level in levels if upper < level < lower):
            share = math.log(level / upper) / depth
            for name in "ztquv":
                ends = maps[Channel(name, upper)], maps[Channel(name, lower)]
                filled[Channel(name, level)] = torch.lerp(*ends, share)
            filled[Channel("z", level)] += bow * share * (1 - share)  # hydrostatic

    top = below = known[0]
    z, t = maps[Channel("z", top)], maps[Channel("t", top)]
    for level in sorted((level for level in levels if level < top), reverse=True):
        anomaly = (maps[Channel("t", top)] - _standard(top)) * (level / top) ** 2
        z = z + R_DRY * (t + (t := anomaly + _standard(level))) / 2 * math.log(below / level)
        filled |= {Channel("z", level): z, Channel("t", level): t}
        filled[Channel("q", level)] = torch.full_like(t, _STRATOSPHERIC_Q)
        filled |= {Channel(name, level): maps[Channel(name, top)] for name in "uv"}
        below = level
    return filled


def usual_sea(time: datetime, grid: Grid, like: Tensor) -> Maps:
    """From the bundled climate's 2 m temperature, which was simulated over observed seas."""
    air = climatology(time, grid, (T2M,), daily=False).values[:, 0].to(like)
    open_sea, covered = _ICE_AIR
    ice = ((open_sea - air) / (open_sea - covered)).clamp(0, 1)
    return {SST: (air + 1).clamp(min=_FREEZING), SIC: ice}


def diagnosed_surface(maps: Maps, height: Tensor, land: Tensor) -> Maps:
    """From the analysed levels, over ground of this height in m and this share of land."""
    lowest = LEVELS[-1]
    z = maps[Channel("z", lowest)]
    msl = 100 * lowest * torch.exp(z / (R_DRY * _virtual(maps, lowest)))

    at_ground = {name: maps[Channel(name, LEVELS[0])] for name in "tuv"}
    for upper, lower in pairwise(LEVELS):
        top, bottom = (maps[Channel("z", level)] / GRAVITY for level in (upper, lower))
        share = ((top - height) / (top - bottom)).clamp(0, 1)
        at_ground = {n: x.lerp(maps[Channel(n, lower)], share) for n, x in at_ground.items()}
    # In ERA5, a level below the ground has the wind of 10 m. One above it is in a log profile.
    gap = (z / GRAVITY - height).clamp(min=0)
    sea, ground = map(math.log, _ROUGHNESS)
    roughness = sea + land * (ground - sea)
    slowing = (math.log(10) - roughness) / (gap.clamp(min=10).log() - roughness)
    winds = {U10M: slowing * at_ground["u"], V10M: slowing * at_ground["v"]}
    return winds | {T2M: at_ground["t"] + LAPSE_RATE * gap, MSL: msl}


def continued(known: Maps, before: Maps, after: Maps, step: timedelta) -> Maps:
    """What is diagnosed `after` a step, plus what is left of the `known` departure from it."""
    fields = {
        channel: field + math.exp(-(step / _MEMORY[channel])) * (known[channel] - before[channel])
        for channel, field in after.items()
    }
    return fields | {SST: fields[SST].clamp(min=_FREEZING), SIC: fields[SIC].clamp(0, 1)}


def _standard(level: int) -> float:
    return float(np.interp(math.log(level), np.log(list(_STANDARD)), list(_STANDARD.values())))


def _virtual(maps: Maps, level: int) -> Tensor:
    return maps[Channel("t", level)] * (1 + VIRTUAL * maps[Channel("q", level)])
