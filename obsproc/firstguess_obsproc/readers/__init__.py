"""Files of observations, in any format and wrapping. Contents decide, never names.

A file that is absent, empty or cut short raises IncompleteError; any other bad one, InputError.
"""

from __future__ import annotations

from collections.abc import Collection
from pathlib import Path

from firstguess_obsproc.readers import atmprf, bufr_contents, gridded, tables
from firstguess_obsproc.readers.containers import Member, members
from firstguess_obsproc.readers.decoded import Decoded, Span, Window, from_numpy, touches
from firstguess_obsproc.readers.isolation import decode_apart

__all__ = ["Decoded", "read_observations", "time_span", "touches"]


def read_observations(path: Path, window: Window | None = None) -> Decoded:
    """Every value in the file, before quality control.

    A window takes the prepbufr cycles that touch it, whole, and other formats' rows within it.
    """
    return Decoded.concatenate([_read(member, window) for member in members(path)])


def time_span(path: Path) -> Span:
    """The first and last time that the file may hold. GRIB and NCEP's BUFR are not decoded."""
    firsts, lasts = zip(*(span for member in members(path) for span in _spans(member)), strict=True)
    return min(firsts), max(lasts)


def _read(member: Member, window: Window | None) -> Decoded:
    if member.format == "bufr":
        return bufr_contents.read(member, window)
    if member.format == "netcdf":
        return atmprf.read(member).within(window)
    if member.format == "grib":
        return decode_apart(member.name, [member.data], gridded.sample, window)
    return tables.read(member).within(window)


def _spans(member: Member) -> Collection[Span]:
    if member.format == "bufr":
        return bufr_contents.spans(member)
    if member.format == "grib":
        return [(time, time) for time in decode_apart(member.name, [member.data], gridded.times)]
    times = _read(member, None).observations.time
    return [(from_numpy(times.min()), from_numpy(times.max()))]
