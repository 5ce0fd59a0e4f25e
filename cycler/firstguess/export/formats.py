"""The files that consumers read. Each writer takes the times oldest first."""

from __future__ import annotations

from collections.abc import Callable, Iterator, Sequence
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass
from pathlib import Path
from typing import TYPE_CHECKING

import numpy as np

from firstguess.forecast import layouts
from firstguess_obsproc.atomic import replacing
from firstguess_obsproc.channels import Channel
from firstguess_obsproc.errors import InputError
from firstguess_obsproc.fields import Fields, write_grib
from firstguess_obsproc.fields.layout import RowLengths
from firstguess_obsproc.fields.names import STANDARD_NAMES
from firstguess_obsproc.regrid import Values

if TYPE_CHECKING:
    from netCDF4 import Dataset


@dataclass(frozen=True)
class Output:
    path: Path
    reduced: RowLengths | None = None


Writer = Callable[[Output, Sequence[Fields]], None]


def era5_grib(out: Output, times: Sequence[Fields]) -> None:
    """Edition 1, because in edition 2 ecCodes calls the wind at 100 m `u` at level 100."""
    with replacing(_file(out)) as partial, partial.open("wb") as file:
        for fields in times:
            write_grib(file, fields, dialect="ecmwf", reduced=out.reduced)


def gfs_grib(out: Output, times: Sequence[Fields]) -> None:
    (fields,) = times
    write_grib(_file(out), fields, dialect="ncep")


def fengwu_arrays(out: Output, times: Sequence[Fields]) -> None:
    before, now = times
    _save(out.path, input1=before.values, input2=now.values)


def pangu_arrays(out: Output, times: Sequence[Fields]) -> None:
    (fields,) = times
    upper, surface = np.split(fields.values, [len(layouts.PANGU_UPPER)])
    upper = upper.reshape(len(layouts.PANGU_VARIABLES), -1, *fields.grid.shape)
    _save(out.path, input_upper=upper, input_surface=surface)


def fourcastnet_hdf5(out: Output, times: Sequence[Fields]) -> None:
    """NetCDF-4 is HDF5. FourCastNet drops the south pole itself."""
    (fields,) = times
    with _netcdf(out, fields) as file:
        file.createDimension("channel", len(fields.channels))
        array = file.createVariable("fields", "f4", ("time", "channel", "lat", "lon"))
        array.channels = " ".join(channel.name for channel in fields.channels)
        array[0] = fields.values


def cf_netcdf(out: Output, times: Sequence[Fields]) -> None:
    (fields,) = times
    field = dict(zip(fields.channels, fields.values, strict=True))
    levels = {
        variable: tuple(sorted(c.level for c in field if c.variable == variable and c.level))
        for variable in dict.fromkeys(channel.variable for channel in field)
    }
    shared = len(set(filter(None, levels.values()))) == 1
    with _netcdf(out, fields) as file:
        for variable, its in levels.items():
            channels = [Channel(variable, level) for level in its] or [Channel(variable)]
            axis = ["level" if shared else f"level_{variable}"] if its else []
            if its and axis[0] not in file.dimensions:
                _axis(file, axis[0], its, "air_pressure", "hPa")
            array = file.createVariable(variable, "f4", ("time", *axis, "lat", "lon"))
            array.standard_name, array.units = STANDARD_NAMES[variable], channels[0].units
            array[:] = np.reshape([field[channel] for channel in channels], array.shape)


def _file(out: Output) -> Path:
    if out.path.is_dir():
        raise InputError(f"{out.path}: is a folder; this target needs a file's name for --out")
    out.path.parent.mkdir(parents=True, exist_ok=True)
    return out.path


def _save(folder: Path, **arrays: Values) -> None:
    if folder.is_file():
        raise InputError(f"{folder}: is a file; this target needs a folder's name for --out")
    folder.mkdir(parents=True, exist_ok=True)
    with ExitStack() as stack:  # none is replaced until all are written
        for name, values in arrays.items():
            with stack.enter_context(replacing(folder / f"{name}.npy")).open("wb") as file:
                np.save(file, values, allow_pickle=False)


@contextmanager
def _netcdf(out: Output, fields: Fields) -> Iterator[Dataset]:
    """A new file with the time and the grid of these fields."""
    from netCDF4 import Dataset

    with replacing(_file(out)) as partial, Dataset(partial, "w") as file:
        file.Conventions, file.source = "CF-1.8", "firstguess"
        _axis(file, "time", [fields.time.timestamp() / 3600], "time", "hours since 1970-01-01")
        _axis(file, "lat", fields.grid.lat.tolist(), "latitude", "degrees_north")
        _axis(file, "lon", fields.grid.lon.tolist(), "longitude", "degrees_east")
        yield file


def _axis(file: Dataset, name: str, values: Sequence[float], standard: str, units: str) -> None:
    file.createDimension(name, len(values))
    axis = file.createVariable(name, "f8", (name,))
    axis.standard_name, axis.units = standard, units
    axis[:] = values
