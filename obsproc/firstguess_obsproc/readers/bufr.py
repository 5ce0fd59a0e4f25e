"""Finding BUFR messages and reading their headers, without decoding their data."""

from __future__ import annotations

from datetime import UTC, datetime
from functools import lru_cache
from pathlib import Path
from typing import NamedTuple, TypeVar

from firstguess_obsproc.errors import InputError
from firstguess_obsproc.readers.containers import Member, cut_short
from firstguess_obsproc.readers.decoded import Span
from firstguess_obsproc.thermo import Array

Years = TypeVar("Years", int, Array)
_Identity = tuple[int, int, int, datetime | None]  # as in a Message, from category to time

MAX_MESSAGES = 500_000
TABLES = 11  # the data category of messages that hold tables

# Messages are parted by padding, bulletin headings and the markers of Fortran records.
_FILLER = bytes([0, 1, 3, 10, 13, *range(32, 127)])
_MAX_MARKER_BYTES = 16
_MAX_GAP = 1 << 16
_SECTION_1_BYTES = 21  # Nothing after the minute is read.


class Message(NamedTuple):
    data: memoryview  # from "BUFR" to "7777"
    category: int
    subcategory: int  # the producer's own
    update: int  # 0 for an original, and higher for each correction
    time: datetime | None  # None if the header's date is not a date
    subsets: int
    descriptor: int  # the first of section 3, as 16 bits
    template: bytes  # all of them, and what selects the tables that they refer to
    payload: int  # where section 4's data begin

    @property
    def span(self) -> Span | None:
        """What the header claims. The reports' own times can be far from it."""
        return (self.time, self.time) if self.time else None


def load(path: Path) -> list[Message]:
    """In the decoding process: the messages that were written to its scratch file."""
    return split(Member(str(path), "bufr", path.read_bytes()))


def split(member: Member) -> list[Message]:
    return split_feed(member)[0]


def split_feed(member: Member) -> tuple[list[Message], int]:
    """The sound messages, and how many are damaged.

    A bulletin costs only itself. NCEP's files are written whole, so one of those is refused.
    """
    data, view = member.data, memoryview(member.data)
    messages: list[Message] = []
    damaged: list[int] = []  # where each begins
    start = end = 0  # of the last sound message
    search, cut = 0, False
    while (at := data.find(b"BUFR", search)) >= 0:
        if search == end and at - end > _MAX_MARKER_BYTES and not _is_filler(data, end, at):
            damaged.append(end)
        stop = at + int.from_bytes(data[at + 4 : at + 7])
        if len(messages) + len(damaged) >= MAX_MESSAGES:
            raise InputError(f"{member.name}: over the limit of {MAX_MESSAGES} messages; split it")
        try:
            if stop < at + 40 or data[stop - 4 : stop] != b"7777":
                raise ValueError("it does not end where it says")
            messages.append(_header(view[at:stop]))
            start, end, search, cut = at, stop, stop, False
        except (IndexError, ValueError):
            damaged.append(at)
            search, cut = at + 4, max(at + 8, stop) > len(data)
    if search == end and not _is_filler(data, end, len(data)):
        damaged.append(end)
    cut = cut or data.endswith((b"B", b"BU", b"BUF"), end)
    if cut or (not damaged and _record_is_cut(data, start, end)):
        raise cut_short(member.name)
    if damaged and (not messages or any(message.category == TABLES for message in messages)):
        raise InputError(f"{member.name}: damaged BUFR at byte {damaged[0]}; fetch it again")
    return messages, len(damaged)


def _is_filler(data: bytes, start: int, end: int) -> bool:
    """Anything else is what remains of a message."""
    gap = data[start : min(end, start + _MAX_GAP)]
    return end - start <= _MAX_GAP and len(gap.translate(None, _FILLER)) <= _MAX_MARKER_BYTES


def _record_is_cut(data: bytes, start: int, end: int) -> bool:
    """Whether the last message is in a Fortran record, and the file does not end with that."""
    marker = data[max(start - 4, 0) : start]
    for length in (int.from_bytes(marker, "big"), int.from_bytes(marker, "little")):
        if 0 <= length - (end - start) <= 16:
            closed = data[end:].rstrip(b"\0").endswith(marker.rstrip(b"\0"))
            return not closed or len(data) < start + length + len(marker)
    return False


def _header(data: memoryview) -> Message:
    at = 8 + int.from_bytes(data[8:11])
    identity, optional, tables = _identification(data[7], bytes(data[8:at][:_SECTION_1_BYTES]))
    if optional:
        at += int.from_bytes(data[at : at + 3])
    subsets, descriptor = data[at + 4] << 8 | data[at + 5], data[at + 7] << 8 | data[at + 8]
    length = int.from_bytes(data[at : at + 3])
    template = tables + data[at + 7 : at + length]
    at += length
    if at + int.from_bytes(data[at : at + 3]) > len(data) - 4:
        raise ValueError("the sections overrun the message")
    return Message(data, *identity, subsets, descriptor, template, at + 4)


@lru_cache(maxsize=256)  # Neighbouring messages mostly have the same.
def _identification(edition: int, section: bytes) -> tuple[_Identity, bool, bytes]:
    """From section 1, with whether there is a section 2, and what selects the tables."""
    if edition not in (2, 3, 4):
        raise ValueError("unknown edition")
    if edition == 4:
        update, optional, category, _, subcategory = section[8:13]
        year, rest = full_year(int.from_bytes(section[15:17])), section[17:21]
        tables = section[3:8] + section[13:15]
    else:
        update, optional, category, subcategory = section[6:10]
        year, rest = _year(section), section[13:17]
        tables = section[3:6] + section[10:12]
    month, day, hour, minute = rest
    try:
        time = datetime(year, month, day, hour, minute, tzinfo=UTC) if 1700 < year < 2200 else None
    except ValueError:
        time = None
    return (category, subcategory, update, time), bool(optional & 0x80), tables


def _year(section: bytes) -> int:
    """Before edition 4 a year has two digits, and NCEP (centre 7) adds the century."""
    year = section[12] % 100
    if year and section[5] == 7 and len(section) > 17 and 19 <= section[17] <= 22:
        return 100 * (section[17] - 1) + year
    return full_year(year)


def full_year(year: Years) -> Years:
    """From one with two digits, or counted from 1900. Any other stays as it is."""
    full: Years = year + 1900 * (year < 200) + 100 * (year <= 40)
    return full
