"""Identify the fields of a GRIB 1 or 2 file, and decode them with ecCodes."""

from __future__ import annotations

import os
from collections import defaultdict
from collections.abc import Iterator
from contextlib import contextmanager
from datetime import UTC, datetime
from functools import cache, lru_cache, partial
from pathlib import Path
from typing import NamedTuple, TextIO

import eccodes
import numpy as np

from firstguess_obsproc.channels import Channel
from firstguess_obsproc.errors import InputError
from firstguess_obsproc.fields.layout import (
    ROUNDING,
    Layout,
    check_size,
    fill_rows,
    gaussian_latitudes,
)
from firstguess_obsproc.fields.messages import Message, find_messages
from firstguess_obsproc.fields.parameters import (
    ECMWF,
    HEIGHT,
    ISOBARIC,
    PARAMETERS,
    SUBSTITUTES,
    Parameter,
)
from firstguess_obsproc.fields.series import Series
from firstguess_obsproc.grid import Grid
from firstguess_obsproc.regrid import Values

_KNOWN = (*PARAMETERS.values(), *SUBSTITUTES.values())
_BY_ID = {(p.param_id, p.surface == ISOBARIC): p for p in _KNOWN}
_BY_CODE = {(p.category, p.number, p.surface, p.height, p.top): p for p in _KNOWN}

_INSTANT_TEMPLATES = (0, 1, 2)  # one forecast, one member, a statistic of all members
_MEANS, _DEVIATIONS = (0, 1), (2, 4)  # code table 4.7
_ERROR_PROCESSES = (6, 7)  # code table 4.3
_MARS_SPREAD = 18
_MISSING = 1e30  # stands for masked points; ecCodes' default, 9999, is a real geopotential


class _Identity(NamedTuple):
    parameter: Parameter
    level: int | None
    member: int | None
    spread: bool
    centre: int


def grib_series(path: Path) -> list[Series]:
    found: dict[_Identity, dict[datetime, list[Message]]] = defaultdict(dict)
    for message in find_messages(path):
        with opened(message) as handle:
            if identity := _identify(handle, message.edition):
                found[identity].setdefault(valid_time(handle), []).append(message)
    return [
        Series(
            path,
            Channel(parameter.variable, level),
            places,
            partial(_load, parameter.to_si),
            member,
            substitute=parameter in SUBSTITUTES.values(),
            spread=spread,
            mixed_phase=centre == ECMWF,
        )
        for (parameter, level, member, spread, centre), places in found.items()
    ]


@contextmanager
def opened(message: Message) -> Iterator[int]:
    """An ecCodes handle. Whatever goes wrong while it is open is blamed on the file."""
    _silence_eccodes()
    try:
        handle = eccodes.codes_new_from_message(message.read())
        try:
            yield handle
        finally:
            eccodes.codes_release(handle)
    except (eccodes.CodesInternalError, EOFError, OSError, OverflowError, ValueError) as error:
        raise InputError(
            f"{message.path}: cannot read the GRIB message at byte {message.spans[0][0]}: {error}; "
            "fetch the file again, or convert it to a regular latitude-longitude grid"
        ) from error


def valid_time(handle: int) -> datetime:
    year, month, day, hour, minute = _longs(handle, "year month day hour minute")
    datetime(year, month, day, hour, minute, tzinfo=UTC)  # ecCodes would carry 30 February over
    date, time = _longs(handle, "validityDate validityTime")
    return datetime(date // 10000, date // 100 % 100, date % 100, *divmod(time, 100), tzinfo=UTC)


@cache
def _silence_eccodes() -> TextIO:
    """Its failures arrive as exceptions too. The cache keeps the sink open."""
    sink = Path(os.devnull).open("w")  # noqa: SIM115
    eccodes.codes_context_set_logging(sink)
    return sink


def _longs(handle: int, keys: str) -> list[int]:
    return [eccodes.codes_get_long(handle, key) for key in keys.split()]


def _optional(handle: int, key: str) -> int | None:
    return _longs(handle, key)[0] if eccodes.codes_is_defined(handle, key) else None


def _identify(handle: int, edition: int) -> _Identity | None:
    """None for anything but the instantaneous value of a channel."""
    parameter, pascals = (_parameter1 if edition == 1 else _parameter2)(handle)
    if parameter is None:
        return None
    level = None
    if parameter.surface == ISOBARIC:
        level = round(pascals / 100)
        if not 1 <= level <= 1100 or abs(100 * level - pascals) > 1e-3:
            return None
    statistic = _optional(handle, "derivedForecast")
    if statistic not in (None, *_MEANS, *_DEVIATIONS):
        return None
    spread = (
        statistic in _DEVIATIONS
        or _optional(handle, "typeOfGeneratingProcess") in _ERROR_PROCESSES
        or _optional(handle, "marsType") == _MARS_SPREAD
    )
    member = _optional(handle, "perturbationNumber")
    return _Identity(parameter, level, member, spread, *_longs(handle, "centre"))


def _parameter1(handle: int) -> tuple[Parameter | None, float]:
    if eccodes.codes_get_string(handle, "stepType") != "instant":
        return None, 0
    param_id, surface, level = _longs(handle, "paramId indicatorOfTypeOfLevel level")
    return _BY_ID.get((param_id, surface == ISOBARIC)), 100 * level


def _parameter2(handle: int) -> tuple[Parameter | None, float]:
    discipline, template = _longs(handle, "discipline productDefinitionTemplateNumber")
    if discipline != 0 or template not in _INSTANT_TEMPLATES:
        return None, 0
    category, number, surface, top = _longs(
        handle, "parameterCategory parameterNumber typeOfFirstFixedSurface typeOfSecondFixedSurface"
    )
    digits, scale = _longs(handle, "scaledValueOfFirstFixedSurface scaleFactorOfFirstFixedSurface")
    value = digits * 10.0 ** -(0 if scale == eccodes.CODES_MISSING_LONG else scale)
    height = round(value) if surface == HEIGHT else 0  # some centres' screen level is 1.5 m
    return _BY_CODE.get((category, number, surface, height, top)), value


def _load(to_si: float, message: Message) -> tuple[Values, Grid]:
    with opened(message) as handle:
        kind = eccodes.codes_get_string(handle, "gridType")
        if kind not in ("regular_ll", "regular_gg", "reduced_gg"):
            raise ValueError(f"its grid is of the type {kind}")
        counts = eccodes.codes_get_long_array(handle, "pl") if kind == "reduced_gg" else None
        rows, columns, by_column = _longs(handle, "Nj Ni jPointsAreConsecutive")
        if counts is None:
            layout = _layout(handle, kind, rows, columns)
            values = _values(handle, rows * columns, to_si)
            values = values.reshape((rows, columns), order="F" if by_column else "C")
        else:
            layout = _layout(handle, kind, rows, int(counts.max()))
            if counts.size != rows or counts.min() < 1 or not layout.grid.periodic:
                raise ValueError("its reduced grid is not global")
            values = fill_rows(_values(handle, int(counts.sum()), to_si), counts)
    return layout.arrange(values), layout.grid


def _layout(handle: int, kind: str, rows: int, columns: int) -> Layout:
    check_size(rows, columns)
    lat0, lat1, lon0, lon1 = (
        eccodes.codes_get_double(handle, f"{axis}Of{end}GridPointInDegrees")
        for axis in ("latitude", "longitude")
        for end in ("First", "Last")
    )
    westward, northward = _longs(handle, "iScansNegatively jScansPositively")
    if _optional(handle, "alternativeRowScanning"):
        raise ValueError("its rows run in alternate directions")
    if rows > 1 and northward != (lat1 > lat0):
        raise ValueError("its scanning mode contradicts its first and last latitudes")
    direction = -1 if westward else 1
    span = (direction * (lon1 - lon0)) % 360 or 360
    if kind == "reduced_gg" and span > 360 - 2 * 360 / columns:
        span = 360 - 360 / columns  # writers disagree on which row the last longitude belongs to
    gaussian = kind != "regular_ll"
    return _cached_layout((lat0, lat1, rows), (lon0, lon0 + direction * span, columns), gaussian)


@lru_cache(maxsize=8)
def _cached_layout(
    rows: tuple[float, float, int], columns: tuple[float, float, int], gaussian: bool
) -> Layout:
    lat = np.linspace(*rows)
    if gaussian:
        lat = gaussian_latitudes(lat.size)[:: -1 if lat[0] < lat[-1] else 1]
        if abs(lat[0] - rows[0]) + abs(lat[-1] - rows[1]) > 10 * ROUNDING:
            raise ValueError("its Gaussian grid is not global")
    return Layout.of(lat, np.linspace(*columns))


def _values(handle: int, points: int, to_si: float) -> Values:
    if eccodes.codes_get_size(handle, "values") != points:
        raise ValueError("its values do not fill its grid")
    eccodes.codes_set_double(handle, "missingValue", _MISSING)
    values = eccodes.codes_get_values(handle)
    values[~(np.abs(values) < _MISSING)] = np.nan
    return np.asarray(values * to_si, np.float32)
