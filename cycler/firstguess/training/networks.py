"""The observing networks that encoders learn: a lattice, a user's stations, or random ones."""

from __future__ import annotations

import logging
import math
from collections.abc import Sequence
from pathlib import Path

import numpy as np
import torch
from torch import Tensor
from torch.nn import functional as F

from firstguess.config.training import TrainSettings
from firstguess.observing import in_situ
from firstguess.observing.coefficients import coefficients
from firstguess_obsproc.channels import Channels
from firstguess_obsproc.errors import InputError
from firstguess_obsproc.grid import Grid
from firstguess_obsproc.readers import read_observations
from firstguess_obsproc.readers.decoded import Decoded

log = logging.getLogger(__name__)


def fixed_network(settings: TrainSettings, grid: Grid, channels: Channels) -> Tensor:
    """Sorted places in the flattened (channel, lat, lon) state; none if no network is set."""
    if settings.stations:
        return _stations(settings.stations, grid, channels)
    if settings.lattice:
        return every_channel(lattice(grid, *settings.lattice), grid, channels)
    return torch.zeros(0, dtype=torch.int64)


def lattice(grid: Grid, rows: int, columns: int) -> Tensor:
    """The grid points in the middle of `rows` × `columns` equal boxes."""
    if rows > grid.lat.size or columns > grid.lon.size:
        raise InputError(f"a lattice of {rows} x {columns} is finer than the {grid}: lower it")
    row, column = (
        ((torch.arange(count) + 0.5) * size / count).long()
        for count, size in zip((rows, columns), grid.shape, strict=True)
    )
    return (row[:, None] * grid.lon.size + column).flatten()


def every_channel(points: Tensor, grid: Grid, channels: Channels) -> Tensor:
    planes = math.prod(grid.shape) * torch.arange(len(channels))
    places: Tensor = planes[:, None] + points.unique()
    return places.flatten()


def _stations(paths: Sequence[Path], grid: Grid, channels: Channels) -> Tensor:
    decoded = Decoded.concatenate([read_observations(path) for path in paths])
    decoded.warn(log)
    table = decoded.observations
    table = table[(np.abs(table.lat) <= 90) & np.isfinite(table.lon)]
    table = table[coefficients(table, channels).modelled]
    if not len(table):
        raise InputError(f"{paths[0]}: no report there observes the channels; check stations")
    places: Tensor = in_situ.operator(table, grid, channels, None, "cpu").main.nearest().unique()
    return places


class RandomNetworks:
    """Networks as uneven as real ones: clustered soundings and single-level reports."""

    def __init__(self, grid: Grid, channels: Channels) -> None:
        self._shape = grid.shape
        self._level = torch.tensor([c.level or 0 for c in channels]).unique(return_inverse=True)[1]

    def draw(self, generator: torch.Generator) -> Tensor:
        """Precisions (lat, lon, channel) in standard units; zero where there is no report."""

        def uniform(*shape: int) -> Tensor:
            return torch.rand(shape, generator=generator)

        def density(*shape: int) -> Tensor:
            patches = 2 * torch.randn(1, 1, 6, 12, generator=generator)
            smooth = F.interpolate(patches, self._shape, mode="bicubic")[0, 0, ..., None]
            return torch.sigmoid(smooth + 1 - 5 * uniform(*shape))

        channels, levels = len(self._level), int(self._level.max()) + 1
        soundings = (uniform(*self._shape, 1) < density(1)) & (uniform(channels) < 0.8)
        single = (uniform(*self._shape, levels) < density(levels)) & (uniform(levels) < 0.5)
        seen = soundings | (single[..., self._level] & (uniform(channels) < 0.6))
        return seen / (0.05 * 10 ** uniform(channels)) ** 2
