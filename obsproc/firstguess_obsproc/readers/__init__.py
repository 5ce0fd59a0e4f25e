"""Files of observations, in any format and wrapping. Contents decide, never names.

A file that is absent, empty or cut short raises IncompleteError; any other bad one, InputError.
"""

from __future__ import annotations

from collections.abc import Collection
from pathlib import Path

from firstguess_obsproc.errors import IncompleteError, InputError
from firstguess_obsproc.readers import bufr, gridded, prepbufr, tables, wmo
from firstguess_obsproc.readers.containers import Member, members
from firstguess_obsproc.readers.decoded import Decoded, Span, Window, from_numpy, touches
from firstguess_obsproc.readers.isolation import decode_apart, start

__all__ = ["Decoded", "read_observations", "time_span", "touches"]


def read_observations(path: Path, window: Window | None = None) -> Decoded:
    """Every value in the file, before quality control.

    A window takes the prepbufr cycles that touch it, whole, and other formats' rows within it.
    """
    return Decoded.concatenate([_read(member, window) for member in members(path)])


def time_span(path: Path) -> Span:
    """The first and last time that the file may hold. BUFR and GRIB are not decoded for it."""
    firsts, lasts = zip(*(span for member in members(path) for span in _spans(member)), strict=True)
    return min(firsts), max(lasts)


def _read(member: Member, window: Window | None) -> Decoded:
    if member.format == "bufr":
        start()
        dumps, standard = _bufr_messages(member)
        parts = [prepbufr.read(member.name, dumps, window)] if dumps else []
        parts += [wmo.read(member.name, standard, window)] if standard else []
        return Decoded.concatenate(parts)
    if member.format == "grib":
        return decode_apart(member.name, [member.data], gridded.sample, window)
    return tables.read(member).within(window)


def _spans(member: Member) -> Collection[Span]:
    if member.format == "bufr":
        dumps, standard = _bufr_messages(member)
        return prepbufr.spans(dumps) | wmo.spans(standard)
    if member.format == "grib":
        return [(time, time) for time in decode_apart(member.name, [member.data], gridded.times)]
    times = tables.read(member).observations.time
    return [(from_numpy(times.min()), from_numpy(times.max()))]


def _bufr_messages(member: Member) -> tuple[list[prepbufr.Dump], list[bufr.Message]]:
    dumps, standard = prepbufr.separate(member.name, bufr.split(member))
    if not dumps and not standard:
        raise IncompleteError(
            f"{member.name}: holds no reports; wait until it is complete, or fetch it again"
        )
    if not prepbufr.spans(dumps) and not wmo.spans(standard):
        kinds = {dump.types[message.category] for dump in dumps for message in dump.reports}
        kinds |= set(map(wmo.kind, standard))
        raise InputError(
            f"{member.name}: BUFR with no conventional observations, only "
            f"{', '.join(sorted(kinds)[:5])}; give prepbufr, or SYNOP, ship, TEMP or aircraft BUFR"
        )
    return dumps, standard
