"""Reading a user's list of stations, and whether it names those that reported."""

from __future__ import annotations

import logging
import re
from collections.abc import Collection
from pathlib import Path

from firstguess_obsproc.errors import InputError
from firstguess_obsproc.observations import Observations
from firstguess_obsproc.qc import from_stations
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


def list_warnings(table: Observations, withheld: Collection[str]) -> list[str]:
    if not len(table) or not withheld or from_stations(table, withheld).any():
        return []
    size = count_stations(withheld)
    return [f"0 of the withhold list's {size} stations reported, so none is scored"]
