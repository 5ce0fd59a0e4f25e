"""Radio occultations: bending angles by impact parameter, and refractivity by height."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
from numpy.typing import NDArray

from firstguess_obsproc.groups import Index, Mask
from firstguess_obsproc.observations import NO_MARK, REJECTED, Observations
from firstguess_obsproc.readers import levels as lv
from firstguess_obsproc.readers.decoded import Counts, Times
from firstguess_obsproc.readers.elements import CLOCK, Reports
from firstguess_obsproc.thermo import Array, standard_pressure
from firstguess_obsproc.types.occultation import BENDING_ANGLE, REFRACTIVITY, occultation_error

# WMO's flag table 0-33-039, whose 16 bits count from the highest. Bit 1 is for a profile that is
# not nominal, 4 to 6 for its phases, angles and refractivity, and 15 for a model's own profile.
_BAD_BITS = {BENDING_ANGLE: (1, 4, 5, 15), REFRACTIVITY: (1, 4, 5, 6, 15)}
_CONSTELLATIONS = {401: "G", 402: "R", 403: "E", 404: "C", 405: "J"}  # by WMO's code
_RADII = (6.3e6, 6.45e6)  # m; the ellipsoid's run from 6,335 to 6,400 km
_MOST_UNDULATION = 200.0  # m; the geoid's is 106
_HEIGHTS = (-1000.0, 200_000.0)  # m
# MetOp's receivers, by WMO's numbers and UCAR's names. NCEP leaves out their values up to 8 km.
_METOP, _METOP_LOWEST = "^(00[345]|MTP[ABC])-", 8000.0


@dataclass(frozen=True)
class Profiles:
    """What holds for the whole of each occultation."""

    time: Times
    station: pa.StringArray
    radius: Array  # of curvature, m
    undulation: Array
    update: NDArray[np.uint8]


@dataclass(frozen=True)
class Points:
    """The values of one variable."""

    profile: Index
    lat: Array  # of the tangent point
    lon: Array
    level: Array  # a ray's impact parameter, or refractivity's height, m
    value: Array
    quality: Array  # per cent
    rejected: Mask  # by the producer


def from_bufr(reports: Reports, update: NDArray[np.uint8], counts: Counts) -> Observations:
    profiles = Profiles(
        time=lv.clock(*map(reports.first, CLOCK)),
        station=_stations(reports),
        radius=reports.first("earthLocalRadiusOfCurvature"),
        undulation=reports.first("geoidUndulation"),
        update=update,
    )
    rays = _rays(reports, counts)
    points = {BENDING_ANGLE: rays}
    points[REFRACTIVITY] = _refractivity(reports, profiles, rays)
    filled = [each.profile[~np.isnan(each.value)] for each in points.values()]
    empty = np.bincount(np.concatenate(filled), minlength=len(reports)) == 0
    counts.drop("occultations without a value", empty)
    return tabulate(profiles, points, counts)


def tabulate(profiles: Profiles, points: dict[int, Points], counts: Counts) -> Observations:
    return Observations.concatenate([_rows(profiles, *item, counts) for item in points.items()])


def _rows(profiles: Profiles, variable: int, points: Points, counts: Counts) -> Observations:
    """A cycle has millions of these, so they go straight to the table's own types."""
    bending, height = variable == BENDING_ANGLE, points.level
    if bending:
        sound = (profiles.radius > _RADII[0]) & (profiles.radius < _RADII[1])
        sound &= np.abs(profiles.undulation) < _MOST_UNDULATION
        sea_level = np.where(sound, profiles.radius + profiles.undulation, np.nan)
        height = height - sea_level[points.profile]
    tests = {
        "occultation values without a height": (height > _HEIGHTS[0]) & (height < _HEIGHTS[1]),
        "values without a time": ~np.isnat(profiles.time)[points.profile],
        "values without a position": lv.on_earth(points.lat, points.lon),
    }
    kept = counts.sift(np.abs(points.value) < 1e30, tests)

    def single(column: Array) -> NDArray[np.float32]:
        return column[kept].astype(np.float32)

    profile, height = points.profile[kept], single(height)
    lon = single(np.where(points.lon < 0, points.lon + 360, points.lon))
    lon[lon >= 360] = 0
    metop = np.asarray(pc.match_substring_regex(profiles.station, _METOP))
    rejected = points.rejected[kept] | metop[profile] & (height <= _METOP_LOWEST)
    optional: dict[str, Any] = {}
    if profiles.update.any():
        optional["update_number"] = profiles.update[profile]
    if bending:
        optional["impact_parameter"] = single(points.level)
        optional["curvature_radius"] = profiles.radius.astype(np.float32)[profile]
        optional["undulation"] = profiles.undulation.astype(np.float32)[profile]
    return Observations.of(
        time=profiles.time[profile],
        station=profiles.station.take(profile),
        lat=single(points.lat),
        lon=lon,
        pressure=standard_pressure(height),
        variable=variable,
        value=single(points.value),
        error=occultation_error(variable, height),
        mark=np.where(rejected, np.uint8(REJECTED), np.uint8(NO_MARK)),
        percent_confidence=single(points.quality),
        occultation_height=height,
        **optional,
    )


def _stations(reports: Reports) -> pa.StringArray:
    """The receiving satellite by WMO's number, and the transmitter: 825-G26."""
    names = ("satelliteIdentifier", "satelliteClassification", "platformTransmitterIdNumber")
    codes = np.nan_to_num([reports.first(name) for name in names]).astype(int).T.tolist()
    stations = [f"{ours:03}-{_CONSTELLATIONS.get(kind, 'X')}{its:02}" for ours, kind, its in codes]
    return pa.array(stations, pa.string())


def _rays(reports: Reports, counts: Counts) -> Points:
    """An angle's error comes after it under the same name, so each impact takes only the first."""
    before = ("latitude", "longitude", "meanFrequency")
    profile, ray = reports.each("impactParameter", before, ("bendingAngle", "percentConfidence"))
    # The angle that is corrected for the ionosphere has a frequency of 0.
    single = ray["meanFrequency"] > 0
    counts.drop("bending angles of a single frequency", single & ~np.isnan(ray["bendingAngle"]))
    rows = np.flatnonzero(~single)
    profile, ray = profile[rows], {name: values[rows] for name, values in ray.items()}
    lat, lon, quality = ray["latitude"], ray["longitude"], ray["percentConfidence"]
    drifted = lv.on_earth(lat, lon)
    return Points(
        profile=profile,
        lat=np.where(drifted, lat, reports.first("latitude")[profile]),
        lon=np.where(drifted, lon, reports.first("longitude")[profile]),
        level=ray["impactParameter"],
        value=ray["bendingAngle"],
        quality=quality,
        rejected=_flagged(reports, BENDING_ANGLE)[profile] | (quality == 0),
    )


def _refractivity(reports: Reports, profiles: Profiles, rays: Points) -> Points:
    """The template gives these no place of their own: each lies where its ray does."""
    profile, columns = reports.each(
        "height", after=("atmosphericRefractivity", "percentConfidence")
    )
    height, value, quality = columns.values()
    lat, lon = reports.first("latitude")[profile], reports.first("longitude")[profile]
    impact = (1 + 1e-6 * value) * ((profiles.radius + profiles.undulation)[profile] + height)
    if len(known := np.flatnonzero(~np.isnan(rays.level + rays.value))):
        apart = 1e8  # more than any impact parameter, so that one search serves all profiles
        keys = apart * rays.profile[known] + rays.level[known]
        order = np.argsort(keys, kind="stable")
        position = np.interp(apart * profile + impact, keys[order], np.arange(len(order)))
        ray = known[order[np.rint(np.nan_to_num(position)).astype(np.intp)]]
        has_ray = (rays.profile[ray] == profile) & ~np.isnan(impact)
        lat, lon = np.where(has_ray, rays.lat[ray], lat), np.where(has_ray, rays.lon[ray], lon)
    rejected = _flagged(reports, REFRACTIVITY)[profile] | (quality == 0)
    return Points(profile, lat, lon, height, value, quality, rejected)


def _flagged(reports: Reports, variable: int) -> Mask:
    flags = np.nan_to_num(reports.first("radioOccultationDataQualityFlags")).astype(np.int64)
    bad = sum(1 << (16 - bit) for bit in _BAD_BITS[variable])
    return np.asarray((flags & bad > 0) | (reports.first("percentConfidence") == 0))
