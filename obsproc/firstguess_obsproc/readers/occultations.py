"""Radio occultations: bending angles by impact parameter, and refractivity by height."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
import pyarrow as pa
from numpy.typing import NDArray

from firstguess_obsproc.observations import NO_MARK, REJECTED, Observations, Variable
from firstguess_obsproc.readers import levels as lv
from firstguess_obsproc.readers.decoded import Counts
from firstguess_obsproc.readers.default_errors import occultation_error
from firstguess_obsproc.readers.elements import CLOCK, Index, Reports
from firstguess_obsproc.thermo import Array, standard_pressure

# WMO's flag table 0-33-039, whose 16 bits count from the highest. Bit 1 is for a profile that is
# not nominal, 4 to 6 for its phases, angles and refractivity, and 15 for a model's own profile.
_BAD_BITS = {Variable.BENDING_ANGLE: (1, 4, 5, 15), Variable.REFRACTIVITY: (1, 4, 5, 6, 15)}
_CONSTELLATIONS = {401: "G", 402: "R", 403: "E", 404: "C", 405: "J"}  # by WMO's code
_RADII = (6.3e6, 6.45e6)  # m; the ellipsoid's run from 6,335 to 6,400 km
_MOST_UNDULATION = 200.0  # m; the geoid's is 106
_HEIGHTS = (-1000.0, 200_000.0)  # m


@dataclass(frozen=True)
class Profiles:
    """What holds for the whole of each occultation."""

    time: NDArray[np.datetime64]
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
    rejected: NDArray[np.bool_]  # by the producer


def from_bufr(reports: Reports, update: NDArray[np.uint8], counts: Counts) -> Observations:
    profiles = Profiles(
        time=lv.clock(*map(reports.first, CLOCK)),
        station=_stations(reports),
        radius=reports.first("earthLocalRadiusOfCurvature"),
        undulation=reports.first("geoidUndulation"),
        update=update,
    )
    rays = _rays(reports, counts)
    points = {Variable.BENDING_ANGLE: rays}
    points[Variable.REFRACTIVITY] = _refractivity(reports, profiles, rays)
    filled = [each.profile[~np.isnan(each.value)] for each in points.values()]
    empty = np.bincount(np.concatenate(filled), minlength=len(reports)) == 0
    counts.drop("occultations without a value", empty)
    return tabulate(profiles, points, counts)


def tabulate(profiles: Profiles, points: dict[Variable, Points], counts: Counts) -> Observations:
    return Observations.concatenate([_rows(profiles, *item, counts) for item in points.items()])


def _rows(profiles: Profiles, variable: Variable, points: Points, counts: Counts) -> Observations:
    radius, undulation = profiles.radius[points.profile], profiles.undulation[points.profile]
    optional = {"percent_confidence": points.quality}
    height, placed = points.level, np.ones(len(radius), bool)
    if variable == Variable.BENDING_ANGLE:
        height = points.level - radius - undulation
        placed = (radius > _RADII[0]) & (radius < _RADII[1])
        placed &= np.abs(undulation) < _MOST_UNDULATION
        optional |= {"impact_parameter": points.level}
        optional |= {"curvature_radius": radius, "undulation": undulation}
    placed &= (height > _HEIGHTS[0]) & (height < _HEIGHTS[1])
    height = np.where(placed, height, 0)
    counts.drop("occultation values without a height", ~placed & ~np.isnan(points.value))
    levels = lv.Levels(
        time=profiles.time[points.profile],
        station=profiles.station.take(points.profile),
        platform=np.zeros(len(radius)),  # NCEP has no report type for them
        lat=points.lat,
        lon=points.lon,
        pressure=standard_pressure(height),
        elevation=np.full(len(radius), np.nan),
        surface=np.zeros(len(radius), bool),
    )
    mark = np.where(points.rejected, float(REJECTED), NO_MARK)
    measured = lv.Measured(
        np.where(placed, points.value, np.nan), occultation_error(variable, height), mark
    )
    update = profiles.update[points.profile]
    return lv.tabulate(
        levels,
        {variable: measured},
        counts,
        update_number=update,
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
    profile, found = reports.each("impactParameter", before, ("bendingAngle", "percentConfidence"))
    # The angle that is corrected for the ionosphere has a frequency of 0.
    single = found["meanFrequency"] > 0
    counts.drop("bending angles of a single frequency", single & ~np.isnan(found["bendingAngle"]))
    rows = np.flatnonzero(~single)
    profile, found = profile[rows], {name: values[rows] for name, values in found.items()}
    lat, lon, quality = found["latitude"], found["longitude"], found["percentConfidence"]
    drifted = lv.on_earth(lat, lon)
    return Points(
        profile=profile,
        lat=np.where(drifted, lat, reports.first("latitude")[profile]),
        lon=np.where(drifted, lon, reports.first("longitude")[profile]),
        level=found["impactParameter"],
        value=found["bendingAngle"],
        quality=quality,
        rejected=_flagged(reports, Variable.BENDING_ANGLE)[profile] | (quality == 0),
    )


def _refractivity(reports: Reports, profiles: Profiles, rays: Points) -> Points:
    """The template gives these no place of their own: each lies where its ray does."""
    profile, found = reports.each("height", after=("atmosphericRefractivity", "percentConfidence"))
    height, value, quality = found.values()
    lat, lon = reports.first("latitude")[profile], reports.first("longitude")[profile]
    impact = (1 + 1e-6 * value) * ((profiles.radius + profiles.undulation)[profile] + height)
    if len(known := np.flatnonzero(~np.isnan(rays.level + rays.value))):
        apart = 1e8  # more than any impact parameter, so that one search serves all profiles
        keys = apart * rays.profile[known] + rays.level[known]
        order = np.argsort(keys, kind="stable")
        position = np.interp(apart * profile + impact, keys[order], np.arange(len(order)))
        ray = known[order[np.rint(np.nan_to_num(position)).astype(np.intp)]]
        own = (rays.profile[ray] == profile) & ~np.isnan(impact)
        lat, lon = np.where(own, rays.lat[ray], lat), np.where(own, rays.lon[ray], lon)
    rejected = _flagged(reports, Variable.REFRACTIVITY)[profile] | (quality == 0)
    return Points(profile, lat, lon, height, value, quality, rejected)


def _flagged(reports: Reports, variable: Variable) -> NDArray[np.bool_]:
    flags = np.nan_to_num(reports.first("radioOccultationDataQualityFlags")).astype(np.int64)
    bad = sum(1 << 16 - bit for bit in _BAD_BITS[variable])
    return np.asarray((flags & bad > 0) | (reports.first("percentConfidence") == 0))
