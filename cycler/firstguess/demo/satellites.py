"""Occultations, cloud-motion winds and a microwave sounder, and what they report of the truth."""

from __future__ import annotations

from dataclasses import replace

import numpy as np
import pyarrow as pa
from numpy.random import Generator

from firstguess.core.state import State
from firstguess.core.terrain import Terrain
from firstguess.observing.instruments import assess, operator_for
from firstguess.observing.microwave import Sounder
from firstguess_obsproc.grid import Floats, cartesian, lat_lon
from firstguess_obsproc.observations import Observations, Variable
from firstguess_obsproc.readers.default_errors import default_error
from firstguess_obsproc.thermo import standard_pressure
from firstguess_obsproc.types.occultation import BENDING_ANGLE, occultation_error
from firstguess_obsproc.types.radiance import BRIGHTNESS_TEMPERATURE, NOISE

_LOWEST_M, _HIGHEST_M = 3000, 20_000  # of a profile's rays
_DRIFT = 8e-3  # km that a tangent point moves for each m of height
_RADIUS_M = 6_371_000.0
# Geostationary satellites see to 60 degrees, and polar orbiters' images overlap beyond 65.
_BELTS, _BELT_SHARES = np.array([(-90, -65), (-60, 60), (65, 90)]), (0.05, 0.9, 0.05)
# Tracked clouds are mostly cirrus or low cloud. In Pa.
_DECKS, _DECK_SHARES = 100.0 * np.array([(150, 400), (400, 700), (700, 925)]), (0.5, 0.1, 0.4)
_GEOSTATIONARY, _POLAR = 245, 260  # NCEP's report types
_ORBIT_S, _INCLINATION, _WINDOW_S = 6080, np.radians(98.7), 21_600
_CHILL_K = 8.0  # by ice at 183 GHz, on average; invented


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


def radiances(
    truth: State,
    terrain: Terrain,
    count: int,
    random: Generator,
    name: str = "atms",
    satellite: int = 224,
    icy: float = 0.1,
) -> Observations:
    """So many spots of six hours in a polar orbit, in the channels that the truth gives.

    All have the truth's time, noise and `radiance_bias`. A share of them is `icy`.
    """
    sounder, now = Sounder.named(name), int(truth.time.timestamp())
    seconds = now + random.uniform(-0.5, 0.5, count) * _WINDOW_S
    position = random.integers(1, sounder.positions + 1, count)
    scan = np.radians(sounder.scan_angle(position))
    zenith = np.arcsin(sounder.sine_ratio * np.sin(scan))
    along, aside = 2 * np.pi * seconds / _ORBIT_S + satellite, zenith - scan
    y, z = np.cos(aside) * np.sin(along), np.sin(aside)
    cosine, sine = np.cos(_INCLINATION), np.sin(_INCLINATION)
    lat, lon = lat_lon(np.cos(aside) * np.cos(along), cosine * y - sine * z, sine * y + cosine * z)
    spot = np.repeat(np.arange(count), len(sounder.channels))
    table = Observations.of(
        value=np.zeros(len(spot)),
        time=now,
        lat=lat[spot],
        lon=((lon - seconds / 240 + 50 * satellite) % 360)[spot],
        variable=BRIGHTNESS_TEMPERATURE,
        error=NOISE,
        instrument=name,
        satellite=satellite,
        channel=np.tile(list(sounder.channels), count),
        zenith_angle=np.degrees(np.abs(zenith))[spot],
        scan_position=position[spot],
    )
    assessed = assess(table, truth.channels, terrain)
    ice = random.exponential(_CHILL_K, count) * (random.random(count) < icy)
    ghz = np.tile([channel.centre for channel in sounder.channels.values()], count)
    chill = ice[spot] * (ghz / 183) ** 2 * (assessed.pressure / 1e5).clip(max=1)
    noise = assessed.error.clip(max=1) * random.standard_normal(len(spot))
    table, change = table[assessed.modelled], (noise - chill)[assessed.modelled]
    value = operator_for(table, truth, terrain)(truth.values)[0].numpy()
    return replace(table, value=(value + change + radiance_bias(table)).astype(np.float32))


def radiance_bias(table: Observations) -> Floats:
    """About a kelvin, by satellite and channel. As with real antennas, the edges are colder."""
    seed = 7.0 * table["satellite"] + table["channel"]
    sounder = Sounder.named(table["instrument"][0].decode())
    across = sounder.scan_angle(table["scan_position"]) / sounder.first_angle
    return np.asarray(np.sin(seed) - 0.5 + 0.3 * np.cos(seed) * across - 1.2 * across**4)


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
