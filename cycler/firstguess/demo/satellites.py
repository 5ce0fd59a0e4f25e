"""Occultations and cloud-motion winds, and what they report of the truth."""

from __future__ import annotations

from dataclasses import replace

import numpy as np
import pyarrow as pa
from numpy.random import Generator

from firstguess.core.state import State
from firstguess.core.terrain import Terrain
from firstguess.observing.instruments import assess, operator_for
from firstguess_obsproc.grid import Floats, cartesian, lat_lon
from firstguess_obsproc.observations import Observations, Variable
from firstguess_obsproc.readers.default_errors import default_error
from firstguess_obsproc.thermo import standard_pressure
from firstguess_obsproc.types.occultation import BENDING_ANGLE, occultation_error

_LOWEST_M, _HIGHEST_M = 3000, 20_000  # of a profile's rays
_DRIFT = 8e-3  # km that a tangent point moves for each m of height
_RADIUS_M = 6_371_000.0
# Geostationary satellites see to 60 degrees, and polar orbiters' images overlap beyond 65.
_BELTS, _BELT_SHARES = np.array([(-90, -65), (-60, 60), (65, 90)]), (0.05, 0.9, 0.05)
# Tracked clouds are mostly cirrus or low cloud. In Pa.
_DECKS, _DECK_SHARES = 100.0 * np.array([(150, 400), (400, 700), (700, 925)]), (0.5, 0.1, 0.4)
_GEOSTATIONARY, _POLAR = 245, 260  # NCEP's report types


def occultations(
    truth: State, terrain: Terrain, count: int, random: Generator, spacing: float = 1000
) -> Observations:
    """Profiles spread evenly over the globe, with a ray every `spacing` m."""
    heights = np.arange(_LOWEST_M + spacing / 2, _HIGHEST_M, spacing)
    profile, height = np.repeat(np.arange(count), len(heights)), np.tile(heights, count)
    start = cartesian(
        _latitudes(np.tile([-90, 90], (count, 1)), random), random.uniform(0, 360, count)
    )
    heading = np.cross(start, random.standard_normal((count, 3)))
    heading /= np.linalg.norm(heading, axis=1, keepdims=True)
    lat, lon = lat_lon(*(start[profile] + _DRIFT * height[:, None] * heading[profile]).T)
    table = Observations.of(
        value=np.zeros(len(height)),
        time=int(truth.time.timestamp()),
        station=pa.array([f"O{number:04}" for number in range(count)]).take(profile),
        lat=lat,
        lon=lon,
        pressure=standard_pressure(height),
        variable=BENDING_ANGLE,
        error=occultation_error(BENDING_ANGLE, height),
        occultation_height=height,
        impact_parameter=_RADIUS_M + height,
        curvature_radius=_RADIUS_M,
        undulation=0,
    )
    # A ray's tangent point is up to 2 km below its height.
    return _observed(table[height - 2000 > _ground(table, terrain)], truth, terrain, random)


def winds(truth: State, terrain: Terrain, count: int, random: Generator) -> Observations:
    """Less those that would be below the ground."""
    lat = _latitudes(random.choice(_BELTS, count, p=_BELT_SHARES), random)
    pressure = random.uniform(*random.choice(_DECKS, count, p=_DECK_SHARES).T)
    report_type = np.where(np.abs(lat) <= 60, _GEOSTATIONARY, _POLAR).astype(np.int16)
    table = Observations.of(
        value=np.zeros(count),
        time=int(truth.time.timestamp()),
        station="CLOUD",
        report_type=report_type,
        lat=lat,
        lon=random.uniform(0, 360, count),
        pressure=pressure,
        variable=Variable.U,
        error=default_error(Variable.U, report_type, pressure),
        percent_confidence=random.integers(80, 101, count),
    )
    aloft = np.flatnonzero(pressure < standard_pressure(_ground(table, terrain)))
    components = np.tile(np.array([Variable.U, Variable.V], np.uint8), len(aloft))
    return _observed(replace(table[aloft.repeat(2)], variable=components), truth, terrain, random)


def _latitudes(limits: Floats, random: Generator) -> Floats:
    """Even in area, each between its limits (place, 2)."""
    return np.asarray(np.degrees(np.arcsin(random.uniform(*np.sin(np.radians(limits.T))))))


def _ground(table: Observations, terrain: Terrain) -> Floats:
    return terrain.height_at(table.lat, table.lon).clip(min=0)


def _observed(
    table: Observations, truth: State, terrain: Terrain, random: Generator
) -> Observations:
    """The truth is as smooth as the state, so the noise includes the error of representation."""
    operator = operator_for(table, truth, terrain)
    noise = assess(table, truth.channels, terrain).error * random.standard_normal(len(table))
    value = operator(truth.values)[0].numpy() + noise.astype(np.float32)
    return replace(table, value=value)[operator.valid(truth.values)]
