"""What the elements of WMO's conventional reports mean, and how they form levels."""

from __future__ import annotations

from collections.abc import Collection

import numpy as np
import pyarrow as pa
from numpy.typing import NDArray

from firstguess_obsproc import thermo
from firstguess_obsproc.observations import REJECTED, Observations, Variable
from firstguess_obsproc.readers import levels as lv
from firstguess_obsproc.readers.decoded import Counts
from firstguess_obsproc.readers.elements import CLOCK, Index
from firstguess_obsproc.readers.streams import OPENING, Mask, Stream, Table, repeats
from firstguess_obsproc.readers.wmo_stations import IDENTIFIERS, identifier
from firstguess_obsproc.thermo import Array

# Where several names mean one thing, the first that has a value is taken.
_ELEVATIONS = (
    "heightOfBarometerAboveMeanSeaLevel",
    "heightOfStationGroundAboveMeanSeaLevel",
    "heightOfStation",
)
_OF_REPORT = {*CLOCK, *IDENTIFIERS, *_ELEVATIONS, "latitude", "longitude"}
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
_OWN = {0: _SURFACE, 1: _SURFACE, 2: _SOUNDING | _PROFILER, 4: _AIRCRAFT}  # by category
_CODES = {
    name: code
    for code, name in enumerate(sorted(_OF_REPORT.union(_AIR, *_OWN.values())), OPENING + 1)
}
WANTED = {
    category: {name: _CODES[name] for name in _OF_REPORT | _AIR | names}
    for category, names in _OWN.items()
}
_PLATFORMS = np.array([lv.LAND, lv.MARINE, lv.SOUNDING, 0, lv.AMDAR])  # by category
# The first bit of either significance marks the ground.
_GROUND_BITS = {"verticalSoundingSignificance": 64, "extendedVerticalSoundingSignificance": 1 << 17}


def levels_of(stream: Stream, category: Index) -> tuple[Table, Mask]:
    """The levels, and whether each is a profiler's. `category` is that of each message.

    A surface report is one level. In any other, an element that repeats opens the next.
    """
    platform = _PLATFORMS[category[stream.message]]
    profiler = _profilers(stream) & (platform == lv.SOUNDING)
    report = stream.report
    # A profiler's period is that of its average, and a balloon's heights are not coordinates.
    foreign = _among(stream, _PROFILER - {"u", "v"}) & (platform == lv.SOUNDING)[report]
    stream = stream[~np.where(profiler[report], _among(stream, ["timePeriod"]), foreign)]

    report, begins = stream.report, stream.code == OPENING
    # A profiler's first level is the ground. Only its heights count as repeating, since the
    # second verdict at each is on the vertical wind.
    gate = profiler[report] & _among(stream, _GATES)
    begins[_first_of_each(np.flatnonzero(gate), report)] = True
    rows = np.flatnonzero(begins | gate | (~profiler & (platform < lv.MARINE))[report])
    begins[rows] = repeats(stream.code[rows], begins[rows])
    table = Table(stream, begins, _CODES)
    table.inherit(_OF_REPORT, profiler[table.report])
    return table, profiler[table.report]


def times(get: Table) -> NDArray[np.datetime64]:
    """Of each level; a balloon's is later than its launch."""
    minute, second, ascent = (np.nan_to_num(get(name)) for name in (*CLOCK[4:], "timePeriod"))
    hour = lv.clock(*(get(name) for name in CLOCK[:4]), 0 * minute, 0 * second)
    return np.asarray(hour + np.round(60 * minute + second + ascent).astype("timedelta64[s]"))


def _among(stream: Stream, names: Collection[str]) -> Mask:
    return np.isin(np.arange(256), [_CODES[name] for name in names])[stream.code]


def _first_of_each(rows: Index, report: Index) -> Index:
    return rows[np.diff(report[rows], prepend=-1) > 0]


def _profilers(stream: Stream) -> Mask:
    """Their levels repeat a height. A balloon's repeat a pressure or a significance."""
    report = stream.report

    def most(names: Collection[str]) -> Array:
        counts = [np.bincount(report, stream.code == _CODES[name]) for name in names]
        return np.asarray(np.max(counts, 0))

    return most(_GATES) > most([*_GROUND_BITS, "pressure"])


def _platforms(get: Table, profiler: Mask, category: Index) -> tuple[Array, Mask, Index]:
    """Each level's platform and whether it is on the ground, and where balloons were launched."""
    platform = _PLATFORMS[category].astype(float)
    balloon = (platform == lv.SOUNDING) & ~profiler
    bits = [np.nan_to_num(get(name)).astype(int) & bit for name, bit in _GROUND_BITS.items()]
    grounded = balloon & np.any(bits, 0)
    thermometer = np.bincount(get.report, np.nan_to_num(get("airTemperature")) != 0) > 0
    platform[balloon & ~thermometer[get.report]] = lv.PILOT
    acoustic = ~np.isnan(get("virtualTemperature")) & np.isnan(get("u", "windSpeed"))
    platform[profiler] = np.select([get.opens, acoustic], [lv.LAND, lv.RASS], lv.PROFILER)[profiler]
    launch = _first_of_each(np.flatnonzero(grounded), get.report)
    return platform, grounded | (platform >= lv.MARINE), launch


def _either(first: Array, otherwise: Array | float) -> Array:
    return np.where(np.isnan(first), otherwise, first)


def tabulate(
    get: Table, profiler: Mask, category: Index, update: Index, counts: Counts
) -> Observations:
    """`category` and `update` are those of each message."""
    message = get.stream.message[get.report]
    platform, ground, launch = _platforms(get, profiler, category[message])
    ps, msl = get("nonCoordinatePressure"), get("pressureReducedToMeanSeaLevel")
    ps[launch] = get("pressure")[launch]
    height = get("flightLevel", "height")
    site = get(*reversed(_ELEVATIONS))[get.first]
    height = _either(height, site + get("heightAboveStation"))
    # A flight level is a pressure, expressed as a height in the standard atmosphere.
    pressure = _either(get("pressure"), thermo.standard_pressure(height))
    pressure, elevation = _either(pressure, ps), get(*_ELEVATIONS)
    at_sea_level = (platform == lv.MARINE) & np.isnan(elevation)
    elevation[at_sea_level] = 0
    on_a_bridge = at_sea_level & ~np.isnan(msl) & ~np.isnan(ps)
    counts.drop("pressures at an unknown height on a ship", on_a_bridge)
    ps[on_a_bridge] = np.nan
    records, run = get.records(IDENTIFIERS)
    levels = lv.Levels(
        time=times(get),
        station=pa.array(map(identifier, records), pa.string()).take(run),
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
    speed = get("windSpeedAt10M", "windSpeed")
    direction = get("windDirectionAt10M", "windDirection")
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
    counts.drop("reports with none of the variables", np.bincount(get.report, filled) == 0)
    tests = np.nan_to_num(get("windProfilerQualityControlTestResults")).astype(int)
    doubted = (tests & 0b1100 > 0) | (get("qualityInformation") == 1)
    mark = np.where(doubted & ~ground, REJECTED, np.nan)
    measured = {name: lv.Measured(value, mark=mark) for name, value in values.items()}
    return lv.tabulate(levels, measured, counts, update_number=update[message])
