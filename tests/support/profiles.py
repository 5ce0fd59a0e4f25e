"""The operator against real occultations, whose files also hold the air retrieved from them."""

from dataclasses import dataclass

import numpy as np
import torch

from firstguess_kernels.occultation import bending_angle, refractivity
from firstguess_obsproc.readers import bufr, containers
from support.satellites import decoded

HPA = np.array([1000, 925, 850, 700, 600, 500, 400, 300, 250, 200, 150, 100, 50.0])


@dataclass(frozen=True)
class Profile:
    lat: float
    radius: float
    undulation: float
    impact: np.ndarray
    angle: np.ndarray
    height: np.ndarray
    refractivity: np.ndarray
    air: np.ndarray  # (4, level): retrieved pressure, t, q and z

    @property
    def impact_height(self):
        return self.impact - self.radius - self.undulation


def nominal_profiles(data):
    """As ecCodes decodes them."""
    found = []
    for path in sorted((data / "satellite").glob("*bufr")):
        for message in bufr.split(next(containers.members(path))):
            if message.descriptor != 0xCA1A:  # 3-10-026
                continue
            get = decoded(message.data)
            if get("radioOccultationDataQualityFlags")[0] >= 1 << 15:
                continue
            corrected = get("meanFrequency") == 0
            rays = get("impactParameter")[corrected], get("bendingAngle")[::2][corrected]
            local = get("height"), get("atmosphericRefractivity")[::2]
            air = (
                *(get("nonCoordinatePressure")[:-2:2], get("airTemperature")[::2]),
                *(get("specificHumidity")[::2], get("geopotentialHeight")[:-1]),
            )
            site = (
                get(key)[0]
                for key in ("latitude", "earthLocalRadiusOfCurvature", "geoidUndulation")
            )
            found.append(Profile(*site, *_whole(rays), *_whole(local), _whole(air)))
    return found


def own_column(profile):
    """Dry air at one temperature that has the profile's refractivity."""
    # Where noise makes refractivity rise, a level is left out, since pressure has to fall.
    n = profile.refractivity
    keep = n < np.minimum.accumulate([np.inf, *n[:-1]])
    sine = np.sin(np.radians(profile.lat)) ** 2
    gravity, earth = 9.780327 * (1 + 0.0053024 * sine), 6378137 / (1.006803 - 0.006706 * sine)
    z = gravity / 9.80665 * earth * profile.height / (earth + profile.height)
    return np.array([n * 250 / 0.776, np.full_like(n, 250), np.zeros_like(n), z])[:, keep]


def state_column(profile):
    """The retrieved air on those of the default 13 levels that it reaches."""
    pressure, *fields = profile.air
    levels = 100 * HPA[pressure[0] >= 100 * HPA]
    return np.array([levels, *(np.interp(-np.log(levels), -np.log(pressure), x) for x in fields)])


def modelled_angles(profile, column):
    """NaN where they are flagged."""
    site = profile.impact, profile.radius, profile.undulation, profile.lat
    return _modelled(bending_angle, column, site)


def modelled_refractivity(profile, column):
    return _modelled(refractivity, column, (profile.height, profile.lat))


def _modelled(operator, column, site):
    site, (pressure, *fields) = (
        torch.tensor(np.array(np.broadcast_arrays(*site))),
        torch.tensor(column),
    )
    result = operator(pressure, *(x.expand(site.shape[1], -1) for x in fields), *site, False)
    return np.where(result.flags == 0, result.value, np.nan)


def _whole(columns):
    columns = np.array(columns)
    return columns[:, ~np.isnan(columns).any(0)]
