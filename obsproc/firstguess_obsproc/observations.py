"""The table of observations: one row per value, in SI units."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, fields
from enum import IntEnum
from typing import Any

import numpy as np
import pyarrow as pa
from numpy.typing import NDArray


class Variable(IntEnum):
    T = 0  # sensible temperature, K
    Q = 1  # specific humidity, kg/kg
    U = 2  # eastward wind, m/s
    V = 3  # northward wind, m/s
    GH = 4  # geopotential height of a pressure level, m
    PS = 5  # pressure at the station's elevation, Pa
    MSL = 6  # sea-level pressure, Pa
    TV = 7  # virtual temperature, K, only where the sensible one is unknown


NO_MARK = 2  # NCEP's "neutral or not checked"


@dataclass(frozen=True)
class Observations:
    """Columns of equal length. A number that is unknown is NaN."""

    time: NDArray[np.datetime64]  # UTC, whole seconds; a balloon's own time at that level
    station: pa.StringArray
    report_type: NDArray[np.int16]  # NCEP's: 1xx mass, 2xx wind; 0 if unknown
    lat: NDArray[np.float32]  # degrees north, with balloon drift
    lon: NDArray[np.float32]  # degrees east, in [0, 360)
    pressure: NDArray[np.float32]  # Pa; may be NaN only at the surface
    elevation: NDArray[np.float32]  # of the station, m
    surface: NDArray[np.bool_]  # t and q are then at 2 m and winds at 10 m; true for ps and msl
    variable: NDArray[np.uint8]  # a Variable
    value: NDArray[np.float32]
    error: NDArray[np.float32]  # standard deviation, in the value's units; never NaN
    mark: NDArray[np.uint8]  # NCEP's quality mark, 0 to 15

    def __len__(self) -> int:
        return len(self.value)

    def __getitem__(self, rows: NDArray[np.bool_] | NDArray[np.integer[Any]]) -> Observations:
        index = np.flatnonzero(rows) if rows.dtype == bool else rows
        return Observations(**{name: column.take(index) for name, column in vars(self).items()})

    @classmethod
    def of(cls, *, value: Any, station: Any = "", **columns: Any) -> Observations:
        """Build a table from arrays or scalars, which are cast and broadcast to `value`."""
        size = len(np.atleast_1d(value))
        given = _DEFAULTS | columns | {"value": value}
        if not isinstance(station, pa.Array):
            station = pa.repeat(station, size) if isinstance(station, str) else pa.array(station)
        cast: dict[str, Any] = {
            name: np.ascontiguousarray(np.broadcast_to(np.asarray(column, _DTYPES[name]), size))
            for name, column in given.items()
        }
        return cls(station=station.cast(pa.string()), **cast)

    @classmethod
    def concatenate(cls, tables: Sequence[Observations]) -> Observations:
        if not tables:
            return cls.of(**{field.name: [] for field in fields(cls)})
        columns: dict[str, Any] = {
            name: np.concatenate([getattr(table, name) for table in tables]) for name in _DTYPES
        }
        return cls(station=pa.concat_arrays([table.station for table in tables]), **columns)

    def to_arrow(self) -> pa.Table:
        """The same columns, with variables by name and times marked as UTC."""
        names = pa.array([variable.name.lower() for variable in Variable])
        return pa.table(
            vars(self)
            | {
                "time": pa.array(self.time, pa.timestamp("s", "UTC")),
                "variable": names.take(self.variable),
            }
        )


_DTYPES: dict[str, Any] = {
    "time": "datetime64[s]",
    "report_type": np.int16,
    "surface": np.bool_,
    "variable": np.uint8,
    "mark": np.uint8,
} | dict.fromkeys(("lat", "lon", "pressure", "elevation", "value", "error"), np.float32)
_DEFAULTS = {
    "report_type": 0,
    "pressure": np.nan,
    "elevation": np.nan,
    "surface": False,
    "mark": NO_MARK,
}
