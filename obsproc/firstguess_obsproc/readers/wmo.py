"""WMO BUFR: SYNOP, ships and buoys, TEMP and PILOT, wind profilers, and aircraft."""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Iterator, Sequence
from contextlib import suppress
from datetime import UTC, datetime
from hashlib import blake2b
from itertools import groupby
from pathlib import Path

import numpy as np

from firstguess_obsproc.errors import InputError
from firstguess_obsproc.observations import Observations
from firstguess_obsproc.readers import bufr, ncep_decoder
from firstguess_obsproc.readers.bufr import MAX_MESSAGES, Message
from firstguess_obsproc.readers.decoded import MAX_ROWS, Counts, Decoded, Span, Window, touches
from firstguess_obsproc.readers.elements import FIELD, SIGNIFICANCE
from firstguess_obsproc.readers.isolation import DecodeError, decode_apart
from firstguess_obsproc.readers.streams import OPENING, Codes, LevelTable, Stream
from firstguess_obsproc.readers.wmo_reports import WANTED, levels_of, summaries, tabulate, times

UNDECODABLE = "WMO undecodable"
KINDS = {0: "WMO land", 1: "WMO marine", 2: "WMO sounding", 4: "WMO aircraft"}  # by category

SLOWEST = 10_000  # bytes a second, below which ecCodes is taken to have hung
BYTES_AT_ONCE, _REPORTS_AT_ONCE = 4 << 20, 50_000
_FEWEST_ALIKE = 6  # messages of one template that are worth setting up earth2bufr for

# A header's time can be anything, so only decoding tells when a message's reports were made.
# Remembering it spares decoding the message for each window, or whenever its file grows.
_spans: dict[bytes, Span | None] = {}  # by digest


def spans(name: str, messages: Sequence[Message]) -> set[Span]:
    """Those of the reports; a message's header stands in only where they have none."""
    by_digest = {_digest(message): message for message in messages}
    known = {digest: _spans[digest] for digest in by_digest if digest in _spans}
    if new := {digest: m.data for digest, m in by_digest.items() if digest not in known}:
        decoded = decode_apart(name, new.values(), _decode_spans, min_speed=SLOWEST)
        known.update(zip(new, decoded, strict=True))
        if len(_spans) > MAX_MESSAGES:
            _spans.clear()
        _spans.update(known)
    return {span for digest, m in by_digest.items() if (span := known[digest] or m.span)}


def read(name: str, messages: Sequence[Message], window: Window | None) -> Decoded:
    wanted = [m.data for m in messages if not window or touches(_spans.get(_digest(m)), window)]
    if not wanted:
        return Decoded.empty()
    return decode_apart(name, wanted, _decode, window, min_speed=SLOWEST).within(window)


def _digest(message: Message) -> bytes:
    return blake2b(message.data, digest_size=16).digest()


def _decode_spans(path: Path) -> list[Span | None]:
    messages, spans = bufr.load(path), dict[int, Span | None]()
    category = np.array([message.category for message in messages])
    for stream in _streams(messages, {}):  # Reading will tell of any failure.
        spans |= _message_spans(levels_of(stream, category)[0])
    return [spans.get(number) for number in range(len(messages))]


def _decode(path: Path, window: Window | None) -> Decoded:
    messages = bufr.load(path)
    category, update = np.array([(message.category, message.update) for message in messages]).T
    counts, tables, total, failures = Counts(), [], 0, dict[int, DecodeError]()
    for stream in _streams(messages, failures):
        levels, profiler = levels_of(stream, category)
        spans = _message_spans(levels) if window else dict.fromkeys(stream.message.tolist())
        used = [n for n, span in spans.items() if touches(span or messages[n].span, window)]
        if climate := summaries(levels.stream).intersection(used):
            counts.skipped["WMO means and extremes"] += len(climate)
            used = [number for number in used if number not in climate]
        counts.used.update(KINDS[messages[number].category] for number in used)
        if len(used) < len(spans):
            stream = stream[np.isin(stream.message, used)[stream.report]]
            levels, profiler = levels_of(stream, category)
        if (total := total + len(profiler)) > MAX_ROWS:
            raise InputError(f"{path}: over the limit of {MAX_ROWS:,} levels; split it")
        tables.append(tabulate(levels, profiler, category, update, counts))
    # A feed always has a few messages that need a centre's own tables.
    lost = [number for number in sorted(failures) if touches(messages[number].span, window)]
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


def _streams(messages: list[Message], failures: dict[int, DecodeError]) -> Iterator[Stream]:
    """A stretch of the file at a time. `failures` gets the messages that are left out."""
    sizes = [len(m.data) / BYTES_AT_ONCE + m.subsets / _REPORTS_AT_ONCE for m in messages]
    stretch = np.cumsum(sizes).astype(int).tolist()
    for _, numbers in groupby(range(len(messages)), stretch.__getitem__):
        alike = defaultdict[tuple[int, bytes], dict[int, bytes]](dict)
        for number in numbers:
            message = messages[number]
            alike[message.category, message.template][number] = bytes(message.data)
        parts = (_decode_alike(group, WANTED[key[0]], failures) for key, group in alike.items())
        yield Stream.merge([stream for part in parts for stream in part])


def _decode_alike(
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
            if Stream.agrees(*(one[~one.among(codes, (FIELD, SIGNIFICANCE))] for one in both)):
                left -= set(fast.message.tolist())
                yield fast
    for number in left:
        try:
            yield slowly(number)
        except DecodeError as error:
            failures[number] = error
