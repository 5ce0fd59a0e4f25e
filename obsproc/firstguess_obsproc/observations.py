"""The table of observations: one row per value, in SI units."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from enum import IntEnum
from functools import cache
from typing import Any, overload

import numpy as np
import pyarrow as pa
from numpy.typing import NDArray


class Variable(IntEnum):
    """The codes of weather reports. Each other type of observation has its own."""

    T = 0  # sensible temperature, K
    Q = 1  # specific humidity, kg/kg
    U = 2  # eastward wind, m/s
    V = 3  # northward wind, m/s
    GH = 4  # geopotential height of a pressure level, m
    PS = 5  # pressure at the station's elevation, Pa
    MSL = 6  # sea-level pressure, Pa
    TV = 7  # virtual temperature, K, only where the sensible one is unknown


NO_MARK = 2  # NCEP's "neutral or not checked"
NO_ERROR_ASSIGNED = 9  # the one mark above 3 that finds no fault with the value
REJECTED = 13  # NCEP's "failed an automatic check"

# What stands in a type's own column, by its kind, in the rows that lack it. Text has 8 letters.
BLANKS: dict[type, Any] = {float: np.float32("nan"), int: np.int16(-1), str: np.zeros((), "S8")}
# Likewise for the columns that any type may have. An update number goes up with each correction,
# and the confidence is the producer's quality indicator.
COMMON: dict[str, Any] = {"update_number": np.uint8(0), "percent_confidence": BLANKS[float]}


@dataclass(frozen=True)
class Observations:
    """Columns of equal length. A number that is unknown is NaN."""

    time: NDArray[np.datetime64]  # UTC, whole seconds; a balloon's own time at that level
    station: pa.StringArray
    report_type: NDArray[np.int16]  # NCEP's: 1xx mass, 2xx wind; 0 if unknown
    lat: NDArray[np.float32]  # degrees north, with balloon drift
    lon: NDArray[np.float32]  # degrees east, in [0, 360)
    pressure: NDArray[np.float32]  # Pa; may be NaN at the surface, and for a whole column
    elevation: NDArray[np.float32]  # of the station, m
    surface: NDArray[np.bool_]  # t and q are then at 2 m and winds at 10 m; true for ps and msl
    variable: NDArray[np.uint8]  # its code
    value: NDArray[np.float32]
    error: NDArray[np.float32]  # standard deviation, in the value's units; never NaN
    mark: NDArray[np.uint8]  # NCEP's quality mark, 0 to 15
    extra: Mapping[str, NDArray[Any]] = field(default_factory=dict)  # the optional columns

    def __len__(self) -> int:
        return len(self.value)

    @overload
    def __getitem__(self, key: str) -> NDArray[Any]: ...

    @overload
    def __getitem__(self, key: NDArray[np.bool_] | NDArray[np.integer[Any]]) -> Observations: ...

    def __getitem__(self, key: Any) -> Any:
        """Some rows, or a column by its name. An optional one that was never given is blank."""
        if isinstance(key, str):
            held = self.held()
            return held[key] if key in held else np.broadcast_to(optional()[key], len(self))
        index = np.flatnonzero(key) if key.dtype == bool else key
        return self.from_columns({name: x.take(index) for name, x in self.held().items()})

    def held(self) -> dict[str, Any]:
        """The columns, less the optional ones that were never given."""
        return {name: getattr(self, name) for name in REQUIRED} | dict(self.extra)

    @classmethod
    def from_columns(cls, columns: Mapping[str, Any]) -> Observations:
        extra = {name: column for name, column in columns.items() if name not in REQUIRED}
        return cls(**{name: columns[name] for name in REQUIRED}, extra=extra)

    @classmethod
    def of(cls, *, value: Any, station: Any = "", **columns: Any) -> Observations:
        """Build a table from arrays or scalars, which are cast and broadcast to `value`."""
        size = len(np.atleast_1d(value))
        given = _DEFAULTS | columns | {"value": value}
        if not isinstance(station, pa.Array):
            station = pa.repeat(station, size) if isinstance(station, str) else pa.array(station)
        dtypes = {name: REQUIRED.get(name) or optional()[name].dtype for name in given}
        cast = {
            name: np.ascontiguousarray(np.broadcast_to(np.asarray(column, dtypes[name]), size))
            for name, column in given.items()
        }
        return cls.from_columns(cast | {"station": station.cast(pa.string())})

    @classmethod
    def concatenate(cls, tables: Sequence[Observations]) -> Observations:
        if not tables:
            none = pa.nulls(0, pa.string())  # Given a list, pyarrow would import pandas.
            return cls.of(**{name: [] for name in REQUIRED} | {"station": none})
        names = {name for table in tables for name in table.held()} - {"station"}
        columns = {name: np.concatenate([table[name] for table in tables]) for name in names}
        station = pa.concat_arrays([table.station for table in tables])
        return cls.from_columns(columns | {"station": station})

    def to_arrow(self) -> pa.Table:
        """With variables by name, times marked as UTC, and no optional column that is blank."""
        from firstguess_obsproc import types  # which imports this module

        names = types.look_up(np.arange(types.CODES), lambda variable: variable.name)
        columns = {name: getattr(self, name) for name in REQUIRED}
        columns["time"] = pa.array(self.time, pa.timestamp("s", "UTC"))
        columns["variable"] = pa.array(names, pa.string()).take(self.variable)
        for name in (name for name in optional() if name in self.extra):
            if not (blank := self.blank(name)).all():
                column = self[name]
                array = pa.array(column, mask=blank if column.dtype.kind in "iS" else None)
                columns[name] = array.cast(pa.string()) if column.dtype.kind == "S" else array
        return pa.table(columns)

    @classmethod
    def from_arrow(cls, table: pa.Table) -> Observations:
        """The reverse, which also takes a cycle's feedback."""
        from firstguess_obsproc import types

        names = table["variable"].combine_chunks().dictionary_encode()
        codes = np.array([types.code_of(name) for name in names.dictionary.to_pylist()], np.uint8)
        columns = {
            name: table[name].to_numpy() for name in REQUIRED.keys() - {"station", "variable"}
        }
        for name in optional().keys() & table.column_names:
            columns[name] = table[name].fill_null(optional()[name].item()).to_numpy()
        station = table["station"].combine_chunks()
        return cls.of(station=station, variable=codes.take(names.indices.to_numpy()), **columns)

    def blank(self, name: str) -> NDArray[np.bool_]:
        """The rows that lack an optional column."""
        column = self[name]
        return np.asarray(
            np.isnan(column) if column.dtype.kind == "f" else column == optional()[name]
        )


@cache
def optional() -> dict[str, Any]:
    """The columns that most rows lack, with what stands in them then."""
    from firstguess_obsproc import types

    kinds = (pair for one in types.installed() for pair in one.columns.items())
    return COMMON | {name: BLANKS[kind] for name, kind in kinds}


REQUIRED: dict[str, Any] = {
    "time": "datetime64[s]",
    "station": str,
    "report_type": np.int16,
    **dict.fromkeys(("lat", "lon", "pressure", "elevation"), np.float32),
    "surface": np.bool_,
    "variable": np.uint8,
    "value": np.float32,
    "error": np.float32,
    "mark": np.uint8,
}
_DEFAULTS = {
    "report_type": 0,
    "pressure": np.nan,
    "elevation": np.nan,
    "surface": False,
    "mark": NO_MARK,
}
