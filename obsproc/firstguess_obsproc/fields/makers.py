"""Who made a file, as far as that decides what its relative humidity means."""

from __future__ import annotations

import re
from collections.abc import Hashable, Mapping

from firstguess_obsproc.fields.humidity import Saturation
from firstguess_obsproc.fields.parameters import ECMWF, NCEP

# NCEP's generating processes that saturate over water: its regional models, such as HRRR, NAM, RAP
# and NARR, and 255, which is unstated and marks our own export for WPS.
_NCEP_OVER_WATER = (83, 84, 86, 89, 105, 109, 110, 111, 112, 113, 116, 118, 134, 140, 255)
_CENTRES = {"ecmf": ECMWF, "98": ECMWF, "kwbc": NCEP, "7": NCEP}

_NAMES = {
    Saturation.ECMWF: re.compile(
        r"ecmwf|european cent(re|er) for medium|grib_to_netcdf|copernicus climate"
        r"|(?<![a-z])(era[-_ ]?(5|40|20c|interim)|ifs(?![a-z]))"
    ),
    Saturation.GFS: re.compile(
        r"(?<![a-z])(gfs|gdas|gefs|cfsr|cfsv2|fnl)(?![a-z])|global forecast system"
        r"|national cent(re|er)s for environmental prediction"
    ),
}
# The attributes that may name the maker, the most telling first.
_RANKS = tuple(
    map(re.compile, ("institution|cent(re|er)", "source|title|dataset|model", "history|format", ""))
)
# These speak of other people's data: "driven by ERA5", `driving_model_id`, `references`.
_OF_OTHERS = re.compile(r"driv(en|ing)|forc(ed|ing)|nudg|boundar|compar|downscal|referen|wrf")


def saturation_of_grib(centre: int, process: int | None) -> Saturation:
    if centre == NCEP and process not in _NCEP_OVER_WATER:
        return Saturation.GFS
    return Saturation.ECMWF if centre == ECMWF else Saturation.WATER


def saturation_of_attributes(attributes: Mapping[Hashable, object]) -> Saturation:
    """From the attributes of a NetCDF or Zarr variable and of its file."""
    texts = {str(key).lower(): str(value)[:10_000].lower() for key, value in attributes.items()}
    if "grib_centre" in texts:
        process = texts.get("grib_generatingprocessidentifier", "")
        centre = _CENTRES.get(texts["grib_centre"], 0)
        return saturation_of_grib(centre, int(process) if process.isdecimal() else None)
    lines = {key: f"{key} {text}" for key, text in texts.items()}
    for rank in _RANKS:
        own = [line for key, line in lines.items() if rank.search(key)]
        text = " ".join(line for line in own if not _OF_OTHERS.search(line))
        named = [saturation for saturation, name in _NAMES.items() if name.search(text)]
        if len(named) == 1:
            return named[0]
    return Saturation.WATER
