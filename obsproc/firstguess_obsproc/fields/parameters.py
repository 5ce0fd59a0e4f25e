"""What GRIB calls each variable."""

from __future__ import annotations

from dataclasses import dataclass

from firstguess_obsproc.fields.series import LAND, OROGRAPHY
from firstguess_obsproc.thermo import GRAVITY

# Kinds of surface, from GRIB 2's code table 4.5.
GROUND, TOP, ISOBARIC, SEA_LEVEL, HEIGHT, NCEP_COLUMN, NO_SURFACE = 1, 8, 100, 101, 103, 200, 255
NCEP, ECMWF, NO_CENTRE = 7, 98, 255


@dataclass(frozen=True)
class Parameter:
    variable: str
    param_id: int  # ecCodes' number, by which GRIB 1 is read and written
    category: int  # of GRIB 2
    number: int
    surface: int = ISOBARIC
    height: int = 0  # m
    top: int = NO_SURFACE  # where a layer ends
    to_si: float = 1
    discipline: int = 0  # 0 is the atmosphere, 2 the land


PARAMETERS = {
    parameter.variable: parameter
    for parameter in (
        Parameter("z", 129, 3, 4),
        Parameter("t", 130, 0, 0),
        Parameter("u", 131, 2, 2),
        Parameter("v", 132, 2, 3),
        Parameter("q", 133, 1, 0),
        Parameter("w", 135, 2, 8),
        Parameter("vo", 138, 2, 12),
        Parameter("r", 157, 1, 1),
        Parameter("sp", 134, 3, 0, GROUND),
        Parameter("tcwv", 137, 1, 64, GROUND, top=TOP),
        Parameter("msl", 151, 3, 0, SEA_LEVEL),
        Parameter("u10m", 165, 2, 2, HEIGHT, 10),
        Parameter("v10m", 166, 2, 3, HEIGHT, 10),
        Parameter("t2m", 167, 0, 0, HEIGHT, 2),
        Parameter("u100m", 228246, 2, 2, HEIGHT, 100),
        Parameter("v100m", 228247, 2, 3, HEIGHT, 100),
    )
}

# NCEP's gh, prmsl and pwat.
SUBSTITUTES = {
    parameter.variable: parameter
    for parameter in (
        Parameter("z", 156, 3, 5, to_si=GRAVITY),
        Parameter("msl", 260074, 3, 1, SEA_LEVEL),
        Parameter("tcwv", 3054, 1, 3, NCEP_COLUMN),
    )
}

# ECMWF's z, NCEP's orog, DWD's HSURF, the model terrain height, and everyone's land mask.
SURFACE = (
    Parameter(OROGRAPHY.variable, 129, 3, 4, GROUND, to_si=1 / GRAVITY),
    Parameter(OROGRAPHY.variable, 228002, 3, 5, GROUND),
    Parameter(OROGRAPHY.variable, 3008, 3, 6, GROUND),
    Parameter(OROGRAPHY.variable, 260183, 0, 7, GROUND, discipline=2),
    Parameter(LAND.variable, 172, 0, 0, GROUND, discipline=2),
)
