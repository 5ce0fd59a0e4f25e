"""Runs of consecutive states, streamed from an archive and split by time."""

from __future__ import annotations

from collections.abc import Sequence
from datetime import datetime, timedelta

import torch
from torch import Tensor

from firstguess.config.training import TrainSettings
from firstguess_obsproc.channels import DEFAULT_CHANNELS, parse_channels
from firstguess_obsproc.errors import InputError
from firstguess_obsproc.fields import open_archive
from firstguess_obsproc.grid import Grid
from firstguess_obsproc.regrid import covers


class Dataset:
    def __init__(self, settings: TrainSettings, grid: Grid | None = None) -> None:
        self._archive = archive = open_archive(settings.archive)
        self.name, self.archive_grid = archive.name, archive.grid
        self.step = timedelta(hours=settings.step_hours)
        self.grid = grid or (Grid.regular(settings.grid) if settings.grid else archive.grid)
        if not (self.grid.periodic and covers(archive.grid, Grid.regular(10))):
            raise InputError(f"{self.name}: its {archive.grid} is not global, as training needs")
        if settings.channels:
            self.channels = parse_channels(settings.channels)
        elif set(DEFAULT_CHANNELS) <= set(archive.channels):
            self.channels = DEFAULT_CHANNELS
        else:
            stored = archive.stored_at(archive.times[-1])
            self.channels = tuple(sorted(stored, key=lambda c: (c.variable, c.level or 0)))
        needed = set(self.channels)
        times = [time for time in archive.times if needed <= set(archive.channels_at(time))]
        if not times:
            archive.read(archive.times[0], self.channels)  # names what is missing
        self._split(times, settings)

    def _split(self, times: Sequence[datetime], settings: TrainSettings) -> None:
        split = settings.hold_out_from or times[len(times) * 9 // 10]
        self.training = [time for time in times if time < split]
        self.held_out = [time for time in times if time >= split]
        self._cache: dict[datetime, Tensor] = {}
        size = 4 * len(self.channels) * self.grid.lat.size * self.grid.lon.size
        self._room = settings.cache_gb * 1e9 // size

    def starts(self, steps: int, *, held_out: bool = False) -> list[datetime]:
        """The times that are followed by `steps` more, with no gap and in the same period."""
        times = self.held_out if held_out else self.training
        known = set(times)
        starts = [t for t in times if all(t + k * self.step in known for k in range(1, steps + 1))]
        if not starts:
            raise InputError(
                f"{self.name}: none of the {len(times)} {'held-out' if held_out else 'training'} "
                f"times begins {steps + 1} states {self.step // timedelta(hours=1)} h apart; "
                "change hold_out_from or step_hours, or add data"
            )
        return starts

    def read(self, time: datetime, grid: Grid | None = None) -> Tensor:
        """(lat, lon, channel)"""
        values = self._archive.read(time, self.channels, grid or self.grid).values
        return torch.from_numpy(values).permute(1, 2, 0).contiguous()

    def state(self, time: datetime) -> Tensor:
        """As `read`, but kept in memory while there is room."""
        if time in self._cache:
            return self._cache[time]
        state = self.read(time)
        if len(self._cache) < self._room:
            self._cache[time] = state
        return state

    def runs(self, starts: Sequence[datetime], steps: int) -> list[Tensor]:
        """The start and each step after it, as (batch, lat, lon, channel)."""
        return [
            torch.stack([self.state(start + k * self.step) for start in starts])
            for k in range(steps + 1)
        ]


def evenly(times: Sequence[datetime], most: int) -> Sequence[datetime]:
    """At most `most` times. The stride is odd, so that every time of day is met."""
    return times[:: -(-len(times) // most) | 1]


def area_mean(fields: Tensor, grid: Grid) -> Tensor:
    """(..., lat, lon, channel) to (..., channel)"""
    return torch.tensor(grid.row_weights / grid.lat.size).to(fields) @ fields.mean(-2)
