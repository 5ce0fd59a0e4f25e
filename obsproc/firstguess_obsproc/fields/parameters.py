"""What GRIB calls each variable."""

from __future__ import annotations

from dataclasses import dataclass, replace

from firstguess_obsproc.channels import CARRIED
from firstguess_obsproc.fields.series import LAND, OROGRAPHY
from firstguess_obsproc.thermo import GRAVITY

# Kinds of surface, from GRIB 2's code table 4.5.
GROUND, TOP, ISOBARIC, SEA_LEVEL, HEIGHT, NCEP_COLUMN, NO_SURFACE = 1, 8, 100, 101, 103, 200, 255
ATMOSPHERE, SOIL_LEVEL = 10, 151


@dataclass(frozen=True)
class Parameter:
    variable: str
    param_id: int  # ecCodes' number, by which GRIB 1 is read and written
    category: int  # of GRIB 2
    number: int
    surface: int = ISOBARIC
    height: int = 0  # m, or the number of the soil level at a layer's top
    top: int = NO_SURFACE  # where a layer ends
    to_si: float = 1
    discipline: int = 0  # 0 is the atmosphere, 2 the land, 10 the sea
    hours: int = 0  # that it is summed over

    def in_edition_1(self) -> Parameter:
        return replace(self, to_si=1) if self.variable in CARRIED else self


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
        # The carried ones. Only GRIB 2 needs their `to_si`, since GRIB 1 has ECMWF's units.
        Parameter("clwc", 246, 1, 83),
        Parameter("ciwc", 247, 1, 84),
        Parameter("d2m", 168, 0, 6, HEIGHT, 2),
        Parameter("skt", 235, 0, 17, GROUND),
        Parameter("sst", 34, 3, 0, GROUND, discipline=10),
        Parameter("sic", 31, 2, 0, GROUND, discipline=10),
        Parameter("stl1", 139, 3, 18, SOIL_LEVEL, 0, SOIL_LEVEL, discipline=2),
        Parameter("stl2", 170, 3, 18, SOIL_LEVEL, 1, SOIL_LEVEL, discipline=2),
        Parameter("swvl1", 39, 0, 25, SOIL_LEVEL, 0, SOIL_LEVEL, discipline=2),
        Parameter("swvl2", 40, 0, 25, SOIL_LEVEL, 1, SOIL_LEVEL, discipline=2),
        Parameter("sd", 141, 1, 60, GROUND, to_si=1e-3),
        Parameter("tcc", 164, 6, 1, GROUND, top=TOP, to_si=0.01),
        Parameter("lcc", 186, 6, 3, GROUND, to_si=0.01),
        Parameter("mcc", 187, 6, 4, GROUND, to_si=0.01),
        Parameter("hcc", 188, 6, 5, GROUND, to_si=0.01),
        Parameter("tcw", 136, 1, 51, GROUND, top=TOP),
        Parameter("tp06", 228, 1, 52, GROUND, to_si=1e-3, hours=6),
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

# The carried fields as GFS has them. They are read, and never written.
OF_GFS = (
    Parameter("skt", 0, 0, 0, GROUND),
    Parameter("sd", 0, 1, 13, GROUND, to_si=1e-3),
    Parameter("tcc", 0, 6, 1, ATMOSPHERE, to_si=0.01),
    Parameter("lcc", 0, 6, 3, 214, to_si=0.01),
    Parameter("mcc", 0, 6, 4, 224, to_si=0.01),
    Parameter("hcc", 0, 6, 5, 234, to_si=0.01),
    Parameter("clwc", 0, 1, 22),
    Parameter("ciwc", 0, 1, 23),
    Parameter("tp06", 0, 1, 8, GROUND, to_si=1e-3, hours=6),
)

# ECMWF's z, NCEP's orog, DWD's HSURF, the model terrain height, and everyone's land mask.
SURFACE = (
    Parameter(OROGRAPHY.variable, 129, 3, 4, GROUND, to_si=1 / GRAVITY),
    Parameter(OROGRAPHY.variable, 228002, 3, 5, GROUND),
    Parameter(OROGRAPHY.variable, 3008, 3, 6, GROUND),
    Parameter(OROGRAPHY.variable, 260183, 0, 7, GROUND, discipline=2),
    Parameter(LAND.variable, 172, 0, 0, GROUND, discipline=2),
)
