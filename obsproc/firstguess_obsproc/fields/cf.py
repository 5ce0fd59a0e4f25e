"""Identify the variables of a NetCDF file or Zarr store, and decode them with xarray."""

from __future__ import annotations

import math
import traceback
import warnings
from collections.abc import Hashable, Iterator
from contextlib import contextmanager, suppress
from datetime import UTC, datetime
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
import xarray as xr

from firstguess_obsproc.channels import SINGLE_LEVEL, Channel
from firstguess_obsproc.errors import IncompleteError, InputError
from firstguess_obsproc.fields.layout import Layout, check_size
from firstguess_obsproc.fields.makers import saturation_of_attributes
from firstguess_obsproc.fields.names import SUBSTITUTE_NAMES, VARIABLES, conversion
from firstguess_obsproc.fields.series import Series
from firstguess_obsproc.grid import Grid
from firstguess_obsproc.regrid import Values

MAX_TIMES = 1_000_000  # hourly ERA5 since 1940 fits
MAX_LAYERS = 10_000  # levels times members of one variable
MAX_CHUNK_BYTES = 2**30  # decompressed
_CACHED_POINTS = 2**24  # for each variable; 13 levels at 0.25 degrees fit
_FILL = 1e15  # NetCDF's default fill value, 1e37, is declared by no attribute

_LATITUDE = ("lat", "latitude", "degrees_north")
_LONGITUDE = ("lon", "longitude", "degrees_east")
_MEMBER = ("member", "number", "realization", "ensemble")
_LEAD = ("step", "lead_time", "prediction_timedelta", "forecast_period")

Place = dict[Hashable, int]  # an index along each of some dimensions


def cf_series(path: Path, engine: str) -> list[Series]:
    options = {"consolidated": False} if engine == "zarr" else {}
    with _blaming(path, "cannot be opened, and may be cut short", IncompleteError):
        dataset = xr.open_dataset(
            path,
            engine=engine,
            cache=False,
            create_default_indexes=False,  # which would load coordinates of any size
            decode_timedelta=True,
            backend_kwargs=options,
        )
    # Among names such as u500, u100 is at 100 hPa. Elsewhere it is ERA5's wind at 100 m.
    names = {str(name).lower() for name in dataset.data_vars}
    by_channel = any(_channel_named(name) for name in names - VARIABLES.keys())
    series: list[Series] = []
    calendars: dict[tuple[Hashable, ...], dict[datetime, list[Place]]] = {}
    for name, array in dataset.data_vars.items():
        with _blaming(path, f"cannot read {name}"):
            channels = _channels(array, by_channel)
            if not channels:
                continue
            if array.dims not in calendars:
                calendars[array.dims] = _times(array, dataset)
            members = _members(array)
            if len(channels) * len(members) > MAX_LAYERS:
                raise ValueError(f"it has over {MAX_LAYERS:,} levels and members")
            reader = _Reader(path, array)
            saturation = saturation_of_attributes(dataset.attrs | array.attrs)
            series += [
                Series(
                    path,
                    channel,
                    calendars[array.dims],
                    partial(reader.load, channel, at_level | at_member),
                    member,
                    substitute=str(name).lower() in SUBSTITUTE_NAMES,
                    spread="standard_deviation" in str(array.attrs.get("cell_methods"))
                    or array.attrs.get("GRIB_dataType") == "es",
                    saturation=saturation,
                )
                for channel, at_level in channels
                for member, at_member in members
            ]
    return series


@contextmanager
def _blaming(path: Path, what: str, kind: type[InputError] = InputError) -> Iterator[None]:
    with warnings.catch_warnings(action="ignore"):
        try:
            yield
        except Exception as error:  # each backend and codec has exceptions of its own
            traceback.clear_frames(error.__traceback__)  # or a half-open file complains at exit
            cause = str(error).partition("\n")[0][:200] or type(error).__name__
            raise kind(f"{path}: {what}: {cause}; correct the file or fetch it again") from error


def _channel_named(name: str) -> Channel | None:
    with suppress(InputError):
        return Channel.parse(name)
    return None


def _coordinate(array: xr.DataArray, names: tuple[str, ...]) -> xr.DataArray | None:
    for name, coordinate in array.coords.items():
        labels = (name, coordinate.attrs.get("standard_name"), coordinate.attrs.get("units"))
        if any(str(label).lower() in names for label in labels):
            return array[name]
    return None


def _entries(coordinate: xr.DataArray, limit: int) -> Iterator[tuple[Any, Place]]:
    if coordinate.size > limit:
        raise ValueError(f"{coordinate.name} is longer than the limit of {limit:,}")
    dims = coordinate.dims
    for index, value in np.ndenumerate(coordinate.values):
        yield value, dict(zip(dims, index, strict=True))


def _channels(array: xr.DataArray, by_channel: bool) -> list[tuple[Channel, Place]]:
    name = str(array.name).lower()
    if by_channel and (channel := _channel_named(name)):
        return [(channel, {})]
    variable = VARIABLES.get(name) or VARIABLES.get(str(array.attrs.get("standard_name")))
    if variable is None:
        return []
    if variable in SINGLE_LEVEL:
        return [(Channel(variable), {})]
    if not str(array.attrs.get("GRIB_typeOfLevel", "isobaric")).startswith("isobaric"):
        return []
    for coordinate in array.coords.values():
        if scale := _hectopascals(coordinate):
            levels = ((scale * float(value), at) for value, at in _entries(coordinate, MAX_LAYERS))
            return [
                (Channel(variable, round(level)), at)
                for level, at in levels
                if 1 <= level <= 1100 and abs(level - round(level)) < 1e-3
            ]
    return []


def _hectopascals(coordinate: xr.DataArray) -> float | None:
    """The size of this coordinate's unit, if it is a pressure."""
    if to_pascals := conversion(coordinate.attrs.get("units"), "Pa"):
        return to_pascals[0] / 100
    # WeatherBench 2 gives its levels no unit. No model has so many levels as to be mistaken.
    bare = coordinate.name == "level" and "units" not in coordinate.attrs
    return 1 if bare and coordinate.size < 200 <= coordinate.values.max() <= 1100 else None


def _members(array: xr.DataArray) -> list[tuple[int | None, Place]]:
    coordinate = _coordinate(array, _MEMBER)
    if coordinate is None:
        return [(None, {})]
    return [(int(value), at) for value, at in _entries(coordinate, MAX_LAYERS)]


def _times(array: xr.DataArray, dataset: xr.Dataset) -> dict[datetime, list[Place]]:
    dates = {
        str(name): xr.DataArray(variable, name=name)
        for name, variable in dataset.variables.items()
        if variable.dtype.kind == "M" and set(variable.dims) <= set(array.dims)
    }
    valid = dates.get("valid_time", dates.get("time"))
    if valid is None and len(dates) == 1:
        (valid,) = dates.values()
    if valid is None:
        raise ValueError("it has no time in the standard calendar, named time or valid_time")
    lead = _coordinate(array, _LEAD)
    if lead is not None and valid.name != "valid_time" and not _beside_its_start(valid, dates):
        if lead.dtype.kind != "m" or lead.size * valid.size > MAX_TIMES:
            raise ValueError(f"{lead.name} has no unit of time, or is too long")
        valid = valid + xr.DataArray(lead.variable)
    times: dict[datetime, list[Place]] = {}
    for value, at in _entries(valid, MAX_TIMES):
        # Days in floating point miss the hour by a little.
        if time := (value + np.timedelta64(500, "ms")).astype("datetime64[s]").item():
            times.setdefault(time.replace(tzinfo=UTC), []).append(at)
    return times


def _beside_its_start(time: xr.DataArray, dates: dict[str, xr.DataArray]) -> bool:
    """In CF's own layout, `time` is the valid time and the start has another name."""
    return time.name == "time" and "forecast_reference_time" in dates


class _Reader:
    """Reads one variable, keeping its last chunks: neighbouring levels and times share them."""

    def __init__(self, path: Path, array: xr.DataArray) -> None:
        lat, lon = _coordinate(array, _LATITUDE), _coordinate(array, _LONGITUDE)
        if lat is None or lon is None or lat.ndim != 1 or lon.ndim != 1 or lat.dims == lon.dims:
            raise ValueError("it is not on a latitude-longitude grid")
        check_size(lat.size, lon.size)
        chunks = dict(array.encoding.get("preferred_chunks", {}))
        if math.prod(chunks.values()) * array.dtype.itemsize > MAX_CHUNK_BYTES:
            raise ValueError(f"its chunks are over the limit of {MAX_CHUNK_BYTES >> 20} MB")
        self.path, self.name, self.variable = path, array.name, array.variable
        self.layout = Layout.of(lat.values.astype(float), lon.values.astype(float))
        self.plane = (*lat.dims, *lon.dims)
        self.chunks = {dim: chunks.get(dim, 1) for dim in array.dims if dim not in self.plane}
        if math.prod(self.chunks.values()) * lat.size * lon.size > _CACHED_POINTS:
            self.chunks = dict.fromkeys(self.chunks, 1)
        self.cached: tuple[dict[Hashable, slice], Values] | None = None

    def load(self, channel: Channel, at_layer: Place, at_time: Place) -> tuple[Values, Grid]:
        with _blaming(self.path, f"cannot read {self.name}"):
            units = self.variable.attrs.get("units")
            to_si = conversion(units, channel.units)
            if to_si is None:
                stated = "it has no units" if units is None else f"its units are {units!r}"
                raise ValueError(f"{stated}, and must convert to {channel.units}")
            values = self.layout.arrange(self._field(at_layer | at_time))
            values = np.where(np.abs(values) < _FILL, values * to_si[0] + to_si[1], np.nan)
        return values.astype(np.float32, copy=False), self.layout.grid

    def _field(self, at: Place) -> Values:
        window, inside = {}, []
        for dim, size in self.chunks.items():
            if dim not in at and self.variable.sizes[dim] != 1:
                raise ValueError(f"it has {self.variable.sizes[dim]} values along {dim}, not one")
            chunk, offset = divmod(at.get(dim, 0), size)
            window[dim] = slice(chunk * size, (chunk + 1) * size)
            inside.append(offset)
        cached = self.cached
        if cached is None or cached[0] != window:
            block = self.variable.isel(window).load().transpose(*window, *self.plane)
            cached = self.cached = window, block.values.astype(np.float32, copy=False)
        return np.asarray(cached[1][tuple(inside)])
