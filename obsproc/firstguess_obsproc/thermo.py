"""Physical constants and moist thermodynamics, in SI units."""

from __future__ import annotations

from typing import Any

import numpy as np
from numpy.typing import NDArray

GRAVITY = 9.80665  # m s-2
POLAR_CORIOLIS = 1.458e-4  # s-1: twice the Earth's rate of rotation
R_DRY = 287.05  # J kg-1 K-1
EPSILON = 0.622  # molar mass of water over that of dry air
VIRTUAL = 1 / EPSILON - 1  # Tv = T (1 + VIRTUAL q)
ZERO_CELSIUS = 273.15
KNOT = 1852 / 3600  # m s-1
LAPSE_RATE = 0.0065  # K m-1, of the standard atmosphere

Array = NDArray[np.floating[Any]]


def saturation_pressure(t: Array) -> Array:
    """Over liquid water at every temperature, as WMO reports define it (Bolton 1980)."""
    celsius = t - ZERO_CELSIUS
    return np.asarray(611.2 * np.exp(17.67 * celsius / (celsius + 243.5)))


def specific_humidity(vapour_pressure: Array, pressure: Array | float) -> Array:
    vapour = np.minimum(vapour_pressure, pressure)
    return np.asarray(EPSILON * vapour / (pressure - (1 - EPSILON) * vapour))


def saturation_humidity(t: Array, pressure: Array | float) -> Array:
    return specific_humidity(saturation_pressure(t), pressure)


def standard_pressure(height: Array) -> Array:
    """Pressure in the ICAO standard atmosphere, which is taken as isothermal above 11 km."""
    below = 101325 * (1 - np.minimum(height, 11000) / 44330.8) ** 5.25588
    return np.asarray(below * np.exp(-np.maximum(height - 11000, 0) / 6341.62))


def standard_height(pressure: Array) -> Array:
    """The inverse of `standard_pressure`."""
    tropopause = standard_pressure(np.array(11000.0))
    below = 44330.8 * (1 - (np.maximum(pressure, tropopause) / 101325) ** (1 / 5.25588))
    return np.asarray(below + 6341.62 * np.log(tropopause / np.minimum(pressure, tropopause)))
