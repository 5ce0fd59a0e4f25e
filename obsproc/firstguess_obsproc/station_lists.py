"""Whether a user's list of stations names those that reported."""

from __future__ import annotations

import re
from collections.abc import Collection

from firstguess_obsproc.observations import Observations
from firstguess_obsproc.qc import from_stations
from firstguess_obsproc.readers.levels import MARINE
from firstguess_obsproc.text import narrow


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
