"""Observations as a prepbufr file, for simulated cases."""

from __future__ import annotations

from collections import defaultdict
from datetime import datetime
from pathlib import Path
from typing import Any

import numpy as np

from firstguess_obsproc.atomic import replacing
from firstguess_obsproc.observations import NO_MARK, Observations, Variable
from firstguess_obsproc.readers.decoded import to_numpy
from firstguess_obsproc.readers.levels import LAND, MARINE, SOUNDING, saturation
from firstguess_obsproc.readers.ncep_tables import VIRTMP
from firstguess_obsproc.readers.prepbufr import ALREADY_VIRTUAL
from firstguess_obsproc.thermo import ZERO_CELSIUS
from firstguess_obsproc.writers.ncep_bufr import MAX_REPEATS, report_messages, table_messages

_Row = dict[str, Any]
_Level = dict[Variable, _Row]


def write_prepbufr(path: Path, observations: Observations, cycle_time: datetime) -> None:
    """Write rows that lie within a day of `cycle_time`, at prepbufr's precision.

    That is 0.01 degrees, 0.1 K, 0.1 m/s, 10 Pa, 1 m and 1 mg/kg. Rows without a report type
    become soundings and land reports. Only soundings keep `gh`, and `msl` keeps no error.
    """
    reports: dict[str, list[_Row]] = defaultdict(list)
    for (kind, *_), levels in _group(observations, cycle_time).items():
        for start in range(0, len(levels), MAX_REPEATS):
            reports[kind].append(_report(kind, levels[start : start + MAX_REPEATS]))
    with replacing(path) as partial, partial.open("wb") as file:
        file.write(table_messages())
        for kind in sorted(reports):
            file.write(report_messages(kind, reports[kind], cycle_time))


def _group(observations: Observations, cycle_time: datetime) -> dict[tuple[Any, ...], list[_Level]]:
    """The levels of each report. A value that is given twice opens a second report."""
    hours = (observations.time - to_numpy(cycle_time)) / np.timedelta64(1, "h")
    columns = {name: column.tolist() for name, column in observations.held().items()}
    reports: dict[tuple[Any, ...], dict[Any, _Level]] = defaultdict(lambda: defaultdict(dict))
    for hour, *values in zip(hours.tolist(), *columns.values(), strict=True):
        row = dict(zip(columns, values, strict=True), hour=hour)
        variable = Variable(row["variable"])
        hundreds = 200 if variable in (Variable.U, Variable.V) else 100
        row["report_type"] = row["report_type"] or hundreds + (LAND if row["surface"] else SOUNDING)
        kind = _message_type(row["report_type"] % 100)
        place = hour, row["lat"], row["lon"], None if row["surface"] else row["pressure"]
        profile = kind == "ADPUPA" and row["station"] and not row["surface"]
        site = str(row["elevation"]) if profile else place
        copy, slot = 0, Variable.T if variable == Variable.TV else variable
        while slot in (
            level := reports[kind, row["station"], row["report_type"], site, copy][place]
        ):
            copy += 1
        level[slot] = row
    return {key: list(levels.values()) for key, levels in reports.items()}


def _message_type(platform: int) -> str:
    if platform >= MARINE:
        return "SFCSHP" if platform in (MARINE, 82) else "ADPSFC"
    if platform >= 40:
        return "SATWND"
    if platform >= 30 and platform != 32:  # 32 is a dropsonde
        return "AIRCAR" if platform == 33 else "AIRCFT"
    return "ADPUPA"


def _report(kind: str, levels: list[_Level]) -> _Row:
    row = next(iter(levels[0].values()))
    report = {"SID": row["station"], "TYP": row["report_type"], "ELV": row["elevation"]}
    report |= {"XOB": row["lon"], "YOB": row["lat"], "DHR": row["hour"]}
    for level in levels:
        if msl := level.get(Variable.MSL):
            report |= {"PMO": msl["value"] / 100, "PMQ": msl["mark"]}
    return report | {"PRSLEVEL": [_level(level, kind == "ADPUPA") for level in levels]}


def _level(rows: _Level, sounding: bool) -> _Row:
    first = next(iter(rows.values()))
    coordinate = {"POB": first["pressure"] / 100, "PQM": NO_MARK}
    level: _Row = {"CAT": 1 if sounding else 6, "PEVN": [coordinate]}
    if sounding:
        level |= {"XDR": first["lon"], "YDR": first["lat"], "HRDR": first["hour"]}
    if ps := rows.get(Variable.PS):
        event = {"POB": ps["value"] / 100, "PQM": ps["mark"]}
        level |= {"CAT": 0, "PEVN": [event], "POE": ps["error"] / 100}
    elif sounding and first["surface"]:
        # A mass report's pressure at the ground would be read as a measurement.
        level |= {"CAT": 0, "PEVN": level["PEVN"] if first["report_type"] >= 200 else []}
    if t := rows.get(Variable.T):
        event = {"TOB": t["value"] - ZERO_CELSIUS, "TQM": t["mark"], "TPC": 1}
        if t["variable"] == Variable.TV:
            event |= {"TPC": VIRTMP, "TRC": ALREADY_VIRTUAL}
        level |= {"TEVN": [event], "TOE": t["error"]}
    if q := rows.get(Variable.Q):
        air = np.array([[t["value"] if t else np.nan], [q["pressure"]], [q["elevation"]]])
        tenths = min(10 * q["error"] / saturation(*air)[0], 100)
        level |= {"QEVN": [{"QOB": max(1e6 * q["value"], 0), "QQM": q["mark"]}], "QOE": tenths}
    if gh := rows.get(Variable.GH):
        level |= {"ZEVN": [{"ZOB": gh["value"], "ZQM": gh["mark"]}], "ZOE": gh["error"]}
    for variable, mnemonic in ((Variable.U, "UOB"), (Variable.V, "VOB")):
        if wind := rows.get(variable):
            level.setdefault("WEVN", [{"WQM": wind["mark"]}])[0][mnemonic] = wind["value"]
            level["WOE"] = wind["error"]
    return level
