"""UCAR's atmPrf: one radio occultation in a NetCDF file."""

from __future__ import annotations

from collections import Counter
from pathlib import Path
from typing import Any

import numpy as np
import pyarrow as pa

from firstguess_obsproc.errors import InputError
from firstguess_obsproc.readers import levels as lv
from firstguess_obsproc.readers.containers import Member, cut_short
from firstguess_obsproc.readers.decoded import Counts, Decoded, Span, Window, span_of
from firstguess_obsproc.readers.elements import CLOCK
from firstguess_obsproc.readers.isolation import DecodeError, decode_apart
from firstguess_obsproc.readers.occultations import Points, Profiles, tabulate
from firstguess_obsproc.thermo import Array
from firstguess_obsproc.types.occultation import BENDING_ANGLE, REFRACTIVITY

MAX_LEVELS = 100_000

_LENGTH = {"km": 1000.0, "m": 1.0}
_UNITS = {  # to SI, the usual one first
    **dict.fromkeys(("MSL_alt", "Impact_parm", "Impact_height"), _LENGTH),
    "Bend_ang": {"rad": 1.0, "radians": 1.0},
}


def read(member: Member, window: Window | None) -> Decoded:
    return decode_apart(member.name, [member.data], _decode).within(window)


def spans(member: Member) -> set[Span]:
    return span_of(read(member, None).observations.time)


def _decode(path: Path) -> Decoded:
    import netCDF4

    try:
        # From a file, the library would take the missing end of a classic one for zeros.
        with netCDF4.Dataset(path, memory=path.read_bytes()) as file:
            return _profile(path, file)
    except (OSError, RuntimeError, ValueError, TypeError, AttributeError, IndexError) as error:
        # That is how the library reports reading past the end of the memory.
        if isinstance(error, PermissionError) or "Operation not permitted" in str(error):
            raise cut_short(str(path)) from None
        raise DecodeError(str(error).replace(str(path), "it")) from None


def _profile(path: Path, file: Any) -> Decoded:
    if "ObsValue" in file.groups or any(name.endswith("@ObsValue") for name in file.variables):
        raise InputError(f"{path}: JEDI's IODA, which is not read; save its reports as Parquet")
    if not {"Bend_ang", "MSL_alt"} <= file.variables.keys():
        raise InputError(
            f"{path}: NetCDF, but not an occultation in UCAR's atmPrf format, which is the only "
            "kind read as observations; give fields as a first guess, and reports as CSV or Parquet"
        )
    impact = "Impact_parm" if "Impact_parm" in file.variables else "Impact_height"
    lacking = {"Lat", "Lon", "Ref", impact} - file.variables.keys()
    if lacking := lacking | {*CLOCK, "rfict", "rgeoid"} - set(file.ncattrs()):
        raise InputError(
            f"{path}: an atmPrf file without {', '.join(sorted(lacking))}; fetch it whole"
        )
    if (size := file["MSL_alt"].size) > MAX_LEVELS:
        raise InputError(f"{path}: over the limit of {MAX_LEVELS:,} levels; thin it")

    def column(name: str) -> Array:
        variable, factors = file[name], _UNITS.get(name)
        if variable.shape != (size,):
            raise DecodeError(f"its {name} does not have one value for each level")
        unit = str(getattr(variable, "units", next(iter(factors or [""])))).strip()
        if factors and unit not in factors:
            raise InputError(f"{path}: {name} cannot be in {unit[:20]!r}; use {', '.join(factors)}")
        # Masking would also hide the negative angles, which are noise but not missing.
        variable.set_auto_mask(False)
        values = np.array(variable[:], float)
        values[(values == -999) | (values == getattr(variable, "_FillValue", np.nan))] = np.nan
        return np.asarray(values * (factors[unit] if factors else 1))

    def number(name: str) -> Array:
        return np.array([float(file.getncattr(name))])

    # The stamp is the receiver, the year, day, hour and minute, and the transmitter.
    receiver, *rest = str(getattr(file, "fileStamp", "")).strip().split(".")
    profiles = Profiles(
        time=lv.clock(*map(number, CLOCK)),
        station=pa.array(["-".join([receiver, *rest[-1:]])], pa.string()),
        radius=1000 * number("rfict"),
        undulation=1000 * number("rgeoid"),
        update=np.zeros(1, np.uint8),
    )
    above = profiles.radius + profiles.undulation if impact == "Impact_height" else 0
    place = np.zeros(size, np.intp), column("Lat"), column("Lon")
    verdict = np.full(size, np.nan), np.full(size, float(getattr(file, "bad", 0) or 0) != 0)
    points = {
        BENDING_ANGLE: Points(*place, column(impact) + above, column("Bend_ang"), *verdict),
        REFRACTIVITY: Points(*place, column("MSL_alt"), column("Ref"), *verdict),
    }
    counts = Counts(used=Counter({"atmPrf": 1}))
    table = tabulate(profiles, points, counts)
    if not len(table):
        raise InputError(f"{path}: has no usable value{counts.reasons()}; leave it out")
    return Decoded(table, counts)
