"""A run directory as xarray objects."""

from __future__ import annotations

import asyncio
from collections.abc import Callable, Sequence
from datetime import UTC, datetime
from functools import partial
from pathlib import Path
from typing import Any, Literal

import numpy as np
import xarray as xr
from numpy.typing import NDArray
from xarray.backends import BackendArray
from xarray.core import indexing

from firstguess.export.analysis import load_analysis, on_grid
from firstguess.store.layout import iso
from firstguess.store.reading import StoredCycle, open_cycles
from firstguess.store.reanalysis import AXES, cf_attributes
from firstguess_obsproc.channels import Channel, parse_channels
from firstguess_obsproc.errors import InputError
from firstguess_obsproc.fields import Archive, open_archive
from firstguess_obsproc.fields.archive import describe
from firstguess_obsproc.grid import Grid
from firstguess_obsproc.regrid import Values

Times = datetime | np.datetime64 | Sequence[datetime] | NDArray[np.datetime64]
Names = str | Sequence[str] | NDArray[np.str_]


def open_run(
    directory: Path | str, kind: Literal["analysis", "background", "spread"] = "analysis"
) -> xr.Dataset:
    """One variable (time, lat, lon) for each channel. Fields are decoded when they are used."""
    if kind not in ("analysis", "background", "spread"):
        raise InputError(f"unknown kind {kind!r}: use analysis, background or spread")
    cycles = open_cycles(Path(directory).absolute())
    cycles[-1].record()  # refuses a later format
    index = _archive(cycles[-1], kind)
    channels, grid = index.stored_at(cycles[-1].time), index.grid
    variables = {}
    for channel in channels:
        stack = indexing.LazilyIndexedArray(_Stack(cycles, partial(_field, kind, channel), grid))
        attrs = cf_attributes(channel, kind == "spread")
        variables[channel.name] = ("time", "lat", "lon"), stack, attrs
    times = np.array([cycle.time.replace(tzinfo=None) for cycle in cycles], "datetime64[ns]")
    axes = {name: (name, getattr(grid, name), attrs) for name, attrs in AXES.items()}
    return xr.Dataset(variables, {"time": times, **axes})


class RunSource:
    """A run's analyses as an earth2studio data source, on their own grid or one of `degrees`."""

    def __init__(self, directory: Path | str, degrees: float | None = None) -> None:
        self._directory = Path(directory).absolute()
        self._grid = None if degrees is None else Grid.regular(degrees)

    def __call__(self, time: Times, variable: Names) -> xr.DataArray:
        """An array (time, variable, lat, lon). Times without a zone are UTC."""
        times = [_utc(one) for one in np.ravel(np.asarray(time))]
        names = [str(name) for name in np.ravel(variable)]
        channels, grid, values = parse_channels(names), self._grid, []
        cycles = {cycle.time: cycle for cycle in open_cycles(self._directory)}
        for when in times:
            if when not in cycles:
                raise InputError(
                    f"{self._directory}: has no analysis for {iso(when)}; "
                    f"its cycles run from {iso(min(cycles))} to {iso(max(cycles))}"
                )
            analysis = load_analysis(cycles[when])
            grid = grid or analysis.grid
            fields = on_grid(analysis, channels, grid)
            if missing := [channel for channel in channels if channel not in fields]:
                raise InputError(f"{cycles[when].path}: the analysis lacks {describe(missing)}")
            values.append([fields[channel] for channel in channels])
        if grid is None or not values:
            raise InputError("no time was asked for")
        stamps = np.array([when.replace(tzinfo=None) for when in times], "datetime64[ns]")
        coords = {"time": stamps, "variable": names, "lat": grid.lat, "lon": grid.lon}
        return xr.DataArray(np.array(values, np.float32), coords, dims=tuple(coords))

    async def fetch(self, time: Times, variable: Names) -> xr.DataArray:
        return await asyncio.to_thread(self, time, variable)


class _Stack(BackendArray):
    """One channel through all cycles."""

    def __init__(
        self, cycles: list[StoredCycle], read: Callable[[StoredCycle], Values], grid: Grid
    ) -> None:
        self.cycles, self.read = cycles, read
        self.shape, self.dtype = (len(cycles), *grid.shape), np.dtype(np.float32)

    def __getitem__(self, key: indexing.ExplicitIndexer) -> Any:
        support = indexing.IndexingSupport.OUTER
        return indexing.explicit_indexing_adapter(key, self.shape, support, self._outer)

    def _outer(self, key: tuple[Any, ...]) -> Values:
        times, rows, columns = (np.arange(size)[k] for size, k in zip(self.shape, key, strict=True))
        values = np.empty((times.size, *rows.shape, *columns.shape), self.dtype)
        for index, time in enumerate(times.flat):
            values[index] = self.read(self.cycles[time])[rows][..., columns]
        return values.reshape(times.shape + values.shape[1:])


def _field(kind: str, channel: Channel, cycle: StoredCycle) -> Values:
    return np.asarray(_archive(cycle, kind).read(cycle.time, (channel,)).values[0])


def _archive(cycle: StoredCycle, kind: str) -> Archive:
    return open_archive(cycle.path / f"{kind}.grib2", spread=kind == "spread", carried=True)


def _utc(time: datetime | np.datetime64) -> datetime:
    when = time if isinstance(time, datetime) else time.astype("datetime64[us]").item()
    assert isinstance(when, datetime)
    return when.astimezone(UTC) if when.tzinfo else when.replace(tzinfo=UTC)
