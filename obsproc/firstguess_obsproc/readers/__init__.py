"""Files of observations, in any format and wrapping. Contents decide, never names.

A file that is absent, empty or cut short raises IncompleteError; any other bad one, InputError.
"""

from __future__ import annotations

from collections.abc import Collection, Mapping
from dataclasses import replace
from pathlib import Path
from typing import TYPE_CHECKING

from firstguess_obsproc.readers.containers import Member, members
from firstguess_obsproc.readers.decoded import Decoded, Span, Window, from_numpy, touches
from firstguess_obsproc.readers.isolation import decode_apart

# The readers are imported where they are used, since a process needs few of them.
if TYPE_CHECKING:
    from firstguess_obsproc.readers.tabular.headings import Declared

__all__ = ["Decoded", "read_observations", "time_span", "touches"]


def read_observations(
    path: Path, window: Window | None = None, columns: Mapping[str, str] | None = None
) -> Decoded:
    """Every value in the file, before quality control.

    A window takes the prepbufr cycles that touch it, whole, and other formats' rows within it.
    `columns` says what a table's headings mean, as {"Lufttemperatur": "t (C)"} does.
    """
    declared = _declared(columns)
    return Decoded.concatenate([_read(member, window, declared) for member in members(path)])


def time_span(path: Path, columns: Mapping[str, str] | None = None) -> Span:
    """The first and last time that the file may hold. GRIB and NCEP's BUFR are not decoded."""
    declared = _declared(columns)
    spans = (span for member in members(path) for span in _spans(member, declared))
    firsts, lasts = zip(*spans, strict=True)
    return min(firsts), max(lasts)


def _declared(columns: Mapping[str, str] | None) -> Declared:
    from firstguess_obsproc.readers.tabular.headings import declare

    return declare(columns or {})


def _read(member: Member, window: Window | None, declared: Declared) -> Decoded:
    if member.format == "bufr":
        from firstguess_obsproc.readers import bufr_contents

        decoded = bufr_contents.read(member, window)
    elif member.format == "netcdf":
        from firstguess_obsproc.readers import atmprf

        decoded = atmprf.read(member).within(window)
    elif member.format == "grib":
        from firstguess_obsproc.readers import gridded

        decoded = decode_apart(member.name, [member.data], gridded.sample, window)
    else:  # A table that holds nothing usable is refused.
        from firstguess_obsproc.readers import tables

        return tables.read(member, window, declared)
    counts = decoded.messages
    if len(decoded.observations) or not (window is None or counts.used):
        return decoded
    warning = f"{member.name}: no value was kept{counts.reasons()}"
    return replace(decoded, warnings=(*decoded.warnings, warning))


def _spans(member: Member, declared: Declared) -> Collection[Span]:
    if member.format == "bufr":
        from firstguess_obsproc.readers import bufr_contents

        return bufr_contents.spans(member)
    if member.format == "grib":
        from firstguess_obsproc.readers import gridded

        return [(time, time) for time in decode_apart(member.name, [member.data], gridded.times)]
    if member.format == "netcdf":
        from firstguess_obsproc.readers import atmprf

        times = atmprf.read(member).observations.time
    else:
        from firstguess_obsproc.readers import tables

        times = tables.times(member, declared)
    return [(from_numpy(times.min()), from_numpy(times.max()))]
