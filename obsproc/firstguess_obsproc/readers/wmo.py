"""WMO BUFR: SYNOP, ships and buoys, TEMP and PILOT, wind profilers, and aircraft."""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Iterator, Sequence
from contextlib import suppress
from datetime import UTC, datetime
from hashlib import blake2b
from itertools import groupby
from pathlib import Path
from typing import NamedTuple

import numpy as np

from firstguess_obsproc.errors import InputError
from firstguess_obsproc.observations import Observations
from firstguess_obsproc.readers import ncep_decoder
from firstguess_obsproc.readers.bufr import MAX_MESSAGES, Message
from firstguess_obsproc.readers.decoded import MAX_ROWS, Counts, Decoded, Span, Window, touches
from firstguess_obsproc.readers.elements import FIELD, SIGNIFICANCE
from firstguess_obsproc.readers.isolation import DecodeError, decode_apart
from firstguess_obsproc.readers.streams import OPENING, Codes, LevelTable, Stream
from firstguess_obsproc.readers.wmo_reports import WANTED, levels_of, summaries, tabulate, times

UNDECODABLE = "WMO undecodable"
KINDS = {0: "WMO land", 1: "WMO marine", 2: "WMO sounding", 4: "WMO aircraft"}  # by category

_BYTES_AT_ONCE, _REPORTS_AT_ONCE = 4 << 20, 50_000
_FEWEST_ALIKE = 6  # messages of one template that are worth setting up earth2bufr for

# A header's time can be anything, so only decoding tells when a message's reports were made.
# Remembering it spares decoding the message for each window, or whenever its file grows.
_spans: dict[bytes, Span | None] = {}  # by digest


class _Entry(NamedTuple):
    category: int
    size: int
    update: int
    subsets: int
    template: bytes
    typical: Span | None

    @classmethod
    def of(cls, m: Message) -> _Entry:
        return cls(m.category, len(m.data), m.update, m.subsets, m.template, _header_span(m))


def spans(name: str, messages: Sequence[Message]) -> set[Span]:
    """Those of the reports; a message's header stands in only where they have none."""
    keys = [_digest(message) for message in messages]
    found = {key: _spans[key] for key in keys if key in _spans}
    if new := {key: m for key, m in zip(keys, messages, strict=True) if key not in found}:
        chunks = (message.data for message in new.values())
        index = list(map(_Entry.of, new.values()))
        times = decode_apart(name, chunks, _decode_spans, index, min_speed=10_000)
        found.update(zip(new, times, strict=True))
        if len(_spans) > MAX_MESSAGES:
            _spans.clear()
        _spans.update(found)
    pairs = zip(keys, messages, strict=True)
    return {span for key, message in pairs if (span := found[key] or _header_span(message))}


def read(name: str, messages: Sequence[Message], window: Window | None) -> Decoded:
    def may_touch(message: Message) -> bool:
        span = _spans.get(_digest(message)) if window else None
        return span is None or touches(span, window)

    wanted = list(filter(may_touch, messages))
    index = list(map(_Entry.of, wanted))
    chunks = (message.data for message in wanted)
    return decode_apart(name, chunks, _decode, index, window, min_speed=10_000).within(window)


def _digest(message: Message) -> bytes:
    return blake2b(message.data, digest_size=16).digest()


def _header_span(message: Message) -> Span | None:
    return (message.time, message.time) if message.time else None


def _decode_spans(path: Path, index: list[_Entry]) -> list[Span | None]:
    category = np.array([entry.category for entry in index])
    found: dict[int, Span | None] = {}
    for stream in _streams(path, index, {}):  # Reading will tell of any failure.
        found |= _message_spans(levels_of(stream, category)[0])
    return [found.get(number) for number in range(len(index))]


def _decode(path: Path, index: list[_Entry], window: Window | None) -> Decoded:
    category, update = np.array([(e.category, e.update) for e in index], int).reshape(-1, 2).T
    counts, tables, total, failures = Counts(), [], 0, dict[int, DecodeError]()
    for stream in _streams(path, index, failures):
        levels, profiler = levels_of(stream, category)
        found = _message_spans(levels) if window else dict.fromkeys(stream.message.tolist())
        used = [
            number
            for number, own in found.items()
            if not (span := own or index[number].typical) or touches(span, window)
        ]
        if climate := summaries(levels.stream).intersection(used):
            counts.skipped["WMO means and extremes"] += len(climate)
            used = [number for number in used if number not in climate]
        counts.used.update(KINDS[index[number].category] for number in used)
        if len(used) < len(found):
            stream = stream[np.isin(stream.message, used)[stream.report]]
            levels, profiler = levels_of(stream, category)
        if (total := total + len(profiler)) > MAX_ROWS:
            raise InputError(f"{path}: over the limit of {MAX_ROWS:,} levels; split it")
        tables.append(tabulate(levels, profiler, category, update, counts))
    # A feed always has a few messages that need a centre's own tables.
    lost = [n for n in sorted(failures) if not (span := index[n].typical) or touches(span, window)]
    if lost and not (counts.used or counts.skipped):
        raise failures[lost[-1]]
    counts.skipped.update(UNDECODABLE for _ in lost)
    return Decoded(Observations.concatenate(tables), counts)


def _message_spans(levels: LevelTable) -> dict[int, Span | None]:
    message, time = levels.stream.message[levels.report], times(levels)
    starts = np.flatnonzero(np.diff(message, prepend=-1))
    firsts, lasts = (extreme.reduceat(time, starts).tolist() for extreme in (np.fmin, np.fmax))

    def span(first: datetime | None, last: datetime) -> Span | None:
        return (first.replace(tzinfo=UTC), last.replace(tzinfo=UTC)) if first else None

    return dict(zip(message[starts].tolist(), map(span, firsts, lasts), strict=True))


def _streams(path: Path, index: list[_Entry], failures: dict[int, DecodeError]) -> Iterator[Stream]:
    """A stretch of the file at a time. `failures` gets the messages that are left out."""
    load = np.cumsum([e.size / _BYTES_AT_ONCE + e.subsets / _REPORTS_AT_ONCE for e in index])
    with path.open("rb") as file:
        for _, numbers in groupby(range(len(index)), load.astype(int).tolist().__getitem__):
            alike = defaultdict[tuple[int, bytes], dict[int, bytes]](dict)
            for number in numbers:
                entry = index[number]
                alike[entry.category, entry.template][number] = file.read(entry.size)
            parts = (_alike(own, WANTED[key[0]], failures) for key, own in alike.items())
            yield Stream.merge([stream for part in parts for stream in part])


def _alike(
    messages: dict[int, bytes], codes: Codes, failures: dict[int, DecodeError]
) -> Iterator[Stream]:
    """earth2bufr is far faster, but lacks some of WMO's sequences and operators.

    It takes a template's messages only if it reads the first as ecCodes does.
    """
    from firstguess_obsproc.readers import wmo_decoder  # loads ecCodes

    def slowly(number: int) -> Stream:
        elements = []
        for report in wmo_decoder.subsets(messages[number], codes):
            elements += [(OPENING, number), *((codes[name], value) for name, value in report)]
        return Stream.of(elements)

    left = set(messages)
    if len(messages) >= _FEWEST_ALIKE:
        with suppress(DecodeError):
            first = min(messages)
            fast = ncep_decoder.stream(messages, wmo_decoder.definitions(messages[first]), codes)
            # The two spell associated fields differently, to the same effect.
            both = fast[(fast.message == first)[fast.report]], slowly(first)
            if Stream.agrees(*(own[~own.among(codes, (FIELD, SIGNIFICANCE))] for own in both)):
                left -= set(fast.message.tolist())
                yield fast
    for number in left:
        try:
            yield slowly(number)
        except DecodeError as error:
            failures[number] = error
