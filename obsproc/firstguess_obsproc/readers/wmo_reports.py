"""What the elements of WMO's conventional reports mean, and how they form levels."""

from __future__ import annotations

from collections.abc import Collection

import numpy as np
import pyarrow as pa

from firstguess_obsproc import thermo
from firstguess_obsproc.groups import Index, Mask
from firstguess_obsproc.observations import REJECTED, Observations, Variable
from firstguess_obsproc.readers import levels as lv
from firstguess_obsproc.readers import wmo_qualifiers
from firstguess_obsproc.readers.decoded import Counts, Times
from firstguess_obsproc.readers.elements import CLOCK, FACTORS
from firstguess_obsproc.readers.streams import OPENING, LevelTable, Stream, repeats
from firstguess_obsproc.readers.wmo_qualifiers import ANEMOMETER, DEWPOINT, ELSEWHERE, STATISTIC
from firstguess_obsproc.readers.wmo_stations import IDENTIFIERS, identifier
from firstguess_obsproc.thermo import Array

# Where several names mean one thing, the first that has a value is taken.
_ELEVATIONS = (
    "heightOfBarometerAboveMeanSeaLevel",
    "heightOfStationGroundAboveMeanSeaLevel",
    "heightOfStation",
)
_PLACE = {*CLOCK, "latitude", "longitude"}
_OF_REPORT = {*_PLACE, *IDENTIFIERS, *_ELEVATIONS}
_AIR = {*wmo_qualifiers.THERMOMETER, *ANEMOMETER}
_SURFACE = {
    *("airTemperatureAt2M", "dewpointTemperatureAt2M", "windDirectionAt10M", "windSpeedAt10M"),
    *("nonCoordinatePressure", "pressureReducedToMeanSeaLevel", "altimeterSettingQnh"),
}
_HEIGHTS = ("nonCoordinateGeopotentialHeight", "nonCoordinateGeopotential")
_SOUNDING = {
    *("pressure", "verticalSoundingSignificance", "extendedVerticalSoundingSignificance"),
    *("latitudeDisplacement", "longitudeDisplacement", *_HEIGHTS),
}
_GATES = {"height", "heightAboveStation"}  # a profiler's levels
_REMOTE = {"u", "v", "virtualTemperature"}
_VERDICTS = {"qualityInformation", "qualityGrade", "windProfilerQualityControlTestResults"}
_PROFILER = _GATES | _REMOTE | _VERDICTS | {"pressureReducedToMeanSeaLevel"}
_LEVELS = ("pressure", "flightLevel", "height")
_AIRCRAFT = {*_LEVELS, "mixingRatio", "moistureQuality", "aircraftRollAngleQuality"}
_MEASURED = {*_AIR, *_SURFACE, *_HEIGHTS, *_REMOTE, "mixingRatio", "pressure"}
_PARTICULAR = {  # by category
    **dict.fromkeys((0, 1), _SURFACE | {"qualityInformationAwsData"}),
    2: {*_SOUNDING, *_PROFILER, *FACTORS},
    4: {*_AIRCRAFT, *FACTORS},
}
_COMMON = _OF_REPORT | _AIR | wmo_qualifiers.QUALIFIERS | {STATISTIC, ELSEWHERE}
_CODES = {
    name: k for k, name in enumerate(sorted(_COMMON.union(*_PARTICULAR.values())), OPENING + 1)
}
WANTED = {
    category: {name: _CODES[name] for name in _COMMON | names}
    for category, names in _PARTICULAR.items()
}
_PLATFORMS = np.array([lv.LAND, lv.MARINE, lv.SOUNDING, 0, lv.AMDAR])  # by category
# The first bit of either significance marks the ground.
_GROUND_BITS = {"verticalSoundingSignificance": 64, "extendedVerticalSoundingSignificance": 1 << 17}


def levels_of(stream: Stream, category: Index) -> tuple[LevelTable, Mask]:
    """The levels, and whether each is a profiler's. `category` is that of each message.

    A surface report is one level. In any other, a level is one turn of a replication: the first
    begins after the heading, and an element that repeats opens the next.
    """
    platform = _PLATFORMS[category[stream.message]]
    profiler = _profilers(stream) & (platform == lv.SOUNDING)
    stream, doubted = wmo_qualifiers.qualified(
        stream, _CODES, _MEASURED, on_land=platform == lv.LAND, at_sea=platform == lv.MARINE
    )
    report, turns = stream.report, ~profiler & (platform < lv.MARINE)
    # A profiler's period is that of its average, and a balloon's heights are not coordinates.
    foreign = _among(stream, _PROFILER - {"u", "v"}) & (platform == lv.SOUNDING)[report]
    keep = ~np.where(profiler[report], _among(stream, ["timePeriod"]), foreign)
    keep &= ~_among(stream, FACTORS)
    heading = _before(stream, ~_among(stream, {*_OF_REPORT, *FACTORS}) & keep)
    keep[heading[_among(stream, FACTORS)[heading] & turns[report[heading]]]] = True
    # A fixed replication shows no factor. Its first position replaces the heading's.
    placing = _before(stream, _among(stream, _MEASURED - {"pressure"}))
    placing = placing[_among(stream, _PLACE)[placing] & turns[report[placing]]][::-1]
    last = np.unique(256 * report[placing] + stream.code[placing], return_index=True)[1]
    keep[np.delete(placing, last)] = False
    stream, doubted = stream[keep], doubted[keep]

    report, begins = stream.report, (stream.code == OPENING) | _among(stream, FACTORS)
    # A profiler's first level is the ground. Only its heights count as repeating, since the
    # second verdict at each is on the vertical wind.
    gate = profiler[report] & _among(stream, _GATES)
    begins[_first_of_each(np.flatnonzero(gate), report)] = True
    rows = np.flatnonzero(begins | gate | turns[report] & ~_among(stream, [STATISTIC]))
    begins[rows] = repeats(stream.code[rows], begins[rows])
    table = LevelTable(stream, begins, _CODES, doubted)
    table.inherit(_OF_REPORT, profiler[table.report])
    return table, profiler[table.report]


def summaries(stream: Stream) -> set[int]:
    """Of a table's stream, the messages whose values are all statistics, as CLIMAT's are."""
    message = stream.message[stream.report]
    if not len(summarised := message[_among(stream, [STATISTIC])]):
        return set()
    observed = message[_among(stream, _MEASURED) & ~np.isnan(stream.value)]
    return set(np.setdiff1d(summarised, observed).tolist())


def times(get: LevelTable) -> Times:
    """Of each level; a balloon's is later than its launch."""
    minute, second, ascent = (np.nan_to_num(get(name)) for name in (*CLOCK[4:], "timePeriod"))
    hour = lv.clock(*(get(name) for name in CLOCK[:4]))
    return np.asarray(hour + np.round(60 * minute + second + ascent).astype("timedelta64[s]"))


def _among(stream: Stream, names: Collection[str]) -> Mask:
    return stream.among(_CODES, names)


def _before(stream: Stream, chosen: Mask) -> Index:
    """The elements that come before the first chosen one of their report."""
    opens = stream.code == OPENING
    passed = np.cumsum(chosen & ~opens)
    return np.flatnonzero(passed == passed[opens][stream.report])


def _first_of_each(rows: Index, report: Index) -> Index:
    return rows[np.diff(report[rows], prepend=-1) > 0]


def _profilers(stream: Stream) -> Mask:
    """Their levels repeat a height. A balloon's repeat a pressure or a significance."""
    report = stream.report

    def most(names: Collection[str]) -> Array:
        counts = [np.bincount(report, stream.code == _CODES[name]) for name in names]
        return np.asarray(np.max(counts, 0))

    return most(_GATES) > most([*_GROUND_BITS, "pressure"])


def _platforms(get: LevelTable, profiler: Mask, category: Index) -> tuple[Array, Mask, Index]:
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
    get: LevelTable, profiler: Mask, category: Index, update: Index, counts: Counts
) -> Observations:
    """`category` and `update` are those of each message."""
    message = get.stream.message[get.report]
    platform, ground, launch = _platforms(get, profiler, category[message])
    for reason in (STATISTIC, ELSEWHERE):
        counts.drop(reason, _among(get.stream, [reason]))
    ps, msl = get("nonCoordinatePressure"), get("pressureReducedToMeanSeaLevel")
    ps[launch] = get("pressure")[launch]
    elevation = get(*_ELEVATIONS)
    airport = np.isnan(ps) & ~np.isnan(setting := get("altimeterSettingQnh"))
    ps[airport] = lv.station_pressure(setting[airport], elevation[airport], counts)
    platform[airport & (platform == lv.LAND)] = lv.METAR
    height = get("flightLevel", "height")
    site = get(*reversed(_ELEVATIONS))[get.first]
    height = _either(height, site + get("heightAboveStation"))
    # A flight level is a pressure, expressed as a height in the standard atmosphere.
    pressure = _either(get("pressure"), thermo.standard_pressure(height))
    pressure = _either(pressure, ps)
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
    t = _either(t, get("temperature") + thermo.ZERO_CELSIUS)
    dewpoint = get("dewpointTemperatureAt2M", "dewpointTemperature")
    dewpoint = _either(dewpoint, get("dewpointInCelsius") + thermo.ZERO_CELSIUS)
    q = _either(lv.humidity(dewpoint, 1, levels), ratio / (1 + ratio))
    relative, from_t = get("relativeHumidity"), np.isnan(q)
    q = _either(q, lv.humidity(t, relative / 100, levels))
    unusable = np.isnan(q) & ~np.isnan(_either(dewpoint, relative))
    counts.drop("humidities without a usable temperature or dewpoint", unusable)
    speed = _either(get("windSpeedAt10M", "windSpeed"), thermo.KNOT * get("windSpeedInKnots"))
    speed = _either(speed, get("windSpeedInKilometresAnHour") / 3.6)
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
    marks = _marks(get, ground, from_t)
    measured = {name: lv.Measured(value, mark=marks[name]) for name, value in values.items()}
    return lv.tabulate(levels, measured, counts, update_number=update[message])


def _marks(get: LevelTable, ground: Mask, from_t: Mask) -> dict[Variable, Array]:
    """What the producer says of each variable. `from_t` marks a q that comes from t and rh."""
    tests = np.nan_to_num(get("windProfilerQualityControlTestResults")).astype(int)
    level = (tests & 0b1100 > 0) | (get("qualityInformation") == 1)
    level = (level | np.isin(get("qualityGrade"), (2, 3))) & ~ground
    # Where even the year is flagged, the encoder has only left those fields unset.
    level |= get.doubted("latitude", "longitude", "hour", *_LEVELS) & ~get.doubted("year")
    flags = np.nan_to_num(get("qualityInformationAwsData")).astype(int)
    # Flag table 0-33-005, whose 30 bits count from the highest.
    pressure, wind, t, q = (flags & 1 << (30 - bit) > 0 for bit in (2, 3, 4, 6))
    wind |= get.doubted(*ANEMOMETER, "windDirectionAt10M", "windSpeedAt10M", "u", "v")
    t |= get.doubted("airTemperature", "airTemperatureAt2M", "temperature", "virtualTemperature")
    q |= get.doubted(*DEWPOINT, "dewpointTemperatureAt2M", "mixingRatio")
    q |= from_t & (t | get.doubted("relativeHumidity")) | (get("moistureQuality") > 2)
    doubts = {
        (Variable.T, Variable.TV): t,
        (Variable.Q,): q,
        (Variable.U, Variable.V): wind | (get("aircraftRollAngleQuality") == 1),
        (Variable.GH,): get.doubted(*_HEIGHTS),
        (Variable.PS,): pressure | get.doubted("nonCoordinatePressure", "altimeterSettingQnh"),
        (Variable.MSL,): pressure | get.doubted("pressureReducedToMeanSeaLevel"),
    }
    marks = {names: np.where(level | doubt, REJECTED, np.nan) for names, doubt in doubts.items()}
    return {variable: mark for names, mark in marks.items() for variable in names}
