"""Files of observations, in any format and wrapping. Contents decide, never names."""

from __future__ import annotations

from pathlib import Path

from firstguess_obsproc.errors import IncompleteError, InputError
from firstguess_obsproc.readers import bufr, prepbufr
from firstguess_obsproc.readers.containers import Member, members
from firstguess_obsproc.readers.decoded import Counts, Decoded, Span, Window, touches

__all__ = ["Counts", "Decoded", "read_observations", "time_span", "touches"]


def read_observations(path: Path, window: Window | None = None) -> Decoded:
    """Every value in the file, before quality control."""
    return Decoded.concatenate([_read(member, window) for member in members(path)])


def time_span(path: Path) -> Span:
    spans = [
        prepbufr.span(m.time)
        for member in members(path)
        for d in prepbufr.separate(member.name, bufr.split(member))[0]
        for m in d.reports
    ]
    return min(spans)[0], max(spans)[1]


def _read(member: Member, window: Window | None) -> Decoded:
    if member.format != "bufr":
        raise InputError(f"{member.name}: only prepbufr can be read")
    dumps, _ = prepbufr.separate(member.name, bufr.split(member))
    if not dumps:
        raise IncompleteError(f"{member.name}: holds no reports")
    return prepbufr.read(member.name, dumps, window)
