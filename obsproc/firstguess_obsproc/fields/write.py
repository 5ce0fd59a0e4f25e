"""Encode fields as GRIB, from nothing but their own description."""

from __future__ import annotations

from collections.abc import Callable, Iterator
from contextlib import ExitStack
from dataclasses import replace
from datetime import UTC, datetime, timedelta
from functools import partial
from itertools import groupby
from operator import itemgetter
from pathlib import Path
from typing import BinaryIO, Literal

import eccodes
import numpy as np

from firstguess_obsproc.atomic import replacing
from firstguess_obsproc.channels import Channel
from firstguess_obsproc.errors import InputError
from firstguess_obsproc.fields import parameters
from firstguess_obsproc.fields.layout import RowLengths, gaussian_latitudes, thin_rows
from firstguess_obsproc.fields.messages import ECMWF, NCEP, NO_CENTRE, released
from firstguess_obsproc.fields.parameters import ISOBARIC, PARAMETERS, SUBSTITUTES, Parameter
from firstguess_obsproc.fields.series import Fields
from firstguess_obsproc.grid import Grid

Kind = Literal["analysis", "background", "spread"]
Dialect = Literal["wmo", "ecmwf", "ncep"]
Keys = dict[str, int | float | str]

BITS = 16  # as in ERA5: errors stay under 1/65,000 of a field's range
_GRIB2_STEP = ("indicatorOfUnitOfTimeRange", "forecastTime")  # the keys of its unit and length
_MSLET = replace(SUBSTITUTES["msl"], number=192)  # the sea-level pressure that WRF looks for


def write_grib(
    target: Path | BinaryIO,
    fields: Fields,
    kind: Kind = "analysis",
    *,
    step: timedelta = timedelta(0),
    members: int = 0,
    dialect: Dialect = "wmo",
    reduced: RowLengths | None = None,
) -> None:
    """Write one message for each channel. A path gets the whole file or stays as it was.

    A background is a forecast of length `step` that is valid at the fields' time. A spread is that
    of `members` members. The dialects are plain GRIB 2, GRIB 1 as in ERA5, and GRIB 2 as in GFS.
    Fields on a full Gaussian grid can be thinned to a `reduced` one.
    """
    for channel, values in zip(fields.channels, fields.values, strict=True):
        if not np.isfinite(values).all():
            raise InputError(f"cannot write {channel} as GRIB: some values are not finite")
    time = fields.time.astimezone(UTC)
    if dialect == "ecmwf":
        header = _grib1_header(kind) | _time_keys(time, step, "unitOfTimeRange", "P1")
        summed = partial(_grib1_sum, time, step)
    else:
        header = _grib2_header(kind, members, NCEP if dialect == "ncep" else NO_CENTRE)
        header |= _time_keys(time, step, *_GRIB2_STEP)
        summed = partial(_grib2_sum, time, step)
    with ExitStack() as stack:
        if isinstance(target, Path):
            target = stack.enter_context(stack.enter_context(replacing(target)).open("wb"))
        for message in _messages(fields, header, summed, dialect, reduced):
            rest = memoryview(message)
            while rest:  # an unbuffered file may take only a part
                rest = rest[target.write(rest) :]
        target.flush()


def _messages(
    fields: Fields,
    header: Keys,
    summed: Callable[[int], Keys],
    dialect: Dialect,
    reduced: RowLengths | None,
) -> Iterator[bytes]:
    edition, identity = (1, _grib1_identity) if dialect == "ecmwf" else (2, _grib2_identity)
    sample = f"GRIB{edition}" if reduced is None else f"reduced_gg_pl_32_grib{edition}"
    with released(eccodes.codes_grib_new_from_samples(sample)) as blank:
        _set(blank, header | _grid_keys(fields.grid, edition, reduced is not None))
        if reduced is not None:
            eccodes.codes_set_long_array(blank, "pl", reduced)
        wanted = (
            (parameter, channel.level, values)
            for channel, values in zip(fields.channels, fields.values, strict=True)
            for parameter in _parameters(channel, dialect)
        )
        # A clone costs more than the packing, so one serves all the levels of a parameter.
        for parameter, levels in groupby(wanted, itemgetter(0)):
            with released(eccodes.codes_clone(blank)) as handle:
                _set(handle, summed(parameter.hours) if parameter.hours else {})
                held: Keys = {}
                for _, level, values in levels:
                    points = values.ravel() if reduced is None else thin_rows(values, reduced)
                    keys = identity(parameter, level)
                    changed = {key: value for key, value in keys.items() if held.get(key) != value}
                    _set(handle, changed | {"bitsPerValue": BITS})  # A constant field leaves 0.
                    held = keys
                    eccodes.codes_set_values(handle, points.astype(float) / parameter.to_si)
                    yield eccodes.codes_get_message(handle)


def _set(handle: int, keys: Keys) -> None:
    for key, value in keys.items():
        eccodes.codes_set(handle, key, value)


def _parameters(channel: Channel, dialect: Dialect) -> list[Parameter]:
    if not channel.units:
        raise InputError(f"cannot write {channel} as GRIB, which has no such parameter")
    if dialect == "ncep" and channel.variable in SUBSTITUTES:
        return [SUBSTITUTES[channel.variable], *([_MSLET] if channel.variable == "msl" else [])]
    parameter = PARAMETERS[channel.variable]
    return [parameter.in_edition_1() if dialect == "ecmwf" else parameter]


def _grib1_header(kind: Kind) -> Keys:
    return {
        "centre": ECMWF,  # whose parameter tables these are
        "generatingProcessIdentifier": 255,
        "marsClass": "rd",
        "marsStream": "oper",
        "marsType": {"analysis": "an", "background": "fc", "spread": "es"}[kind],
    }


def _grib2_header(kind: Kind, members: int, centre: int) -> Keys:
    forecast = kind == "background"
    keys: Keys = {"centre": centre, "tablesVersion": 21, "productionStatusOfProcessedData": 255}
    if kind == "spread":
        keys |= {
            "productDefinitionTemplateNumber": 2,
            "derivedForecast": 4,  # spread of all members
            "numberOfForecastsInEnsemble": min(members or 255, 255),  # 255 is "not stated"
        }
    return keys | {
        "significanceOfReferenceTime": int(forecast),
        "typeOfProcessedData": int(forecast),
        "typeOfGeneratingProcess": 2 if forecast else 0,
        "generatingProcessIdentifier": 255,
    }


def _time_keys(valid: datetime, step: timedelta, unit_key: str, length_key: str) -> Keys:
    start = valid - step
    minutes, rest = divmod(step, timedelta(minutes=1))
    if rest or minutes < 0 or start.second or start.microsecond:
        raise InputError(f"cannot write GRIB for {valid} and a step of {step}: use whole minutes")
    return {
        "dataDate": 10000 * start.year + 100 * start.month + start.day,
        "dataTime": 100 * start.hour + start.minute,
        unit_key: 0 if minutes % 60 else 1,
        length_key: minutes if minutes % 60 else minutes // 60,
    }


def _grib1_sum(valid: datetime, step: timedelta, hours: int) -> Keys:
    """For a sum over the last hours. It may have begun before the other fields' forecast."""
    step = max(step, timedelta(hours=hours))
    keys = _time_keys(valid, step, "unitOfTimeRange", "P2")
    return keys | {"timeRangeIndicator": 4, "P1": int(keys["P2"]) - hours}


def _grib2_sum(valid: datetime, step: timedelta, hours: int) -> Keys:
    period = timedelta(hours=hours)
    keys: Keys = {"productDefinitionTemplateNumber": 8, "typeOfStatisticalProcessing": 1}
    keys |= _time_keys(valid - period, max(step, period) - period, *_GRIB2_STEP)
    keys |= {"indicatorOfUnitForTimeRange": 1, "lengthOfTimeRange": hours}
    parts = ("year", "month", "day", "hour", "minute", "second")
    return keys | {f"{part}OfEndOfOverallTimeInterval": getattr(valid, part) for part in parts}


def _grid_keys(grid: Grid, edition: int, reduced: bool) -> Keys:
    rows, columns = grid.shape
    per_degree = 1000 if edition == 1 else 1_000_000
    angles = {
        "latitudeOfFirstGridPoint": grid.lat[0],
        "latitudeOfLastGridPoint": grid.lat[-1],
        "longitudeOfFirstGridPoint": grid.lon[0] % 360,
        "longitudeOfLastGridPoint": grid.lon[-1] % 360,
        "iDirectionIncrement": grid.spacing,
    }
    keys: Keys = {"shapeOfTheEarth": 6} if edition == 2 else {}
    if reduced:
        keys |= {"N": rows // 2}
        del angles["iDirectionIncrement"]
    elif grid == Grid(np.linspace(grid.lat[0], grid.lat[-1], rows), grid.lon):
        angles["jDirectionIncrement"] = np.ptp(grid.lat) / (rows - 1) if rows > 1 else grid.spacing
    elif rows % 2 == 0 and grid == Grid(gaussian_latitudes(rows), grid.lon):
        keys = {"gridType": "regular_gg", "N": rows // 2, **keys}
    else:
        raise InputError(f"cannot write a {grid} as GRIB: its rows are neither even nor Gaussian")
    keys |= {"Nj": rows} if reduced else {"Ni": columns, "Nj": rows}
    return keys | {key: round(angle * per_degree) for key, angle in angles.items()}


def _grib1_identity(parameter: Parameter, level: int | None) -> Keys:
    table, number = divmod(parameter.param_id, 1000)
    return {
        "table2Version": table or 128,
        "indicatorOfParameter": number,
        "indicatorOfTypeOfLevel": ISOBARIC if level else 1,
        "level": level or 0,
    }


def _grib2_identity(parameter: Parameter, level: int | None) -> Keys:
    keys: Keys = {
        "discipline": parameter.discipline,
        "parameterCategory": parameter.category,
        "parameterNumber": parameter.number,
        "typeOfFirstFixedSurface": parameter.surface,
        "typeOfSecondFixedSurface": parameter.top,
    }
    if parameter.surface in (ISOBARIC, parameters.HEIGHT, parameters.SOIL_LEVEL):
        keys["scaleFactorOfFirstFixedSurface"] = 0
        keys["scaledValueOfFirstFixedSurface"] = 100 * level if level else parameter.height
    if parameter.top == parameters.SOIL_LEVEL:
        keys["scaleFactorOfSecondFixedSurface"] = 0
        keys["scaledValueOfSecondFixedSurface"] = parameter.height + 1
    return keys
