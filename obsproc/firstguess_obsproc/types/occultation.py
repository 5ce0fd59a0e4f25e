"""Radio occultations. A row's pressure is the standard atmosphere's at its height."""

from __future__ import annotations

from collections.abc import Sequence
from functools import partial

import numpy as np
import pyarrow as pa

from firstguess_obsproc import thinning
from firstguess_obsproc.channels import Channel, Channels
from firstguess_obsproc.groups import Index, numbered
from firstguess_obsproc.observations import Observations
from firstguess_obsproc.thermo import Array, standard_height
from firstguess_obsproc.types.base import Mask, Observable, ObsType, Sensor

BENDING_ANGLE = 8  # of a ray, radians
REFRACTIVITY = 9  # a million times the refractive index's excess over 1
# What a state cannot resolve of an occultation is uncorrelated beyond half of this.
LAYER_M = 1000.0

# A typical value at sea level, and the measurement's error as a share of the typical value at 0
# and from 10 km, and at least.
_SIZES = {BENDING_ANGLE: (0.032, (0.05, 0.01), 3e-6), REFRACTIVITY: (370.0, (0.011, 0.0025), 0.02)}
_SCALE_HEIGHT = 6800.0  # m

# What 13 levels cannot resolve, in per cent of the typical value: `benchmarks/occultations.py`
# on 18 real profiles, smoothed and rounded up. A row for each of the latitudes.
_LATITUDES, _KM = (15, 45, 75), (3, 5, 7, 9, 11, 13, 15, 17, 19, 21)
_UNRESOLVED = {
    BENDING_ANGLE: (
        (14.5, 8.0, 4.7, 3.4, 1.4, 1.4, 1.7, 2.6, 2.8, 2.9),
        (8.0, 4.6, 3.4, 1.8, 1.6, 2.0, 2.0, 1.7, 1.7, 1.7),
        (4.5, 4.0, 2.0, 1.5, 1.3, 1.3, 1.3, 1.4, 1.5, 1.6),
    ),
    REFRACTIVITY: (
        (2.1, 1.0, 0.9, 0.9, 0.4, 0.4, 0.6, 0.9, 1.2, 1.2),
        (1.0, 0.6, 0.5, 0.4, 0.4, 0.6, 0.6, 0.5, 0.5, 0.5),
        (0.9, 0.5, 0.5, 0.3, 0.3, 0.3, 0.5, 0.5, 0.5, 0.5),
    ),
}


def typical_occultation(variable: int, height: Array) -> Array:
    """Errors are shares of this. Shares of the observed value would favour those that are low."""
    return np.asarray(_SIZES[variable][0] * np.exp(-height / _SCALE_HEIGHT))


def occultation_error(variable: int, height: Array) -> Array:
    """Of the measurement alone, at heights in m. It leaves out what a state cannot resolve."""
    _, shares, least = _SIZES[variable]
    share = np.interp(height, (0, 10_000), shares)
    return np.asarray(np.maximum(share * typical_occultation(variable, height), least))


def unresolved_occultation(variable: int, height: Array, lat: Array) -> Array:
    """The error of comparing a value with a state on the default 13 levels."""
    share = sum(
        np.interp(np.abs(lat), _LATITUDES, zone) * np.interp(height / 1000, _KM, row)
        for zone, row in zip(np.eye(len(_LATITUDES)), _UNRESOLVED[variable], strict=True)
    )
    return np.asarray(share / 100 * typical_occultation(variable, height))


class OccultationType(ObsType):
    @property
    def sensors(self) -> Sequence[Sensor]:
        return [Sensor("refraction", (BENDING_ANGLE, REFRACTIVITY), None, (0.03, 0.03))]

    def default_error(self, variable: Observable, pressure: Array) -> Array:
        return occultation_error(variable.code, standard_height(pressure))

    def thin(self, table: Observations, sound: Mask, passive: Mask, channels: Channels) -> Mask:
        """Up to the state's top, and at least to 50 hPa."""
        levels = [c.level for c in channels if c.level and c.variable == "t"]
        top = min([50, *(level for level in levels if Channel("z", level) in channels)])
        height = table["occultation_height"]
        rows = np.flatnonzero((height >= 0) & (height < standard_height(np.array(100.0 * top))))
        keep: Mask = np.isnan(height)
        keep[rows[_spaced(table[rows], sound[rows], passive[rows])]] = True
        return keep


OCCULTATIONS = OccultationType(
    "occultations",
    (
        # High up, noise outweighs the angle.
        Observable(BENDING_ANGLE, "bending_angle", "rad", (-0.001, 0.1), shown=("mrad", 1000),
                   typical=partial(typical_occultation, BENDING_ANGLE), family="height"),
        Observable(REFRACTIVITY, "refractivity", "N-units", (0, 500),
                   typical=partial(typical_occultation, REFRACTIVITY), family="height"),
    ),
    columns={  # all in m
        "occultation_height": float,  # above sea level; a ray's is its impact parameter's
        "impact_parameter": float,  # from the centre of curvature
        "curvature_radius": float,  # of the ellipsoid, along the ray
        "undulation": float,  # of the geoid above the ellipsoid
    },
    averaged=False,  # Thinning has spaced them, and a mean of rays is no ray.
    anchor=True,
    alias=r"^(\w{3,4})-[GRECJX]\d\d$",  # The receiver 825 names 825-G26.
)  # fmt: skip


def _spaced(table: Observations, sound: Mask, passive: Mask) -> Index:
    """Of each profile, the value nearest the middle of each layer."""
    station, time = numbered(table.station), numbered(pa.array(table.time))
    profile = numbered(pa.array(time * len(table) + station))
    layer, offset = np.divmod(table["occultation_height"], LAYER_M)
    merit = (LAYER_M * (1 + sound) - np.abs(offset - LAYER_M / 2)).astype(np.intp)
    # Refractivity is computed from the angles, so using both would count the profile twice.
    bending = table.variable == BENDING_ANGLE
    rows = np.flatnonzero(bending | (np.bincount(profile, bending) == 0)[profile])
    box = numbered(pa.array(layer[rows].astype(np.intp) * len(table) + profile[rows]))
    return rows[thinning.best(box, passive[rows], merit[rows])]
