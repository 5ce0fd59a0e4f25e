"""What a GRIB message holds, and when it is valid."""

from __future__ import annotations

from datetime import UTC, datetime, timedelta
from typing import NamedTuple

import eccodes

from firstguess_obsproc.fields import parameters
from firstguess_obsproc.fields.humidity import Saturation, saturation_of_grib
from firstguess_obsproc.fields.messages import GribMessage, integers, octets, optional
from firstguess_obsproc.fields.parameters import GROUND, HEIGHT, ISOBARIC, SOIL_LEVEL, Parameter

_KNOWN = (*parameters.PARAMETERS.values(), *parameters.SUBSTITUTES.values(), *parameters.SURFACE)
_BY_ID = {(p.param_id, p.surface == ISOBARIC): p.in_edition_1() for p in _KNOWN}
_BY_CODE = {
    (p.discipline, p.category, p.number, p.surface, p.height, p.top, p.hours): p
    for p in _KNOWN + parameters.OF_GFS
}

_SINGLE, _MEMBER, _STATISTIC = 0, 1, 2  # the product templates of instantaneous fields
_PERIOD, _SUM = 8, 1  # the template of a statistic over time, and code table 4.10
_MEANS, _DEVIATIONS = (0, 1), (2, 4)  # code table 4.7
_ERROR_PROCESSES = (6, 7)  # code table 4.3
_SECONDS = {0: 60, 1: 3600, 2: 86400, 10: 10800, 11: 21600, 12: 43200, 13: 1}  # code table 4.4
_MARS_SPREAD = 18


class Identity(NamedTuple):
    parameter: Parameter
    level: int | None  # hPa
    member: int | None
    spread: bool
    saturation: Saturation


def identify(message: GribMessage) -> tuple[Identity, datetime] | None:
    """None for anything but the instantaneous value of a channel, or its sum over its hours."""
    return _grib1(message) if message.edition == 1 else _grib2(message)


def _grib1(message: GribMessage) -> tuple[Identity, datetime] | None:
    """Each centre has its own tables and extensions, which ecCodes knows."""
    with message.opened() as handle:
        kind = eccodes.codes_get_string(handle, "stepType")
        if kind not in ("instant", "accum"):
            return None
        param_id, surface, level = integers(handle, "paramId indicatorOfTypeOfLevel level")
        parameter = _BY_ID.get((param_id, surface == ISOBARIC))
        if parameter is None or (surface == ISOBARIC and not _is_level(level)):
            return None
        if parameter in parameters.SURFACE and surface != GROUND:
            return None
        year, month, day, hour, minute = integers(handle, "year month day hour minute")
        eccodes.codes_set_string(handle, "stepUnits", "m")
        first, last = integers(handle, "startStep endStep")
        if last - first != 60 * parameter.hours or (kind == "accum") != bool(parameter.hours):
            return None
        step = timedelta(minutes=last)
        identity = Identity(
            parameter,
            level if surface == ISOBARIC else None,
            optional(handle, "perturbationNumber"),
            optional(handle, "marsType") == _MARS_SPREAD,
            saturation_of_grib(*integers(handle, "centre generatingProcessIdentifier")),
        )
    return identity, datetime(year, month, day, hour, minute, tzinfo=UTC) + step


def _grib2(message: GribMessage) -> tuple[Identity, datetime] | None:
    """These octets are the same for all centres. Reading them spares loading the whole message."""
    indicator, origin, product = message.sections(0, 1, 4)
    template = octets(product, 8, 9)
    if template not in (_SINGLE, _MEMBER, _STATISTIC, _PERIOD):
        return None
    hours = 0.0
    if template == _PERIOD:
        hours = octets(product, 50, 53) * _SECONDS.get(octets(product, 49), 0) / 3600
        if not hours or (octets(product, 42), octets(product, 47)) != (1, _SUM):
            return None
    category, number, process, unit, surface, scale, top = (
        octets(product, octet) for octet in (10, 11, 12, 18, 23, 24, 29)
    )
    value = octets(product, 25, 28) / 10 ** (0 if scale == 255 else _signed(scale, 8))
    height = round(value) if surface in (HEIGHT, SOIL_LEVEL) else 0  # a screen may be at 1.5 m
    if (surface, top) == (GROUND, parameters.SEA_LEVEL):  # DWD's "the ground's, above the sea"
        top = parameters.NO_SURFACE
    code = octets(indicator, 7), category, number, surface, height, top, int(hours)
    parameter = _BY_CODE.get(code) if hours.is_integer() else None
    statistic = octets(product, 35) if template == _STATISTIC else None
    if parameter is None or statistic not in (None, *_MEANS, *_DEVIATIONS) or unit not in _SECONDS:
        return None
    if surface == ISOBARIC and not _is_level(value / 100):
        return None
    identity = Identity(
        parameter,
        round(value / 100) if surface == ISOBARIC else None,
        octets(product, 36) if template == _MEMBER else None,
        statistic in _DEVIATIONS or process in _ERROR_PROCESSES,
        saturation_of_grib(octets(origin, 6, 7), octets(product, 14)),
    )
    month, day, hour, minute, second = (octets(origin, octet) for octet in range(15, 20))
    start = datetime(octets(origin, 13, 14), month, day, hour, minute, second, tzinfo=UTC)
    step = timedelta(seconds=_signed(octets(product, 19, 22), 32) * _SECONDS[unit])
    return identity, start + step + timedelta(hours=hours)


def _signed(number: int, bits: int) -> int:
    """GRIB stores a sign and a magnitude."""
    negative, magnitude = divmod(number, 1 << (bits - 1))
    return -magnitude if negative else magnitude


def _is_level(hectopascals: float) -> bool:
    return 1 <= hectopascals <= 1100 and abs(hectopascals - round(hectopascals)) < 1e-5
