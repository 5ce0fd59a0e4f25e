"""WMO BUFR: SYNOP, ships and buoys, TEMP and PILOT, wind profilers, and aircraft."""

from __future__ import annotations

import logging
from collections import Counter
from collections.abc import Iterator, Sequence
from datetime import UTC, datetime
from hashlib import blake2b
from pathlib import Path
from typing import Any

import numpy as np
import pyarrow as pa

from firstguess_obsproc import thermo
from firstguess_obsproc.errors import InputError
from firstguess_obsproc.observations import REJECTED, Observations, Variable
from firstguess_obsproc.readers import levels as lv
from firstguess_obsproc.readers.bufr import MAX_MESSAGES, Message, full_year
from firstguess_obsproc.readers.decoded import MAX_ROWS, Counts, Decoded, Span, Window, touches
from firstguess_obsproc.readers.isolation import DecodeError, decode_apart
from firstguess_obsproc.readers.wmo_stations import IDENTIFIERS, identifier
from firstguess_obsproc.thermo import Array

log = logging.getLogger(__name__)

UNDECODABLE = "WMO undecodable"
KINDS = {0: "WMO land", 1: "WMO marine", 2: "WMO sounding", 4: "WMO aircraft"}  # by category
_PLATFORMS = {0: lv.LAND, 1: lv.MARINE, 2: lv.SOUNDING, 4: lv.AMDAR}

# Where several names mean one thing, the first that has a value is taken.
_CLOCK = ("year", "month", "day", "hour", "minute", "second")
_ELEVATIONS = (
    "heightOfBarometerAboveMeanSeaLevel",
    "heightOfStationGroundAboveMeanSeaLevel",
    "heightOfStation",
)
_OF_REPORT = {*_CLOCK, *IDENTIFIERS, *_ELEVATIONS, "latitude", "longitude"}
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
_GATES = {"height", "heightAboveStation"}  # a profiler's levels
_REMOTE = {"u", "v", "virtualTemperature"}
_VERDICTS = {"qualityInformation", "windProfilerQualityControlTestResults"}
_PROFILER = _GATES | _REMOTE | _VERDICTS | {"pressureReducedToMeanSeaLevel"}
_AIRCRAFT = {"pressure", "flightLevel", "height", "mixingRatio"}
_NAMES = {
    category: _OF_REPORT | _AIR | names
    for category, names in {
        0: _SURFACE,
        1: _SURFACE,
        2: _SOUNDING | _PROFILER,
        4: _AIRCRAFT,
    }.items()
}
# The first bit of either significance marks the ground.
_GROUND_BITS = {"verticalSoundingSignificance": 64, "extendedVerticalSoundingSignificance": 1 << 17}
_LEVELS_AT_ONCE = 20_000

_Level = dict[str, Any]
_Report = list[tuple[str, Any]]

# A header's time can be anything, so only decoding tells when a message's reports were made.
# Remembering it spares decoding the message for each window, or whenever its file grows.
_spans: dict[bytes, Span | None] = {}  # by digest


def spans(name: str, messages: Sequence[Message]) -> set[Span]:
    """Those of the reports; a message's header stands in only where they have none."""
    keys = [_digest(message) for message in messages]
    found = {key: _spans[key] for key in keys if key in _spans}
    if new := {key: m for key, m in zip(keys, messages, strict=True) if key not in found}:
        chunks = (message.data for message in new.values())
        index = [(message.category, len(message.data)) for message in new.values()]
        times = decode_apart(name, chunks, _decode_spans, index, min_speed=10_000)
        found.update(zip(new, times, strict=True))
        if len(_spans) > MAX_MESSAGES:
            _spans.clear()
        _spans.update(found)
    pairs = zip(keys, messages, strict=True)
    return {span for key, message in pairs if (span := found[key] or _header_span(message))}


def read(name: str, messages: Sequence[Message], window: Window | None) -> Decoded:
    def may_touch(message: Message) -> bool:
        span = _spans.get(_digest(message)) if window else None
        return span is None or touches(span, window)

    wanted = list(filter(may_touch, messages))
    index = [(m.category, len(m.data), m.update, _header_span(m)) for m in wanted]
    chunks = (message.data for message in wanted)
    decoded = decode_apart(name, chunks, _decode, index, window, min_speed=10_000)
    warn_of_failures(name, decoded.messages)
    return decoded.within(window)


def warn_of_failures(name: str, counts: Counts) -> None:
    if failures := counts.skipped[UNDECODABLE]:
        log.warning("%s: skipped %d messages that are damaged or need local tables", name, failures)


def _digest(message: Message) -> bytes:
    return blake2b(message.data, digest_size=16).digest()


def _header_span(message: Message) -> Span | None:
    return (message.time, message.time) if message.time else None


def _span(levels: list[_Level]) -> Span | None:
    if not (times := [level["seconds"] for level in levels if not np.isnan(level["seconds"])]):
        return None
    return datetime.fromtimestamp(min(times), UTC), datetime.fromtimestamp(max(times), UTC)


def _decode_spans(path: Path, index: list[tuple[int, int]]) -> list[Span | None]:
    found = []
    with path.open("rb") as file:
        for category, size in index:
            try:
                found.append(_span(_decode_message(file.read(size), category)))
            except DecodeError:  # Reading it will say so.
                found.append(None)
    return found


def _decode(
    path: Path, index: list[tuple[int, int, int, Span | None]], window: Window | None
) -> Decoded:
    counts, tables, total, failure = Counts(), [], 0, None
    levels: list[_Level] = []
    with path.open("rb") as file:
        for category, size, update, typical in index:
            try:
                found = _decode_message(file.read(size), category)
            except DecodeError as error:  # A feed always has a few that need a centre's own tables.
                if not typical or touches(typical, window):
                    counts.skipped[UNDECODABLE] += 1
                    failure = error
                continue
            if (span := _span(found) or typical) and not touches(span, window):
                continue
            counts.used[KINDS[category]] += 1
            for level in found:
                level["update"] = update
            levels += found
            if len(levels) > _LEVELS_AT_ONCE:
                if (total := total + len(levels)) > MAX_ROWS:
                    raise InputError(f"{path}: over the limit of {MAX_ROWS:,} levels; split it")
                tables.append(_tabulate(levels, counts))
                levels = []
    if failure and not counts.used:
        raise failure
    return Decoded(Observations.concatenate([*tables, _tabulate(levels, counts)]), counts)


def _decode_message(message: bytes, category: int) -> list[_Level]:
    from firstguess_obsproc.readers.wmo_decoder import subsets  # loads ecCodes

    levels = []
    for report in subsets(message, _NAMES[category]):
        own = _levels(report, _PLATFORMS[category])
        own[0]["opens"] = True
        levels += own
    for level in levels:
        level["seconds"] = _seconds(level)
    return levels


def _levels(report: _Report, platform: int) -> list[_Level]:
    """A surface report is one level. In any other, an element that repeats opens the next."""
    if platform == lv.SOUNDING:
        if _is_profiler(report):
            return _gates(report)
        report = [(name, value) for name, value in report if name not in _PROFILER - {"u", "v"}]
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


def _is_profiler(report: _Report) -> bool:
    """Its levels repeat a height. A balloon's repeat a pressure or a significance."""
    names = Counter(name for name, _ in report)
    return max(names[name] for name in _GATES) > max(names[n] for n in (*_GROUND_BITS, "pressure"))


def _gates(report: _Report) -> list[_Level]:
    """What a profiler measures on the ground, and then a level for each height."""
    levels: list[_Level] = [{}]
    for name, value in report:
        if name in _GATES and (len(levels) == 1 or name in levels[-1]):
            levels.append({})
        # Its period is that of the average. A second verdict is on the vertical wind.
        if name != "timePeriod":
            levels[-1].setdefault(name, value)
    ground, *gates = ({k: v for k, v in level.items() if v is not None} for level in levels)
    site = {name: value for name, value in ground.items() if name in _OF_REPORT}
    elevation = next((site[name] for name in reversed(_ELEVATIONS) if name in site), np.nan)
    for gate in gates:
        gate.setdefault("height", elevation + gate.get("heightAboveStation", np.nan))
        acoustic = "virtualTemperature" in gate and not gate.keys() & {"u", "windSpeed"}
        gate["platform"] = lv.RASS if acoustic else lv.PROFILER
        failed_a_test = int(gate.get("windProfilerQualityControlTestResults", 0)) & 0b1100
        if failed_a_test or gate.get("qualityInformation") == 1:
            gate["mark"] = REJECTED
    return [ground | {"ground": True, "platform": lv.LAND}, *(site | gate for gate in gates)]


def _split(report: _Report) -> Iterator[_Level]:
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


def _seconds(level: _Level) -> float:
    try:
        year, month, day, hour = (int(level[name]) for name in _CLOCK[:4])
        on_the_hour = datetime(full_year(year), month, day, hour, tzinfo=UTC).timestamp()
    except (KeyError, TypeError, ValueError, OverflowError):
        return np.nan
    if not 1700 < full_year(year) < 2200:
        return np.nan
    minute, second, ascent = (level.get(name) or 0 for name in (*_CLOCK[4:], "timePeriod"))
    return float(round(on_the_hour + 60 * minute + second + ascent))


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
    on_a_bridge = at_sea_level & ~np.isnan(msl) & ~np.isnan(ps)
    counts.drop("pressures at an unknown height on a ship", on_a_bridge)
    ps[on_a_bridge] = np.nan
    levels = lv.Levels(
        time=get("seconds").astype("datetime64[s]"),
        station=pa.array([identifier(record) for record in records], pa.string()),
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
    relative = get("relativeHumidity")
    q = _either(q, lv.humidity(t, relative / 100, levels))
    unusable = np.isnan(q) & ~np.isnan(_either(dewpoint, relative))
    counts.drop("humidities without a usable temperature or dewpoint", unusable)
    speed, direction = (
        get("windSpeedAt10M", "windSpeed"),
        get("windDirectionAt10M", "windDirection"),
    )
    unsteady = (speed > 0) & ((direction > 360) | (direction == 0) & (platform >= lv.MARINE))
    counts.drop("winds of variable direction", unsteady)  # north is 360
    u, v = lv.wind_components(np.where(unsteady, np.nan, speed), direction)
    u, v = _either(get("u"), u), _either(get("v"), v)
    halved = np.isnan(u) & np.isnan(v) & ~unsteady & ~np.isnan(_either(speed, direction))
    counts.drop("winds without a speed or a direction", halved)
    gh = get("nonCoordinateGeopotential") / thermo.GRAVITY
    gh = _either(get("nonCoordinateGeopotentialHeight"), gh)
    unmeasured = ground | (platform != lv.SOUNDING)
    counts.drop("heights of the ground or of winds", unmeasured & ~np.isnan(gh))
    gh[unmeasured] = np.nan
    values = {Variable.T: t, Variable.Q: q, Variable.U: u, Variable.V: v, Variable.GH: gh}
    values |= {Variable.PS: ps, Variable.MSL: msl, Variable.TV: get("virtualTemperature")}
    filled = ~np.isnan([*values.values(), dewpoint, relative, speed, direction]).all(0)
    report = np.cumsum(get("opens") == 1) - 1
    counts.drop("reports with none of the variables", np.bincount(report, filled) == 0)
    mark, update = get("mark"), get("update")
    measured = {name: lv.Measured(value, mark=mark) for name, value in values.items()}
    return lv.tabulate(levels, measured, counts, update_number=update)
