"""Absorption by clear air, after Recommendation ITU-R P.676-12, Annex 1, and its table."""

from __future__ import annotations

from functools import lru_cache
from pathlib import Path

import numpy as np
import torch
from numpy.polynomial.chebyshev import chebpts1
from numpy.typing import NDArray

from firstguess.observing.microwave.sounder import EARTH_RADIUS, SounderChannel
from firstguess_kernels.radiance import Q_TERMS, T_REFERENCE, X_TERMS, Table

Array = NDArray[np.float64]

# The layers' edges and middles in Pa, from the top down. Above the first edge nothing absorbs.
EDGES = 100 * np.concatenate([
    np.geomspace(0.005, 10, 20)[:-1], np.geomspace(10, 100, 11)[:-1],
    [100, 115, 130], np.arange(150, 300, 25), np.linspace(300, 1100, 25),
])  # fmt: skip
_MIDDLES = (EDGES[1:] + EDGES[:-1]) / 2

_COLDEST, _WARMEST = 165.0, 325.0  # K; the polynomials carry on smoothly beyond
_GRAVITY, _R_DRY, _EPSILON = 9.80665, 287.05, 0.622
_SCALE_HEIGHT = 7000.0  # m
_COSMIC, _KELVIN_PER_GHZ = 2.725, 0.0479924  # K, and h / k


def _lines(gas: str) -> Array:
    return np.loadtxt(Path(__file__).with_name("lines") / f"{gas}.txt", unpack=True)


def _shape(f: Array, centre: Array, width: Array, mixing: Array | float) -> Array:
    near, far = ((width - mixing * gap) / (gap**2 + width**2) for gap in (centre - f, centre + f))
    return f / centre * (near + far)


def absorption(frequency: Array, pressure: Array, t: Array, q: Array) -> Array:
    """Optical depth per Pa, at GHz, Pa, K and kg/kg. The arguments broadcast.

    The recommendation's floor on oxygen's widths, which stands in for the Zeeman effect, is left
    out: it would put the highest channels 2 K from CRTM's.
    """
    vapour = pressure * q / (_EPSILON + (1 - _EPSILON) * q)
    # The recommendation's symbols and units, with an axis for the lines.
    f, p, e = frequency[..., None], (pressure - vapour)[..., None] / 100, vapour[..., None] / 100
    theta = 300 / t[..., None]

    centre, a1, a2, a3, a4, a5, a6 = _lines("oxygen")
    strength = a1 * 1e-7 * p * theta**3 * np.exp(a2 * (1 - theta))
    width = a3 * 1e-4 * (p * theta ** (0.8 - a4) + 1.1 * e * theta)
    mixing = (a5 + a6 * theta) * 1e-4 * (p + e) * theta**0.8
    oxygen = strength * _shape(f, centre, width, mixing)

    centre, b1, b2, b3, b4, b5, b6 = _lines("water")
    strength = b1 * 0.1 * e * theta**3.5 * np.exp(b2 * (1 - theta))
    width = b3 * 1e-4 * (p * theta**b4 + b5 * e * theta**b6)
    width = 0.535 * width + np.sqrt(0.217 * width**2 + 2.1316e-12 * centre**2 / theta)
    water = strength * _shape(f, centre, width, 0)

    width = 5.6e-4 * (p + e) * theta**0.8
    nitrogen = 1.4e-12 * p * theta**1.5 / (1 + 1.9e-5 * f**1.5)
    continuum = f * p * theta**2 * (6.14e-5 * width / (width**2 + f**2) + nitrogen)

    decibels_per_km = 0.182 * frequency * (oxygen.sum(-1) + water.sum(-1) + continuum[..., 0])
    metres_per_pa = _R_DRY * t * (1 + (1 / _EPSILON - 1) * q) / (_GRAVITY * pressure)
    return np.asarray(decibels_per_km * np.log(10) / 1e4 * metres_per_pa)


@lru_cache(256)
def _polynomials(channel: SounderChannel) -> Array:
    """(frequency, layer, power of q, power of x), through dry, moist and very moist air."""
    low, high = T_REFERENCE / _WARMEST - 1, T_REFERENCE / _COLDEST - 1
    x = low + (high - low) * (chebpts1(X_TERMS) + 1) / 2
    q = 0.02 * (_MIDDLES[:, None] / 1e5).clip(0.05) ** 2 * np.linspace(0, 1, Q_TERMS)
    frequency = np.array(channel.frequencies)[:, None, None, None]
    exact = absorption(frequency, _MIDDLES[:, None, None], T_REFERENCE / (1 + x), q[..., None])
    in_x = exact @ np.linalg.inv(np.vander(x, increasing=True)).T
    return np.asarray(np.linalg.solve(q[..., None] ** np.arange(Q_TERMS), in_x))


def tabulate(channels: tuple[SounderChannel, ...]) -> Table:
    """A channel takes some milliseconds, so it is kept in memory and not on disk."""
    frequencies = [channel.frequencies for channel in channels]
    half_quantum = _KELVIN_PER_GHZ * np.concatenate(frequencies) / 2
    height = _SCALE_HEIGHT * np.log(1e5 / _MIDDLES).clip(0)
    return Table(
        torch.tensor(np.concatenate([_polynomials(channel) for channel in channels])),
        torch.tensor(half_quantum / np.tanh(half_quantum / _COSMIC)),
        torch.tensor(np.cumsum([0, *map(len, frequencies)]), dtype=torch.int32),
        torch.tensor(EDGES),
        torch.tensor((EARTH_RADIUS / (EARTH_RADIUS + height)) ** 2),
    )
