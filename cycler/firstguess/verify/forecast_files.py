"""Files of any model's forecasts, sorted by the times that the forecasts start from."""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Iterator, Sequence
from dataclasses import replace
from datetime import UTC, datetime
from functools import cache
from pathlib import Path
from typing import Any

import numpy as np

from firstguess.store.layout import ANALYSIS, FORECAST, RECORD
from firstguess.store.reading import list_cycles
from firstguess_obsproc.errors import InputError
from firstguess_obsproc.fields import Archive
from firstguess_obsproc.fields.archive import index
from firstguess_obsproc.fields.messages import GribMessage, integers
from firstguess_obsproc.fields.series import LAND, OROGRAPHY, Series

_AXES = {  # by NumPy's letters for durations and dates
    "m": {"step", "lead_time", "prediction_timedelta", "forecast_period"},
    "M": {"forecast_reference_time", "reference_time", "reftime", "init_time", "initial_time"},
}


def open_forecasts(paths: Sequence[Path], start: datetime | None) -> dict[datetime, Archive]:
    """An analysis is the lead 0 of the forecast from it. `start` is for files that state none."""
    forecasts: dict[datetime, list[Series]] = defaultdict(list)
    axes = cache(_time_axes)
    began: datetime | None
    for path in dict.fromkeys(file for given in paths for file in _with_analyses(given)):
        held = [one for one in index(path) if not (one.spread or one.channel in (OROGRAPHY, LAND))]
        if not held:
            raise InputError(
                f"{path}: holds no known variable on pressure levels or at the surface"
            )
        for series in held:
            by_start: dict[datetime, dict[datetime, list[Any]]] = defaultdict(dict)
            for time, places in series.places.items():
                for place in places:
                    if isinstance(place, GribMessage):
                        began = _grib_start(place)
                    else:
                        began = _cf_start(axes(series.path), time, place) or start
                    if not began:
                        raise InputError(
                            f"{series.path}: does not say when its forecast starts; give --start"
                        )
                    by_start[began].setdefault(time, []).append(place)
            for began, places_by_time in by_start.items():
                forecasts[began].append(replace(series, places=places_by_time))
    return {began: Archive(str(parts[0].path), parts) for began, parts in sorted(forecasts.items())}


def _with_analyses(path: Path) -> Iterator[Path]:
    """A run or a cycle stands for its forecasts, and each of those has its analysis beside it."""
    cycles = [cycle.path for cycle in list_cycles(path)] or [path]
    if not (folders := [folder for folder in cycles if (folder / RECORD).is_file()]):
        files = [path]
    elif not (files := [file for folder in folders if (file := folder / FORECAST).is_file()]):
        raise InputError(f"{path}: holds no {FORECAST}; make one with `firstguess forecast`")
    for file in files:
        yield file
        if file.name == FORECAST and file.with_name(RECORD).is_file():
            yield file.with_name(ANALYSIS)


def _grib_start(message: GribMessage) -> datetime:
    with message.blamed(), message.opened() as handle:
        year, month, day, hour, minute = integers(handle, "year month day hour minute")
    return datetime(year, month, day, hour, minute, tzinfo=UTC)


def _time_axes(path: Path) -> list[Any]:
    """The variables of a NetCDF file or a Zarr store that hold leads or starts."""
    import xarray as xr

    zarr: dict[str, Any] = {"engine": "zarr", "consolidated": False} if path.is_dir() else {}
    with xr.open_dataset(path, decode_timedelta=True, **zarr) as dataset:
        return [
            axis.load()
            for name, axis in dataset.variables.items()
            if {name, axis.attrs.get("standard_name")} & _AXES.get(axis.dtype.kind, set())
        ]


def _cf_start(axes: Sequence[Any], time: datetime, place: dict[Any, int]) -> datetime | None:
    for axis in axes:
        if (value := axis.isel(place, missing_dims="ignore").values).size == 1:
            if value.dtype.kind == "m":
                value = np.datetime64(time.replace(tzinfo=None)) - value
            began: datetime | None = (value + np.timedelta64(30, "s")).astype("M8[m]").item()
            return began and began.replace(tzinfo=UTC)
    return None
