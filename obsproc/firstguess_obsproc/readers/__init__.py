"""Files of observations, in any format and wrapping. Contents decide, never names.

A file that is absent, empty or cut short raises IncompleteError; any other bad one, InputError.
"""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import replace
from importlib import import_module
from pathlib import Path
from types import ModuleType

from firstguess_obsproc.readers.containers import Member, members
from firstguess_obsproc.readers.decoded import Decoded, Span, Window, touches

__all__ = ["Decoded", "Span", "read_observations", "time_span", "touches"]

# Each has `read(member, window)` and `spans(member)`. Any other format is a table.
_READERS = {"bufr": "bufr_contents", "netcdf": "atmprf", "grib": "gridded"}


def read_observations(
    path: Path, window: Window | None = None, columns: Mapping[str, str] | None = None
) -> Decoded:
    """Every value in the file, before quality control.

    A window takes the prepbufr cycles that touch it, whole, and other formats' rows within it.
    `columns` says what a table's headings mean, as {"Lufttemperatur": "t (C)"} does.
    """
    return Decoded.concatenate([_read(member, window) for member in members(path, columns)])


def time_span(path: Path, columns: Mapping[str, str] | None = None) -> Span:
    """The first and last time that the file may hold. GRIB and NCEP's BUFR are not decoded."""
    spans = (span for member in members(path, columns) for span in _reader(member).spans(member))
    firsts, lasts = zip(*spans, strict=True)
    return min(firsts), max(lasts)


def _reader(member: Member) -> ModuleType:
    """It is imported only now, since a process needs few of them."""
    return import_module(f"{__name__}.{_READERS.get(member.format, 'tables')}")


def _read(member: Member, window: Window | None) -> Decoded:
    decoded: Decoded = _reader(member).read(member, window)
    counts, is_table = decoded.messages, member.format not in _READERS  # refused if it has no value
    if is_table or len(decoded.observations) or (window and not counts.used):
        return decoded
    warning = f"{member.name}: no value was kept{counts.reasons()}"
    return replace(decoded, warnings=(*decoded.warnings, warning))
