"""WMO BUFR: SYNOP, ships and buoys, TEMP and PILOT, and aircraft."""

from __future__ import annotations

import logging
from collections.abc import Iterator, Sequence
from datetime import UTC, datetime, timedelta
from pathlib import Path
from typing import Any

import numpy as np
import pyarrow as pa

from firstguess_obsproc import thermo
from firstguess_obsproc.errors import InputError
from firstguess_obsproc.observations import Observations, Variable
from firstguess_obsproc.readers import levels as lv
from firstguess_obsproc.readers.bufr import Message
from firstguess_obsproc.readers.decoded import MAX_ROWS, Counts, Decoded, Span, Window, touches
from firstguess_obsproc.readers.isolation import DecodeError, decode_apart
from firstguess_obsproc.thermo import Array

log = logging.getLogger(__name__)

UNDECODABLE = "WMO undecodable"
_KINDS = {0: "WMO land", 1: "WMO marine", 2: "WMO sounding", 4: "WMO aircraft"}  # by category
_PLATFORMS = {0: lv.LAND, 1: lv.MARINE, 2: lv.SOUNDING, 4: lv.AMDAR}
_SLACK = timedelta(hours=1)  # a header's time is only typical of its reports

# Where several names mean one thing, the first that has a value is taken.
_CLOCK = ("year", "month", "day", "hour", "minute", "second")
_IDENTIFIERS = (
    "shipOrMobileLandStationIdentifier",
    "marineObservingPlatformIdentifier",
    "buoyOrPlatformIdentifier",
    "aircraftRegistrationNumberOrOtherIdentification",
    "aircraftFlightNumber",
    "icaoLocationIndicator",
    "wigosLocalIdentifierCharacter",
)
_ELEVATIONS = (
    "heightOfBarometerAboveMeanSeaLevel",
    "heightOfStationGroundAboveMeanSeaLevel",
    "heightOfStation",
)
_PLACE = ("blockNumber", "stationNumber", "latitude", "longitude")
_OF_REPORT = {*_CLOCK, *_IDENTIFIERS, *_ELEVATIONS, *_PLACE}
_AIR = {"airTemperature", "dewpointTemperature", "relativeHumidity", "windDirection", "windSpeed"}
_SURFACE = {
    *("airTemperatureAt2M", "dewpointTemperatureAt2M", "windDirectionAt10M", "windSpeedAt10M"),
    *("nonCoordinatePressure", "pressureReducedToMeanSeaLevel"),
}
_SOUNDING = {
    *("pressure", "nonCoordinateGeopotentialHeight", "nonCoordinateGeopotential"),
    *("verticalSoundingSignificance", "extendedVerticalSoundingSignificance"),
    *("timePeriod", "latitudeDisplacement", "longitudeDisplacement"),
}
_AIRCRAFT = {"pressure", "flightLevel", "height", "mixingRatio"}
_NAMES = {
    category: _OF_REPORT | _AIR | names
    for category, names in {0: _SURFACE, 1: _SURFACE, 2: _SOUNDING, 4: _AIRCRAFT}.items()
}
# The first bit of either significance marks the ground.
_GROUND_BITS = {"verticalSoundingSignificance": 64, "extendedVerticalSoundingSignificance": 1 << 17}
_LEVELS_AT_ONCE = 20_000

_Level = dict[str, Any]


def kind(message: Message) -> str:
    if message.time is None:
        return "WMO undated"
    return _KINDS.get(message.category, f"WMO category {message.category}")


def spans(messages: Sequence[Message]) -> set[Span]:
    return {_span(m.time) for m in messages if m.time and m.category in _KINDS}


def _span(time: datetime) -> Span:
    return time - _SLACK, time + _SLACK


def read(name: str, messages: Sequence[Message], window: Window | None) -> Decoded:
    counts, wanted = Counts(), []
    for message in messages:
        if message.time and not touches(_span(message.time), window):
            continue
        if message.time and message.category in _KINDS:
            wanted.append(message)
        else:
            counts.skipped[kind(message)] += 1
    index = [(message.category, len(message.data)) for message in wanted]
    chunks = (message.data for message in wanted)
    decoded = decode_apart(name, chunks, _decode, index, counts, min_speed=10_000)
    if failures := decoded.messages.skipped[UNDECODABLE]:
        log.warning("%s: skipped %d messages that are damaged or need local tables", name, failures)
    return decoded.within(window)


def _decode(path: Path, index: list[tuple[int, int]], counts: Counts) -> Decoded:
    from firstguess_obsproc.readers.wmo_decoder import subsets  # loads ecCodes

    tables, total, failure = [], 0, None
    levels: list[_Level] = []
    with path.open("rb") as file:
        for category, size in index:
            try:
                reports = subsets(file.read(size), _NAMES[category])
            except DecodeError as error:  # A feed always has a few that need a centre's own tables.
                counts.skipped[UNDECODABLE] += 1
                failure = error
                continue
            counts.used[_KINDS[category]] += 1
            for report in reports:
                levels += _levels(report, _PLATFORMS[category])
            if len(levels) > _LEVELS_AT_ONCE:
                if (total := total + len(levels)) > MAX_ROWS:
                    raise InputError(f"{path}: over the limit of {MAX_ROWS:,} levels; split it")
                tables.append(_tabulate(levels, counts))
                levels = []
    if failure and not counts.used:
        raise failure
    return Decoded(Observations.concatenate([*tables, _tabulate(levels, counts)]), counts)


def _levels(report: list[tuple[str, Any]], platform: int) -> list[_Level]:
    """A surface report is one level. In any other, an element that repeats opens the next."""
    if platform >= lv.MARINE:
        levels = [dict(reversed(report)) | {"ground": True}]
    else:
        levels = list(_split(report))
    if platform == lv.SOUNDING:
        for level in levels:
            level["ground"] = any(int(level.get(k) or 0) & bit for k, bit in _GROUND_BITS.items())
        if not any(level.get("airTemperature") for level in levels):
            platform = lv.PILOT
        if ground := next((level for level in levels if level["ground"]), None):
            ground["nonCoordinatePressure"] = ground.get("pressure")
    return [level | {"platform": platform} for level in levels]


def _split(report: list[tuple[str, Any]]) -> Iterator[_Level]:
    inherited: _Level = {}
    level: _Level = {}
    for name, value in report:
        if name in level:
            yield inherited | level
            level = {}
        level[name] = value
        if name in _OF_REPORT and value is not None:
            inherited[name] = value
    yield inherited | level


def _station(level: _Level) -> str:
    block, number = level.get("blockNumber"), level.get("stationNumber")
    if block is not None and number is not None:
        return f"{int(block):02}{int(number):03}"
    identifier = next((level[name] for name in _IDENTIFIERS if level.get(name)), "")
    return identifier if isinstance(identifier, str) else f"{int(identifier):05}"


def _seconds(level: _Level) -> float:
    try:
        year, month, day, hour = (int(level[name]) for name in _CLOCK[:4])
        on_the_hour = datetime(year, month, day, hour, tzinfo=UTC).timestamp()
    except (KeyError, TypeError, ValueError, OverflowError):
        return np.nan
    minute, second, ascent = (level.get(name) or 0 for name in (*_CLOCK[4:], "timePeriod"))
    return on_the_hour + 60 * minute + second + ascent


def _either(first: Array, otherwise: Array | float) -> Array:
    return np.where(np.isnan(first), otherwise, first)


def _tabulate(records: list[_Level], counts: Counts) -> Observations:
    def get(name: str, *others: str) -> Array:
        values = np.array([record.get(name) for record in records], dtype=float)
        return _either(values, get(*others)) if others else values

    platform, ground = get("platform"), get("ground") == 1
    ps, msl = get("nonCoordinatePressure"), get("pressureReducedToMeanSeaLevel")
    # A flight level is a pressure, expressed as a height in the standard atmosphere.
    pressure = _either(get("pressure"), thermo.standard_pressure(get("flightLevel", "height")))
    pressure, elevation = _either(pressure, ps), get(*_ELEVATIONS)
    at_sea_level = (platform == lv.MARINE) & np.isnan(elevation)
    elevation[at_sea_level] = 0
    ps[at_sea_level & ~np.isnan(msl)] = np.nan  # measured on a bridge of unknown height
    levels = lv.Levels(
        time=np.round([_seconds(record) for record in records]).astype("datetime64[s]"),
        station=pa.array([_station(record) for record in records], pa.string()),
        platform=platform,
        lat=get("latitude") + _either(get("latitudeDisplacement"), 0),
        lon=get("longitude") + _either(get("longitudeDisplacement"), 0),
        pressure=pressure,
        elevation=elevation,
        surface=ground,
    )
    t, ratio = get("airTemperatureAt2M", "airTemperature"), get("mixingRatio")
    dewpoint = get("dewpointTemperatureAt2M", "dewpointTemperature")
    q = _either(lv.humidity(dewpoint, 1, levels), ratio / (1 + ratio))
    q = _either(q, lv.humidity(t, get("relativeHumidity") / 100, levels))
    speed, direction = (
        get("windSpeedAt10M", "windSpeed"),
        get("windDirectionAt10M", "windDirection"),
    )
    unsteady = (speed > 0) & ((direction > 360) | (direction == 0) & (platform >= lv.MARINE))
    counts.drop("winds of variable direction", unsteady)  # north is 360
    u, v = lv.wind_components(np.where(unsteady, np.nan, speed), direction)
    gh = get("nonCoordinateGeopotential") / thermo.GRAVITY
    gh = _either(get("nonCoordinateGeopotentialHeight"), gh)
    gh[ground | (platform != lv.SOUNDING)] = np.nan
    values = {Variable.T: t, Variable.Q: q, Variable.U: u, Variable.V: v, Variable.GH: gh}
    values |= {Variable.PS: ps, Variable.MSL: msl}
    return lv.tabulate(levels, {name: lv.Measured(value) for name, value in values.items()}, counts)
