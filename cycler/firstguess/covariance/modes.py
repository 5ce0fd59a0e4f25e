"""The modes that static background errors are made of, and their variances before any learning.

A mode is one source of error at one horizontal length, one depth and one height. It has a Gaussian
shape in each direction and is independent of all others. So spectra, vertical correlations and
balance all come down to the modes' variances, which may differ from place to place.
"""

from __future__ import annotations

from dataclasses import dataclass
from enum import IntEnum

import numpy as np

from firstguess_obsproc.grid import Floats
from firstguess_obsproc.superobs import Index

# Stored statistics are indexed by these, so they may grow at their ends only.
LENGTHS_KM = (4000.0, 2000.0, 1000.0, 500.0, 250.0, 125.0, 62.5)  # correlation exp(-r² / 2 L²)
DEPTHS = (0.18, 0.45, 1.1)  # the same in ln p
SPACING = 0.9  # between neighbouring bumps, in their own widths: their variances then sum flat
GROUND = float(np.log(1013))  # heights are ln(p / hPa)

_PROFILE = np.log([50, 150, 300, 500, 850, 1000])
_NEGLIGIBLE = 0.06  # a depth with a smaller share of its length's variance is left out


class Source(IntEnum):
    """Those that move air come first. Deviations are in the units given here."""

    ROTATIONAL = 0  # m/s in each component, with no signal in the mass
    DIVERGENT = 1
    SURFACE_ROTATIONAL = 2  # of the winds at 10 and 100 m alone
    SURFACE_DIVERGENT = 3
    BALANCED = 4  # m/s; heights follow by geostrophy, and temperatures by hydrostatics
    HEIGHT = 5  # m, with no wind; temperatures and surface pressures follow
    TEMPERATURE = 6  # K, with no height
    HUMIDITY = 7  # a share of the value
    PRESSURE = 8  # Pa, at the surface alone
    PRESSURE_SLOPE = 9  # of the reduction to sea level, over high ground
    SCREEN = 10  # K at 2 m
    SCREEN_LAND = 11  # the same, over land alone
    SCREEN_SLOPE = 12  # the same, for each km of the ground's height
    VERTICAL_MOTION = 13  # Pa/s
    VORTICITY = 14  # s-1


@dataclass(frozen=True)
class _Shape:
    deviation: tuple[float, ...] | float  # at 50, 150, 300, 500, 850 and 1000 hPa, or at all
    spectrum: tuple[float, ...]  # per cent of the variance at each of LENGTHS_KM
    depth: float = 0  # typical at 500 km; broader errors are deeper. 0: at the ground alone


_BROAD, _SYNOPTIC = (30, 30, 25, 10, 5, 0, 0), (0, 2, 13, 35, 35, 15, 0)
_FINE, _LOCAL = (3, 7, 15, 30, 30, 15, 0), (0, 5, 10, 20, 25, 25, 15)
_WINDY, _RUGGED = (0, 5, 15, 30, 35, 15, 0), (0, 0, 5, 20, 35, 25, 15)

# What a forecast of six hours adds to the error. Round numbers, typical of the literature.
_FORECAST = {
    Source.ROTATIONAL: _Shape((0.8, 1.0, 1.0, 0.8, 0.8, 0.8), _WINDY, 0.25),
    Source.DIVERGENT: _Shape((0.8, 1.0, 1.0, 0.8, 0.8, 0.8), _WINDY, 0.2),
    Source.SURFACE_ROTATIONAL: _Shape(0.8, _LOCAL),
    Source.SURFACE_DIVERGENT: _Shape(0.8, _LOCAL),
    Source.BALANCED: _Shape((1.2, 1.6, 2.4, 1.8, 1.5, 1.5), _SYNOPTIC, 0.5),
    Source.HEIGHT: _Shape((14, 10, 8, 6, 5, 5), _BROAD, 0.7),
    Source.TEMPERATURE: _Shape((0.8, 0.7, 0.5, 0.5, 0.9, 1.0), _FINE, 0.2),
    Source.HUMIDITY: _Shape(0.2, _FINE, 0.2),
    Source.PRESSURE: _Shape(50, _LOCAL),
    Source.PRESSURE_SLOPE: _Shape(160, _RUGGED),
    Source.SCREEN: _Shape(0.7, _LOCAL),
    Source.SCREEN_LAND: _Shape(1.4, _LOCAL),
    Source.SCREEN_SLOPE: _Shape(1.0, _LOCAL),
    Source.VERTICAL_MOTION: _Shape(0.1, _FINE, 0.4),
    Source.VORTICITY: _Shape(3e-5, _FINE, 0.3),
}

# The difference between two unrelated days: the error of a cold start.
_LARGE = (5, 15, 40, 30, 10, 0, 0)
_CLIMATE = {
    Source.ROTATIONAL: _Shape((2, 3, 3, 2, 2, 2), _WINDY, 0.4),
    Source.DIVERGENT: _Shape((1.5, 3, 2.5, 1.5, 2, 2.5), _WINDY, 0.3),
    Source.SURFACE_ROTATIONAL: _Shape(1.5, _LOCAL),
    Source.SURFACE_DIVERGENT: _Shape(1.5, _LOCAL),
    Source.BALANCED: _Shape((8, 12, 17, 12, 8, 7), (0, 6, 44, 40, 10, 0, 0), 1.0),
    Source.HEIGHT: _Shape((90, 55, 40, 25, 18, 18), (45, 45, 10, 0, 0, 0, 0), 0.9),
    Source.TEMPERATURE: _Shape((2, 1.5, 1.2, 1.5, 3, 3.5), _LARGE, 0.3),
    Source.HUMIDITY: _Shape(0.45, _LARGE, 0.25),
    Source.PRESSURE: _Shape(150, _LARGE),
    Source.PRESSURE_SLOPE: _Shape(400, _RUGGED),
    Source.SCREEN: _Shape(1.5, _LARGE),
    Source.SCREEN_LAND: _Shape(3.5, _LARGE),
    Source.SCREEN_SLOPE: _Shape(1.5, _LARGE),
    Source.VERTICAL_MOTION: _Shape(0.2, _FINE, 0.4),
    Source.VORTICITY: _Shape(6e-5, _FINE, 0.3),
}


@dataclass(frozen=True)
class Modes:
    """Arrays of shape (mode,), sorted by length and then by source."""

    length: Index  # in LENGTHS_KM
    source: Index
    depth: Index  # in DEPTHS; 0 at the ground
    height: Floats  # ln(p / hPa)
    forecast: Floats  # variance
    climate: Floats

    def __len__(self) -> int:
        return len(self.length)

    def __getitem__(self, chosen: Index | slice) -> Modes:
        return Modes(**{name: column[chosen] for name, column in vars(self).items()})


def modes_down_to(finest: int) -> Modes:
    """The lengths up to this index. The last of them takes the variance of all shorter ones.

    Pressure and temperature at the ground go one further, for terrain marks each grid point.
    """
    rows = []
    for length, source in np.ndindex(len(LENGTHS_KM), len(Source)):
        if length > (shortest := finest + (Source.PRESSURE <= source <= Source.SCREEN_SLOPE)):
            continue
        shapes = (_FORECAST[Source(source)], _CLIMATE[Source(source)])
        last = None if length == shortest else 1
        # Shorter balanced modes keep their heights, and so lose some of their wind.
        fading = (0.25 if source == Source.BALANCED else 1) ** np.arange(len(LENGTHS_KM) - length)
        shares = [(shape.spectrum[length:] * fading)[:last].sum() / 100 for shape in shapes]
        depths = [_depth_shares(shape, LENGTHS_KM[length]) for shape in shapes]
        for depth in np.flatnonzero(shares[0] * depths[0] + shares[1] * depths[1]):
            for height in bump_heights(DEPTHS[depth]) if shapes[0].depth else [GROUND]:
                variances = (
                    share * by_depth[depth] * _deviation(shape, height) ** 2
                    for shape, share, by_depth in zip(shapes, shares, depths, strict=True)
                )
                rows.append((length, source, depth, height, *variances))
    return Modes(*map(np.array, zip(*rows, strict=True)))


def bump_heights(depth: float) -> Floats:
    """From below the ground to above 1 hPa."""
    return np.arange(GROUND + SPACING * depth, -2 * depth, -SPACING * depth)


def bump(apart: Floats, depth: Floats | float) -> Floats:
    """Times white noise at `bump_heights`, these sum to a profile of unit variance."""
    return np.asarray(np.exp(-np.square(apart / depth)) * np.sqrt(SPACING / np.sqrt(np.pi / 2)))


def _deviation(shape: _Shape, height: float) -> float:
    return float(np.interp(height, _PROFILE, np.broadcast_to(shape.deviation, len(_PROFILE))))


def _depth_shares(shape: _Shape, length_km: float) -> Floats:
    if not shape.depth:
        return np.eye(1, len(DEPTHS)).ravel()
    typical = shape.depth * (length_km / 500) ** 0.4
    shares = np.exp(-0.5 * (np.log(np.array(DEPTHS) / typical) / 0.65) ** 2)
    shares[shares < _NEGLIGIBLE * shares.sum()] = 0
    return np.asarray(shares / shares.sum())
