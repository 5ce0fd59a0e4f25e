"""The coordinates of a NetCDF or Zarr variable: its levels, members and times."""

from __future__ import annotations

from collections.abc import Hashable, Iterator
from datetime import UTC, datetime
from typing import Any

import numpy as np
import xarray as xr

from firstguess_obsproc.units import conversion

MAX_TIMES = 1_000_000  # hourly ERA5 since 1940 fits
MAX_LAYERS = 10_000  # levels times members of one variable

LATITUDE = ("lat", "latitude", "degrees_north")
LONGITUDE = ("lon", "longitude", "degrees_east")
MEMBER = ("member", "number", "realization", "ensemble")
_LEAD = ("step", "lead_time", "prediction_timedelta", "forecast_period")

Place = dict[Hashable, int]  # an index along each of some dimensions
Levels = list[tuple[float, Place]]


def find(array: xr.DataArray, names: tuple[str, ...]) -> xr.DataArray | None:
    for name, coordinate in array.coords.items():
        labels = (name, coordinate.attrs.get("standard_name"), coordinate.attrs.get("units"))
        if any(str(label).lower() in names for label in labels):
            return array[name]
    return None


def pressures(array: xr.DataArray) -> Levels:
    """In hPa. An axis comes before a single value, which a merged file puts on every variable."""
    for coordinate in sorted(array.coords.values(), key=lambda c: c.ndim != 1):
        if scale := _hectopascals(coordinate):
            return [(scale * float(value), at) for value, at in _entries(coordinate, MAX_LAYERS)]
    return []


def heights(array: xr.DataArray) -> Levels:
    """In metres above the ground. Nothing if several coordinates disagree."""
    axes = [
        coordinate
        for name, coordinate in array.coords.items()
        if coordinate.ndim <= 1
        and coordinate.attrs.get("units") in ("m", "meter", "metre", "meters", "metres")
        and (
            coordinate.attrs.get("standard_name") == "height"
            or str(name).lower().replace("_", "").rstrip("0123456789")
            in ("height", "heightaboveground")
        )
    ]
    declared = array.encoding.get("coordinates", "").split()
    axes = [c for c in axes if c.ndim] or [c for c in axes if c.name in declared] or axes
    if len(axes) != 1:
        return []
    return [(float(value), at) for value, at in _entries(axes[0], MAX_LAYERS)]


def members(array: xr.DataArray) -> list[tuple[int | None, Place]]:
    coordinate = find(array, MEMBER)
    if coordinate is None:
        return [(None, {})]
    return [(int(value), at) for value, at in _entries(coordinate, MAX_LAYERS)]


def versions(array: xr.DataArray) -> list[tuple[int, Place]]:
    """ECMWF's experiment versions, lowest first: 1 is ERA5's final data and 5 its preliminary."""
    if "expver" not in array.dims:
        return [(1, {})]
    entries = [(int(value), at) for value, at in _entries(array["expver"], MAX_LAYERS)]
    return sorted(entries, key=lambda entry: entry[0])


def times(array: xr.DataArray, dataset: xr.Dataset) -> dict[datetime, list[Place]]:
    dates = {
        str(name): xr.DataArray(variable, name=name)
        for name, variable in dataset.variables.items()
        if variable.dtype.kind == "M" and set(variable.dims) <= set(array.dims)
    }
    valid = dates.get("valid_time", dates.get("time"))
    if valid is None:
        named = [d for d in dates.values() if d.attrs.get("standard_name") == "time"]
        if len(only := named or list(dates.values())) != 1:
            raise ValueError("it has no time in the standard calendar, named time or valid_time")
        (valid,) = only
    lead = find(array, _LEAD)
    if lead is not None and valid.name != "valid_time" and not _beside_its_start(valid, dates):
        if lead.dtype.kind != "m" or lead.size * valid.size > MAX_TIMES:
            raise ValueError(f"{lead.name} has no unit of time, or is too long")
        valid = valid + xr.DataArray(lead.variable)
    places: dict[datetime, list[Place]] = {}
    for value, at in _entries(valid, MAX_TIMES):
        # Days in floating point miss the hour by a little.
        if time := (value + np.timedelta64(500, "ms")).astype("datetime64[s]").item():
            places.setdefault(time.replace(tzinfo=UTC), []).append(at)
    return places


def _beside_its_start(time: xr.DataArray, dates: dict[str, xr.DataArray]) -> bool:
    """In CF's own layout, `time` is the valid time and the start has another name."""
    return any(
        name != time.name and "forecast_reference_time" in (name, date.attrs.get("standard_name"))
        for name, date in dates.items()
    )


def _entries(coordinate: xr.DataArray, limit: int) -> Iterator[tuple[Any, Place]]:
    if coordinate.size > limit:
        raise ValueError(f"{coordinate.name} is longer than the limit of {limit:,}")
    dims = coordinate.dims
    for index, value in np.ndenumerate(coordinate.values):
        yield value, dict(zip(dims, index, strict=True))


def _hectopascals(coordinate: xr.DataArray) -> float | None:
    """The size of this coordinate's unit, if it is a pressure."""
    # The levels of a hybrid coordinate can be labelled in hPa, but follow the ground.
    if "hybrid" in f"{coordinate.attrs.get('standard_name')} {coordinate.attrs.get('long_name')}":
        return None
    if to_pascals := conversion(coordinate.attrs.get("units"), "Pa"):
        return to_pascals[0] / 100
    # WeatherBench 2 gives its levels no unit. No model has so many levels as to be mistaken.
    bare = coordinate.name == "level" and "units" not in coordinate.attrs
    return 1 if bare and coordinate.size < 200 <= coordinate.values.max() <= 1100 else None
