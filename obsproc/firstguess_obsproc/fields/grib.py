"""Index the fields of a GRIB 1 or 2 file, and decode them with ecCodes."""

from __future__ import annotations

from collections import defaultdict
from datetime import datetime
from functools import lru_cache, partial
from pathlib import Path

import eccodes
import numpy as np

from firstguess_obsproc.channels import Channel
from firstguess_obsproc.fields import layout
from firstguess_obsproc.fields.identity import Identity, identify
from firstguess_obsproc.fields.layout import ScanOrder
from firstguess_obsproc.fields.messages import (
    GribMessage,
    find_messages,
    integers,
    optional,
)
from firstguess_obsproc.fields.packing import check_packing
from firstguess_obsproc.fields.parameters import OF_GFS, SUBSTITUTES
from firstguess_obsproc.fields.series import Series
from firstguess_obsproc.grid import Grid
from firstguess_obsproc.regrid import Values

_MISSING = 1e30  # stands for masked points; ecCodes' default, 9999, is a real geopotential


def grib_series(path: Path) -> list[Series]:
    messages: dict[Identity, dict[datetime, list[GribMessage]]] = defaultdict(dict)
    for message in find_messages(path):
        with message.blamed():
            if known := identify(message):
                identity, time = known
                messages[identity].setdefault(time, []).append(message)
    return [
        Series(
            path,
            Channel(parameter.variable, level),
            places,
            partial(decode, parameter.to_si),
            member,
            substitute=parameter in (*SUBSTITUTES.values(), *OF_GFS),
            spread=spread,
            saturation=saturation,
        )
        for (parameter, level, member, spread, saturation), places in messages.items()
    ]


def decode(to_si: float, message: GribMessage) -> tuple[Values, Grid]:
    with message.blamed(), message.opened() as handle:
        kind = eccodes.codes_get_string(handle, "gridType")
        if kind not in ("regular_ll", "regular_gg", "reduced_gg"):
            raise ValueError(f"its grid is of the type {kind}")
        counts = eccodes.codes_get_long_array(handle, "pl") if kind == "reduced_gg" else None
        rows, columns, by_column = integers(handle, "Nj Ni jPointsAreConsecutive")
        if counts is None:
            order = _scan_order(handle, kind, rows, columns)
            values = _values(message, handle, rows * columns, to_si)
            values = values.reshape((rows, columns), order="F" if by_column else "C")
        else:
            order = _scan_order(handle, kind, rows, int(counts.max()))
            if counts.size != rows or counts.min() < 1 or not order.grid.periodic:
                raise ValueError("its reduced grid is not global")
            values = layout.fill_rows(_values(message, handle, int(counts.sum()), to_si), counts)
    return order.arrange(values), order.grid


def _scan_order(handle: int, kind: str, rows: int, columns: int) -> ScanOrder:
    layout.check_size(rows, columns)
    lat0, lat1, lon0, lon1 = (
        eccodes.codes_get_double(handle, f"{axis}Of{end}GridPointInDegrees")
        for axis in ("latitude", "longitude")
        for end in ("First", "Last")
    )
    westward, northward = integers(handle, "iScansNegatively jScansPositively")
    if optional(handle, "alternativeRowScanning"):
        raise ValueError("its rows run in alternate directions")
    if rows > 1 and northward != (lat1 > lat0):
        raise ValueError("its scanning mode contradicts its first and last latitudes")
    direction = -1 if westward else 1
    span = (direction * (lon1 - lon0)) % 360 or 360
    if kind == "reduced_gg" and span > 360 - 2 * 360 / columns:
        span = 360 - 360 / columns  # writers disagree on which row the last longitude belongs to
    gaussian = kind != "regular_ll"
    return _cached_order((lat0, lat1, rows), (lon0, lon0 + direction * span, columns), gaussian)


@lru_cache(maxsize=8)
def _cached_order(
    rows: tuple[float, float, int], columns: tuple[float, float, int], gaussian: bool
) -> ScanOrder:
    lat = np.linspace(*rows)
    if gaussian:
        lat = layout.gaussian_latitudes(lat.size)[:: -1 if lat[0] < lat[-1] else 1]
        if abs(lat[0] - rows[0]) + abs(lat[-1] - rows[1]) > 10 * layout.ROUNDING:
            raise ValueError("its Gaussian grid is not global")
    return ScanOrder.of(lat, np.linspace(*columns))


def _values(message: GribMessage, handle: int, points: int, to_si: float) -> Values:
    check_packing(message, eccodes.codes_get_string(handle, "packingType"), points)
    if eccodes.codes_get_size(handle, "values") != points:
        raise ValueError("its values do not fill its grid")
    eccodes.codes_set_double(handle, "missingValue", _MISSING)
    values = eccodes.codes_get_values(handle)
    values[~(np.abs(values) < _MISSING)] = np.nan
    return np.asarray(values * to_si, np.float32)
