"""SPEEDY's two highest levels cannot form a tropopause. This gives its output a real one.

The zonal mean temperature is moved to that of the AFGL reference atmospheres (Anderson et al.
1986). Heights follow hydrostatically, and the zonal wind geostrophically. The weather stays.
"""

from __future__ import annotations

import math
from datetime import datetime

import numpy as np
from scipy.integrate import cumulative_trapezoid

from firstguess.forecast.seasons import year_angle
from firstguess_obsproc.channels import LEVELS
from firstguess_obsproc.grid import EARTH_RADIUS_KM, Floats
from firstguess_obsproc.thermo import POLAR_CORIOLIS, R_DRY

# In K, at 50, 100, 150, 200, 250 and 300 hPa: (winter or summer, latitude, level).
_LATITUDES = (15, 45, 60)
_REFERENCE = (
    (
        (210, 196, 209, 221, 231, 239),
        (215, 217, 218, 219, 220, 226),
        (214, 217, 217, 217, 217, 219),
    ),
    (
        (210, 196, 209, 221, 231, 239),
        (221, 216, 216, 221, 230, 238),
        (225, 225, 225, 225, 225, 231),
    ),
)
# The same in four simulated years. The references are northern, so these are too, and the south
# gets the same correction half a year later. Its winter stays the colder.
_SIMULATED = (
    (
        (207, 209, 220, 227, 238, 246),
        (215, 221, 221, 222, 226, 229),
        (203, 208, 211, 214, 218, 221),
    ),
    (
        (207, 209, 220, 227, 238, 246),
        (217, 219, 223, 227, 234, 240),
        (221, 222, 221, 221, 226, 231),
    ),
)
_TAPER = (1, 1, 1, 1, 1, 0.5)  # into the troposphere, which is left as it is
_MIDWINTER = 0.25  # radians of the year


def correction(time: datetime, lat: Floats) -> dict[str, Floats]:
    """What to add to t, z and u: each (level, lat)."""
    errors = np.subtract(_REFERENCE, _SIMULATED) * _TAPER
    errors = np.pad(errors, ((0, 0), (0, 0), (0, len(LEVELS) - len(_TAPER))))
    # One broad ramp leads from the tropics' error: a curve through all three would make new jets.
    tropical, ramp = errors[0, 0][:, None], _ramp(np.array(_LATITUDES))
    heights = ramp @ (errors - errors[0, 0]) / (ramp @ ramp)
    winter = (1 + np.sign(lat) * math.cos(year_angle(time) - _MIDWINTER)) / 2
    height = heights.T @ [winter, 1 - winter]
    t = tropical + height * _ramp(lat)
    slope = height * (_ramp(np.abs(lat) + 0.5) - _ramp(np.abs(lat) - 0.5))  # for each degree
    z, rise = (
        R_DRY * cumulative_trapezoid(x[::-1], -np.log(LEVELS[::-1]), axis=0, initial=0)[::-1]
        for x in (t, slope)
    )
    f = POLAR_CORIOLIS * np.sin(np.radians(np.abs(lat).clip(_LATITUDES[0])))
    return {"t": t, "z": z, "u": -rise / (f * math.radians(1000 * EARTH_RADIUS_KM))}


def _ramp(lat: Floats) -> Floats:
    """From zero in the tropics to one at a pole."""
    edge = _LATITUDES[0]
    return np.asarray(np.sin(np.pi / 2 * (np.abs(lat) - edge).clip(0) / (90 - edge)) ** 2)
