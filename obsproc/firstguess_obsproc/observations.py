"""The table of observations: one row per value, in SI units."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from enum import IntEnum
from functools import partial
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
    BENDING_ANGLE = 8  # of a ray in a radio occultation, radians
    REFRACTIVITY = 9  # a million times the refractive index's excess over 1


OCCULTED = (Variable.BENDING_ANGLE, Variable.REFRACTIVITY)
NO_MARK = 2  # NCEP's "neutral or not checked"
NO_ERROR_ASSIGNED = 9  # the one mark above 3 that finds no fault with the value
REJECTED = 13  # NCEP's "failed an automatic check"

# Columns that most reports lack, and what stands in them then.
OPTIONAL: dict[str, Any] = {"update_number": np.uint8(0)} | dict.fromkeys(
    (
        "percent_confidence",
        "occultation_height",
        "impact_parameter",
        "curvature_radius",
        "undulation",
    ),
    np.float32("nan"),
)
_ABSENT: Any = None


@dataclass(frozen=True)
class Observations:
    """Columns of equal length. A number that is unknown is NaN."""

    time: NDArray[np.datetime64]  # UTC, whole seconds; a balloon's own time at that level
    station: pa.StringArray
    report_type: NDArray[np.int16]  # NCEP's: 1xx mass, 2xx wind; 0 if unknown
    lat: NDArray[np.float32]  # degrees north, with balloon drift
    lon: NDArray[np.float32]  # degrees east, in [0, 360)
    pressure: NDArray[np.float32]  # Pa; may be NaN only at the surface; nominal if OCCULTED
    elevation: NDArray[np.float32]  # of the station, m
    surface: NDArray[np.bool_]  # t and q are then at 2 m and winds at 10 m; true for ps and msl
    variable: NDArray[np.uint8]  # a Variable
    value: NDArray[np.float32]
    error: NDArray[np.float32]  # standard deviation, in the value's units; never NaN
    mark: NDArray[np.uint8]  # NCEP's quality mark, 0 to 15
    update_number: NDArray[np.uint8] = _ABSENT  # 0 for an original, then up with each correction
    percent_confidence: NDArray[np.float32] = _ABSENT  # the producer's quality indicator
    # Of occultations, all in m. A ray's height is its impact parameter's, above sea level.
    occultation_height: NDArray[np.float32] = _ABSENT  # geometric, above sea level
    impact_parameter: NDArray[np.float32] = _ABSENT  # from the centre of curvature
    curvature_radius: NDArray[np.float32] = _ABSENT  # of the ellipsoid, along the ray
    undulation: NDArray[np.float32] = _ABSENT  # of the geoid above the ellipsoid

    def __post_init__(self) -> None:
        for name, blank in OPTIONAL.items():
            if getattr(self, name) is None:  # One value repeated takes no memory.
                object.__setattr__(self, name, np.broadcast_to(blank, len(self)))

    def __len__(self) -> int:
        return len(self.value)

    def __getitem__(self, rows: NDArray[np.bool_] | NDArray[np.integer[Any]]) -> Observations:
        index = np.flatnonzero(rows) if rows.dtype == bool else rows
        return Observations(**{name: column.take(index) for name, column in self.held().items()})

    def __reduce__(self) -> tuple[Any, ...]:
        return partial(Observations, **self.held()), ()

    def held(self) -> dict[str, Any]:
        """The columns, less the optional ones that were never given."""
        return {
            name: column
            for name, column in vars(self).items()
            if name not in OPTIONAL or column.strides != (0,) or _says_something(name, column[:1])
        }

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
            none = pa.nulls(0, pa.string())  # Given a list, pyarrow would import pandas.
            return cls.of(station=none, **{name: [] for name in _DTYPES if name not in OPTIONAL})
        names = {name for table in tables for name in table.held()} - {"station"}
        columns: dict[str, Any] = {
            name: np.concatenate([getattr(table, name) for table in tables]) for name in names
        }
        return cls(station=pa.concat_arrays([table.station for table in tables]), **columns)

    def to_arrow(self) -> pa.Table:
        """With variables by name, times marked as UTC, and no optional column that is blank."""
        names = pa.array([variable.name.lower() for variable in Variable])
        columns = {
            name: column
            for name, column in self.held().items()
            if name not in OPTIONAL or _says_something(name, column)
        }
        return pa.table(
            columns
            | {
                "time": pa.array(self.time, pa.timestamp("s", "UTC")),
                "variable": names.take(self.variable),
            }
        )


def _says_something(name: str, column: NDArray[Any]) -> bool:
    return bool(column.any() if name == "update_number" else not np.isnan(column).all())


_DTYPES: dict[str, Any] = {
    "time": "datetime64[s]",
    "report_type": np.int16,
    "surface": np.bool_,
    "variable": np.uint8,
    "mark": np.uint8,
} | dict.fromkeys(("lat", "lon", "pressure", "elevation", "value", "error"), np.float32)
_DTYPES |= {name: blank.dtype for name, blank in OPTIONAL.items()}
_DEFAULTS = {
    "report_type": 0,
    "pressure": np.nan,
    "elevation": np.nan,
    "surface": False,
    "mark": NO_MARK,
}
