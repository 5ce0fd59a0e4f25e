"""The satellite winds that NCEP's global analysis leaves out.

Their usual fault is their height, which neighbours share, so no buddy check can find it.
"""

from __future__ import annotations

from typing import Any

import numpy as np
from numpy.typing import NDArray

from firstguess_obsproc.groups import Mask
from firstguess_obsproc.thermo import Array

Numbers = NDArray[np.number[Any]]

POLAR = (244, 257, 258, 259, 260)  # report types
_GEOSTATIONARY = (240, 242, 243, 245, 246, 250, 251, 252, 253, 254)  # but for GOES's clear air
_GOES_R = (270, 273)  # WMO's numbers of the first and the last
_MOST_ZENITH = 68  # degrees; nearer the limb, a cloud's place and height are uncertain
_HIGHEST, _LOWEST = 12_500, 95_000  # Pa
# The layer that is left out of each report type, between two pressures in hPa.
_LAYERS = {
    **dict.fromkeys((242, 243), (0, 700)),  # visible
    **dict.fromkeys((246, 250, 254), (399, 1100)),  # cloud top in water vapour
    245: (399, 801),  # infrared, as are the next three
    252: (499, 801),
    253: (401, 801),
    257: (0, 249),
    **dict.fromkeys((258, 259), (600, 1100)),  # MODIS's water vapour
}
_TOP, _BOTTOM = 100 * np.array([_LAYERS.get(kind, (0, 0)) for kind in range(300)], np.float32).T


def are_winds(report_type: Numbers) -> Mask:
    return np.asarray((report_type >= 240) & (report_type <= 260))


def poor(report_type: Numbers, satellite: Numbers, indicator: Array, zenith: Array) -> Mask:
    """By the quality indicator, in per cent, and the satellite's zenith angle."""
    least = np.where(np.isin(report_type, _GEOSTATIONARY), 85, 80)
    least[(satellite >= _GOES_R[0]) & (satellite <= _GOES_R[1])] = 90
    return np.asarray((indicator < least) | (np.abs(zenith) > _MOST_ZENITH))


def ill_placed(report_type: NDArray[np.int16], pressure: Array) -> Mask:
    """In a layer where the heights of that type of wind are unreliable."""
    within = (pressure > _TOP[report_type]) & (pressure < _BOTTOM[report_type])
    return np.asarray(within | (pressure < _HIGHEST) | (pressure > _LOWEST))


def above_tropopause(lat: Array, pressure: Array) -> Mask:
    """Over 50 hPa above its usual pressure, from 85 hPa at the equator to 300 at the poles."""
    return np.asarray(pressure < 30_000 - 21_500 * np.cos(np.radians(lat)) ** 2 - 5000)
