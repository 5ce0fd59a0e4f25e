"""A pole is one point: a scalar has one value along its row, and a wind is one vector."""

from __future__ import annotations

from functools import lru_cache
from typing import Any

import numpy as np

from firstguess_obsproc.channels import Channel, Channels
from firstguess_obsproc.grid import Floats, Grid

EASTWARD = {"u": "v", "u10m": "v10m", "u100m": "v100m"}  # each with its northward partner
WINDS = (*EASTWARD, *EASTWARD.values())


def pole_rows(grid: Grid) -> list[int]:
    return [row for row in (0, -1) if grid.periodic and abs(grid.lat[row]) > 90 - 1e-3]


def at_pole(row: Floats, sign: float, lon: Floats, channels: Channels) -> Floats:
    """The nearest values (..., channel, lon) that one point can have. `sign` is 1 in the north."""
    result = np.broadcast_to(row.mean(-1, keepdims=True), row.shape).copy()
    turn = np.exp(1j * sign * np.radians(lon))
    pairs, single = paired_winds(channels)
    for u, v in pairs:
        wind = ((row[..., u, :] + 1j * row[..., v, :]) * turn).mean(-1, keepdims=True) / turn
        result[..., u, :], result[..., v, :] = wind.real, wind.imag
    for one in single:
        result[..., one, :] = 2 * ((row[..., one, :] * turn).mean(-1, keepdims=True) / turn).real
    return result


def mend_poles(values: np.ndarray[Any, Any], grid: Grid, channels: Channels) -> None:
    """Change values (..., channel, lat, lon) in place."""
    for row in pole_rows(grid):
        circle = values[..., row, :].astype(float)
        values[..., row, :] = at_pole(circle, np.sign(grid.lat[row]), grid.lon, channels)


@lru_cache(maxsize=32)
def paired_winds(channels: Channels) -> tuple[list[tuple[int, int]], list[int]]:
    """The indices of whole winds, and of components whose partner is absent."""
    pairs = [
        (index, channels.index(partner))
        for index, channel in enumerate(channels)
        if (partner := Channel(EASTWARD.get(channel.variable, ""), channel.level)) in channels
    ]
    paired = {index for pair in pairs for index in pair}
    return pairs, [i for i, c in enumerate(channels) if c.variable in WINDS and i not in paired]
