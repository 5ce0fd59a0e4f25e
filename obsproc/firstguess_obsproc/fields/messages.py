"""Find the fields of a GRIB file from the lengths of its sections, and open them with ecCodes.

ecCodes splits a message of several fields only under a process-wide switch, and cannot seek to the
second of them. Here each field becomes a message of its own, and a cut file is known at once.
"""

from __future__ import annotations

import os
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from functools import cache
from pathlib import Path
from typing import BinaryIO, TextIO

import eccodes

from firstguess_obsproc.errors import IncompleteError, InputError

MAX_FIELDS = 200_000  # in one file
MAX_MESSAGE_BYTES = 2**28
MAX_GAP = 4096  # bytes of padding or bulletin heading before a message

NCEP, ECMWF, NO_CENTRE = 7, 98, 255  # WMO's numbers

_END = b"7777"
_EARLIER_BITMAP = 254
_MAY_FOLLOW = {0: (1,), 1: (2, 3), 2: (3,), 3: (4,), 4: (5,), 5: (6,), 6: (7,), 7: (2, 3, 4)}

ByteRange = tuple[int, int]  # offset and length in bytes


@dataclass(frozen=True)
class GribMessage:
    """Where the sections of one field lie."""

    path: Path
    edition: int
    spans: dict[int, ByteRange]  # by section number; in GRIB 1, 0 stands for them all

    def sections(self, *numbers: int) -> list[bytes]:
        with self.path.open("rb", buffering=0) as file:
            return [_read(file, *self.spans[number]) for number in numbers]

    @contextmanager
    def opened(self) -> Iterator[int]:
        """An ecCodes handle, on a message that holds this field alone."""
        _silence_eccodes()
        data = bytearray().join(self.sections(*sorted(self.spans))) + _END
        if self.edition == 2:
            data[8:16] = len(data).to_bytes(8)
        with released(eccodes.codes_new_from_message(bytes(data))) as handle:
            yield handle

    @contextmanager
    def blamed(self) -> Iterator[None]:
        """Report whatever goes wrong as a fault of this message."""
        try:
            yield
        except (eccodes.CodesInternalError, EOFError, OSError, OverflowError, ValueError) as error:
            raise InputError(
                f"{self.path}: cannot read the GRIB message at byte {self.spans[0][0]}: {error}; "
                "fetch the file again, or convert it to a regular grid with simple packing"
            ) from error


@contextmanager
def released(handle: int) -> Iterator[int]:
    try:
        yield handle
    finally:
        eccodes.codes_release(handle)


def integers(handle: int, keys: str) -> list[int]:
    return [eccodes.codes_get_long(handle, key) for key in keys.split()]


def optional(handle: int, key: str) -> int | None:
    return integers(handle, key)[0] if eccodes.codes_is_defined(handle, key) else None


@cache
def _silence_eccodes() -> TextIO:
    """Its failures arrive as exceptions too. The cache keeps the sink open."""
    sink = Path(os.devnull).open("w")  # noqa: SIM115
    eccodes.codes_context_set_logging(sink)
    return sink


def octets(section: bytes, first: int, last: int = 0) -> int:
    """A number at its place in the WMO manual, which counts from one."""
    if len(section) < max(first, last):
        raise ValueError("a section is too short")
    return int.from_bytes(section[first - 1 : max(first, last)])


def is_grib(head: bytes) -> bool:
    start = head.find(b"GRIB", 0, MAX_GAP + 4)
    return start >= 0 and head[start + 7 : start + 8] in (b"\1", b"\2", b"")


def find_messages(path: Path) -> list[GribMessage]:
    messages: list[GribMessage] = []
    position = 0
    with path.open("rb") as file:
        try:
            while (start := _next_message(file, position)) is not None:
                edition = _number(file, start + 7, 1)
                if edition not in (1, 2):
                    raise ValueError(f"edition {edition}")
                position = (_end_of_grib1 if edition == 1 else _end_of_grib2)(file, start)
                if position - start > MAX_MESSAGE_BYTES:
                    raise ValueError(f"a message over the limit of {MAX_MESSAGE_BYTES >> 20} MB")
                if _read(file, position - 4, 4) != _END:
                    raise ValueError("a message without its end mark")
                whole = [{0: (start, position - 4 - start)}]
                for spans in whole if edition == 1 else _split(file, start, position - 4):
                    messages.append(GribMessage(path, edition, spans))
                    if len(messages) > MAX_FIELDS:
                        raise InputError(f"{path}: over {MAX_FIELDS:,} fields; split the file")
        except EOFError:
            raise IncompleteError(
                f"{path}: the GRIB file is cut short after {len(messages)} fields; "
                "wait until it is whole, or fetch it again"
            ) from None
        except ValueError as error:
            raise InputError(
                f"{path}: damaged GRIB after {len(messages)} fields ({error}); fetch it again"
            ) from None
    return messages


def _read(file: BinaryIO, offset: int, length: int) -> bytes:
    data = os.pread(file.fileno(), length, offset)
    if len(data) < length:
        raise EOFError
    return data


def _number(file: BinaryIO, offset: int, length: int) -> int:
    return int.from_bytes(_read(file, offset, length))


def _next_message(file: BinaryIO, position: int) -> int | None:
    ahead = os.pread(file.fileno(), MAX_GAP + 4, position)
    gap, mark, _ = ahead.partition(b"GRIB")
    if len(gap) > MAX_GAP or _END in gap:
        raise ValueError("bytes that belong to no message")
    if gap.endswith((b"G", b"GR", b"GRI")) and not mark:
        raise EOFError
    return position + len(gap) if mark else None


def _end_of_grib1(file: BinaryIO, start: int) -> int:
    length, flags = _number(file, start + 4, 3), _number(file, start + 15, 1)
    position = start + 8
    for present in (True, flags & 0x80, flags & 0x40):  # product, grid and bitmap
        position += _number(file, position, 3) if present else 0
    data_length = _number(file, position, 3)
    if length & 0x800000 and data_length < 120:  # ECMWF counts large messages in 120-byte units
        return start + (length & 0x7FFFFF) * 120 - data_length + 4
    if position + data_length + 4 > start + length:
        raise ValueError("sections longer than their message")
    return start + length


def _end_of_grib2(file: BinaryIO, start: int) -> int:
    return start + max(_number(file, start + 8, 8), 20)


def _split(file: BinaryIO, start: int, end: int) -> Iterator[dict[int, ByteRange]]:
    """The sections of each field: later fields inherit those that they do not repeat."""
    sections = {0: (start, 16)}
    bitmap = None
    position, last = start + 16, 0
    while position < end:
        length, number = divmod(_number(file, position, 5), 256)
        if number not in _MAY_FOLLOW[last] or not 5 <= length <= end - position:
            raise ValueError("sections out of order")
        sections[number] = (position, length)
        if number == 6:
            indicator = _number(file, position + 5, 1)
            if indicator == 0:
                bitmap = sections[6]
            elif indicator == _EARLIER_BITMAP and bitmap:
                sections[6] = bitmap
        if number == 7:
            yield dict(sections)
        position, last = position + length, number
    if last != 7:
        raise ValueError("a message without data")
