"""Index the variables of a NetCDF file or Zarr store, and decode them with xarray."""

from __future__ import annotations

import math
import re
import traceback
import warnings
from collections.abc import Collection, Hashable, Iterator
from contextlib import contextmanager
from datetime import UTC, datetime, timedelta
from functools import partial
from itertools import pairwise
from pathlib import Path

import numpy as np
import xarray as xr

from firstguess_obsproc.channels import Channel
from firstguess_obsproc.errors import IncompleteError, InputError
from firstguess_obsproc.fields import coordinates
from firstguess_obsproc.fields.coordinates import LATITUDE, LONGITUDE, MAX_LAYERS, Place
from firstguess_obsproc.fields.humidity import saturation_of_attributes
from firstguess_obsproc.fields.layout import ScanOrder, check_size
from firstguess_obsproc.fields.meaning import carried_meaning, meaning, numbered, surface_meaning
from firstguess_obsproc.fields.names import OCEAN_NAME
from firstguess_obsproc.fields.series import OROGRAPHY, Series
from firstguess_obsproc.grid import Grid
from firstguess_obsproc.regrid import Values
from firstguess_obsproc.thermo import GRAVITY
from firstguess_obsproc.units import conversion

MAX_CHUNK_BYTES = 2**30  # decompressed
_CACHED_POINTS = 2**24  # for each variable; 13 levels at 0.25 degrees fit
_FILL = 1e14  # NetCDF's default fill value, 1e37, and MERRA-2's, 1e15, are not always declared
_OVER_TIME = re.compile(r"\b(\w*time\w*|t|day|month|year): *(\w+: *)*(mean|median|maximum|minimum)")


def cf_series(path: Path, engine: str, carried: bool = False) -> list[Series]:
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
    neighbours = numbered(dataset)
    series: list[Series] = []
    calendars: dict[tuple[Hashable, ...], dict[datetime, list[Place]]] = {}
    for name, array in dataset.data_vars.items():
        with _blaming(path, f"cannot read {name}"):
            layers = meaning(array, neighbours)
            if carried and not layers.channels:
                layers = carried_meaning(array)
            if not layers.channels:
                if surface := surface_meaning(array):
                    series.append(_surface(path, array, surface))
                continue
            if array.dims not in calendars:
                calendars[array.dims] = coordinates.times(array, dataset)
            members = coordinates.members(array)
            if len(layers.channels) * len(members) > MAX_LAYERS:
                raise ValueError(f"it has over {MAX_LAYERS:,} levels and members")
            reader = _Reader(path, array)
            saturation = saturation_of_attributes(dataset.attrs | array.attrs)
            summary = _is_summary(array, dataset, calendars[array.dims])
            series += [
                Series(
                    path,
                    channel,
                    calendars[array.dims],
                    partial(reader.load, channel.units, at_level | at_member),
                    member,
                    substitute=layers.substitute,
                    spread="standard_deviation" in str(array.attrs.get("cell_methods"))
                    or array.attrs.get("GRIB_dataType") == "es",
                    summary=summary,
                    saturation=saturation,
                )
                for channel, at_level in layers.channels
                for member, at_member in members
            ]
    return series


def _is_summary(array: xr.DataArray, dataset: xr.Dataset, times: Collection[datetime]) -> bool:
    """Whether it is a mean or an extreme, and nothing shows that its period is under a day."""
    if str(array.attrs.get("GRIB_stepType")).startswith(("avg", "max", "min")):
        return True
    stated = _OVER_TIME.search(str(array.attrs.get("cell_methods")).lower())
    if not stated and str(array.attrs.get("statistic")).lower() != "mean":  # as NOAA PSL has it
        return False
    for axis in array.coords.values():
        bounds = dataset.get(axis.attrs.get("bounds") or axis.attrs.get("climatology", ""))
        if bounds is not None and bounds.dtype.kind == "M":
            return bool(np.ptp(bounds.values, -1).max() >= np.timedelta64(23, "h"))
    return all(later - earlier >= timedelta(days=1) for earlier, later in pairwise(sorted(times)))


@contextmanager
def _blaming(path: Path, what: str, kind: type[InputError] = InputError) -> Iterator[None]:
    with warnings.catch_warnings(action="ignore"):
        try:
            yield
        except Exception as error:  # each backend and codec has exceptions of its own
            traceback.clear_frames(error.__traceback__)  # or a half-open file complains at exit
            cause = str(error).partition("\n")[0][:200] or type(error).__name__
            raise kind(f"{path}: {what}: {cause}; correct the file or fetch it again") from error


def _surface(path: Path, array: xr.DataArray, channel: Channel) -> Series:
    """Nothing is looked at until it is loaded, so that its faults spoil no other variable."""

    def load(_: None) -> tuple[Values, Grid]:
        with _blaming(path, f"cannot read {array.name}"):
            reader = _Reader(path, array)
            axes = [c for c in array.coords.values() if c.dtype.kind in "Mm"]
            axes += [c for c in [coordinates.find(array, coordinates.MEMBER)] if c is not None]
            first: Place = {dim: 0 for axis in axes for dim in axis.dims}
        if channel == OROGRAPHY:
            geopotential, grid = reader.load("m2 s-2", {}, first)
            return geopotential / np.float32(GRAVITY), grid
        share, grid = reader.load("1", {}, first)
        return 1 - share if str(array.name).lower() == OCEAN_NAME else share, grid

    return Series(path, channel, {datetime.min.replace(tzinfo=UTC): [None]}, load)


class _Reader:
    """Reads one variable, keeping its last chunks: neighbouring levels and times share them."""

    def __init__(self, path: Path, array: xr.DataArray) -> None:
        lat, lon = coordinates.find(array, LATITUDE), coordinates.find(array, LONGITUDE)
        if lat is None or lon is None or lat.ndim != 1 or lon.ndim != 1 or lat.dims == lon.dims:
            raise ValueError("it is not on a latitude-longitude grid")
        check_size(lat.size, lon.size)
        chunks = dict(array.encoding.get("preferred_chunks", {}))
        if math.prod(chunks.values()) * array.dtype.itemsize > MAX_CHUNK_BYTES:
            raise ValueError(f"its chunks are over the limit of {MAX_CHUNK_BYTES >> 20} MB")
        self.path, self.name, self.variable = path, array.name, array.variable
        self.order = ScanOrder.of(lat.values.astype(float), lon.values.astype(float))
        self.versions = coordinates.versions(array)
        self.plane = (*lat.dims, *lon.dims)
        self.chunks = {dim: chunks.get(dim, 1) for dim in array.dims if dim not in self.plane}
        if math.prod(self.chunks.values()) * lat.size * lon.size > _CACHED_POINTS:
            self.chunks = dict.fromkeys(self.chunks, 1)
        self.cached: tuple[dict[Hashable, slice], Values] | None = None

    def load(self, ours: str, at_layer: Place, at_time: Place) -> tuple[Values, Grid]:
        with _blaming(self.path, f"cannot read {self.name}"):
            units = self.variable.attrs.get("units")
            to_si = conversion(units, ours)
            if to_si is None:
                stated = "it has no units" if units is None else f"its units are {units!r}"
                raise ValueError(f"{stated}, and must convert to {ours}")
            values = self.order.arrange(self._of_any_version(at_layer | at_time))
            values = np.where(np.abs(values) < _FILL, values * to_si[0] + to_si[1], np.nan)
        return values.astype(np.float32, copy=False), self.order.grid

    def _of_any_version(self, at: Place) -> Values:
        """Where ERA5 spans final and preliminary data, each time is empty under one `expver`."""
        if len(self.versions) == 1 or "expver" in at:
            return self._field(at)
        fields = {version: self._field(at | its) for version, its in self.versions}
        held = [version for version, field in fields.items() if (np.abs(field) < _FILL).any()]
        if len(held) > 1 and held != [1, 5]:
            raise ValueError(f"it has {len(held)} values along expver, not one")
        return fields[min(held or fields)]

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
