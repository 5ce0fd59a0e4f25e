"""NNJA-AI's Parquet: NCEP's dumps of surface reports and soundings, a column for each mnemonic."""

from __future__ import annotations

from dataclasses import replace

import numpy as np
import pyarrow as pa

from firstguess_obsproc.errors import InputError
from firstguess_obsproc.readers import levels as lv
from firstguess_obsproc.readers.tabular.sheet import Sheet
from firstguess_obsproc.thermo import Array

KIND = "NNJA-AI"

_PLACE = {"OBS_TIMESTAMP": "time", "LAT": "lat", "LON": "lon", "SELV": "elevation"}
_PLACE |= {"REPORT_ID": "station", "RPID": "station"}
# A standard heading, and the mnemonic of its quality mark.
_NAMES = {
    "TMDB": ("t (K)", "QMAT"),
    "TMDP": ("td (K)", "QMDD"),
    "WDIR": ("wind_direction (degrees)", "QMWN"),
    "WSPD": ("wind_speed (m/s)", "QMWN"),
    "PRES": ("ps (Pa)", "QMPR"),
    "PMSL": ("msl (Pa)", "QMPR"),
    "ALSE": ("altimeter_setting (Pa)", "QMPR"),
    "GP10": ("gh (m)", "QMGP"),
}
_NCEP_GRAVITY = 9.8  # by which the dumps turn a reported height into GP10


def adapt(sheet: Sheet) -> Sheet:
    if not sheet.headed("obs_timestamp") or not sheet.headed("lat"):
        return sheet
    # A heading is sequences and a mnemonic, as in TMPSQ1.TMDB, or has a level: TMDB_PRLC50000.
    headed = {column.heading.rpartition(".")[2]: column for column in reversed(sheet.every)}
    suffixes = {"".join(h.partition("_PRLC")[1:]) for h in headed if h.split("_PRLC")[0] in _NAMES}
    if not suffixes:
        if any("." in column.heading for column in sheet.every):
            raise InputError(f"{sheet.name}: {KIND}, but not surface reports or soundings")
        return sheet
    suffixes = {suffix for suffix in suffixes if suffix[5:].isdigit()} or {""}
    levels, aloft = sorted(suffixes, key=lambda suffix: -int(suffix[5:] or 0)), suffixes != {""}

    def stacked(mnemonic: str) -> Array:
        """(report, level), flattened."""
        columns = [headed.get(mnemonic + level) for level in levels]
        blank = np.full(len(sheet), np.nan)
        return np.stack([sheet.numbers_of(c) if c else blank for c in columns], 1).ravel()

    report = np.arange(len(sheet)).repeat(len(levels))
    columns = {name: headed[h].cells.take(report) for h, name in _PLACE.items() if h in headed}
    for mnemonic, (name, mark) in _NAMES.items():
        values = stacked(mnemonic) / (_NCEP_GRAVITY if mnemonic == "GP10" else 1)
        bad = stacked(mark) > 3
        sheet.counts.drop("values that NCEP marks as bad", bad & ~np.isnan(values))
        columns[name] = pa.array(np.where(bad, np.nan, values))
    platform = lv.METAR if any(c.heading.startswith("MTR") for c in sheet.every) else lv.LAND
    columns["report_type"] = np.full(len(report), lv.SOUNDING if aloft else platform)
    columns["surface"] = np.full(len(report), not aloft)
    if aloft:
        columns["pressure (Pa)"] = np.tile([int(level[5:]) for level in levels], len(sheet))
    return replace(sheet, kind=KIND, every=(), lines=None).adding(columns)
