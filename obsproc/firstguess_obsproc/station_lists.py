"""Reading a user's list of stations, and whether it names those that reported."""

from __future__ import annotations

import logging
import re
from collections.abc import Collection
from pathlib import Path

from firstguess_obsproc.errors import InputError
from firstguess_obsproc.observations import Observations
from firstguess_obsproc.qc import from_stations
from firstguess_obsproc.readers.levels import MARINE
from firstguess_obsproc.text import narrow, read_text

log = logging.getLogger(__name__)

_STATION_HEADING = re.compile(r"(?i)sep=.?|stations?|(station[ _]?|s)?id|wmo")
# Several columns, numbers in a row, or a number that a spreadsheet has rounded.
_NOT_ONE_STATION = re.compile(r"[,;\t]|^[0-9]+\s|^[0-9]\.[0-9]+[eE]\+")


def read_station_list(path: Path) -> frozenset[str]:
    """Station identifiers, one a line. Blank lines, # comments and a heading are passed over.

    Spreadsheets turn WMO station 01001 into 1001, so a short number stands for both.
    """
    stations: set[str] = set()
    for number, line in enumerate(read_text(path).split("\n"), 1):
        entry = line.partition("#")[0].strip("\t ,;\u00a0").strip("\"'").strip()
        is_heading = not stations and _STATION_HEADING.fullmatch(entry)
        if _NOT_ONE_STATION.search(entry) and not is_heading:
            raise InputError(
                f"{path}, line {number}: {entry[:40]!r} is not one station's identifier; "
                "list one a line, as text"
            )
        if entry and not is_heading:
            stations |= _spellings(entry)
    if not stations:
        log.warning("%s: lists no station", path)
    return frozenset(stations)


def _spellings(station: str) -> set[str]:
    number = re.fullmatch(r"([0-9]+)(?:\.0+)?", narrow(station))
    typed = set() if number and station.isascii() else {station, station.upper()}
    return typed | ({number[1], number[1].zfill(5)} if number else set())


def count_stations(listed: Collection[str]) -> int:
    """A list holds each number with and without its leading zeros."""
    return len({narrow(name).upper().lstrip("0") for name in listed})


def list_warnings(
    table: Observations, withheld: Collection[str], rejected: Collection[str]
) -> list[str]:
    warnings = []
    if len(table) and withheld and not from_stations(table, withheld).any():
        size = count_stations(withheld)
        warnings.append(f"0 of the withhold list's {size} stations reported, so none is scored")
    for key, listed in (("withhold", withheld), ("qc.reject", rejected)):
        if renamed := _renamed(table, listed) if listed else []:
            more = f" and {len(renamed) - 5} more" if len(renamed) > 5 else ""
            warnings.append(
                f"the {key} list names stations by a part of their identifier, which no longer "
                f"matches them; write {', '.join(renamed[:5])}{more}"
            )
    return warnings


def _renamed(table: Observations, listed: Collection[str]) -> list[str]:
    """Release 0.1.0 named a buoy by its number alone, and a WIGOS station by its local part."""
    names = {name.upper() for name in listed}
    at_sea = table.station.filter(table.report_type % 100 == MARINE).unique().to_pylist()
    former = {
        name: name[2:].zfill(5) for name in at_sea if re.fullmatch(r"[1-7]\d{4}(\d\d)?", name)
    }
    # Drifter 6203772 always had its whole name, and a list that has 03772 means Heathrow.
    if from_stations(table, listed).any():
        former = {name: old for name, old in former.items() if old.startswith("00")}
    for name in table.station.unique().to_pylist():
        if wigos := re.fullmatch(r"\d+-\d+-\d+-(.+)", name):
            former[name] = wigos[1]
    return [
        f"{name} for {old}"
        for name, old in sorted(former.items())
        if old.upper() in names and name.upper() not in names
    ]
