"""Which BUFR messages hold the data of satellites, and which decoder reads them."""

from __future__ import annotations

from collections.abc import Iterable, Iterator, Sequence
from contextlib import suppress
from dataclasses import replace
from datetime import timedelta
from itertools import groupby
from pathlib import Path
from typing import NamedTuple

import numpy as np

from firstguess_obsproc.errors import InputError
from firstguess_obsproc.readers import (
    bufr,
    ncep_decoder,
    occultations,
    radiances,
    satellite_winds,
    wmo,
)
from firstguess_obsproc.readers.bufr import Message
from firstguess_obsproc.readers.decoded import Counts, Decoded, Span, Window, span_of, touches
from firstguess_obsproc.readers.elements import CLOCK, Reports
from firstguess_obsproc.readers.gathering import gather
from firstguess_obsproc.readers.isolation import (
    DecodeError,
    decode_apart,
    scratch_file,
)
from firstguess_obsproc.readers.levels import clock
from firstguess_obsproc.readers.ncep_tables import Dump

MAX_VALUES = 20_000_000  # of one file
# Beyond this a file's spots are thinned as it is read. Six hours of one ATMS are 18 million values.
MOST_RADIANCES = 8_000_000

OCCULTATION, WIND, RADIANCES = "WMO occultation", "WMO satellite wind", "WMO radiances"
MICROWAVE = "WMO microwave sounder"
_SOUNDERS = (MICROWAVE, *radiances.DUMPS)
_SINGLE_LEVEL = 5  # WMO's category. Winds of other categories are the sea's, or soundings.


class Template(NamedTuple):
    kind: str  # blank if it is none of those above
    plain: bool = False  # WMO's tables suffice, and it has no bit map


_Header = tuple[str, int, int]  # a message's kind, update number and number of reports
Templates = dict[tuple[int, bytes], Template]  # by a message's category and template


def is_read(kind: str) -> bool:
    """Of WMO's kinds above, and of the message types of NCEP's dumps."""
    return kind in (OCCULTATION, WIND, "NC003010", *_SOUNDERS) or kind.startswith("NC005")


def templates(name: str, messages: Sequence[Message]) -> Templates:
    """What these messages hold, going by their elements, since categories are shared."""
    examples = {(m.category, m.template): m.data for m in messages}
    return decode_apart(name, examples.values(), _classify) if examples else {}


def _classify(path: Path) -> Templates:
    return {(m.category, m.template): _template(m) for m in bufr.load(path)}


def _template(message: Message) -> Template:
    from firstguess_obsproc.readers.wmo_decoder import contents  # loads ecCodes

    try:
        names, plain = contents(bytes(message.data))
    except DecodeError:
        return Template(wmo.UNDECODABLE if message.category in (3, _SINGLE_LEVEL) else "")
    if names & {"bendingAngle", "atmosphericRefractivity"}:
        return Template(OCCULTATION, plain)
    tracked = "satelliteDerivedWindComputationMethod" in names or message.category == _SINGLE_LEVEL
    if tracked and "pressure" in names and names & {"windSpeed", "u"}:
        return Template(WIND, plain)
    is_atovs = "tovsOrAtovsOrAvhrrInstrumentationChannelNumber" in names
    if "fieldOfViewNumber" in names and (is_atovs or "antennaTemperature" in names):
        return Template(MICROWAVE, plain)
    words = ("brightnesstemperature", "radiance")
    return Template(RADIANCES * any(word in name.lower() for name in names for word in words))


def read_wmo(
    name: str, messages: Sequence[Message], templates: Templates, window: Window | None
) -> Decoded:
    chunks = [message.data for message in messages]
    return gather(name, chunks, _decode_wmo, templates, window, min_speed=wmo.SLOWEST)


def wmo_spans(name: str, messages: Sequence[Message], templates: Templates) -> set[Span]:
    """That of the reports; the headers stand in only if none can be read."""
    chunks, spans = [message.data for message in messages], set[Span]()
    if chunks:
        with suppress(InputError):  # Reading it will say so.
            spans = decode_apart(name, chunks, _decode_spans, templates, min_speed=wmo.SLOWEST)
    return spans or {message.span for message in messages if message.span}


def dump_spans(dumps: Sequence[Dump]) -> set[Span]:
    """NCEP dates a dump's messages all by their cycle, or each by the hour of its reports."""
    spans = set()
    for dump in dumps:
        times = {message.time for message in dump.reports if message.time}
        by_cycle = all(time.hour % 6 == 0 for time in times)
        before, after = (3, 3) if by_cycle else (0, 1)
        first, last = min(times) - timedelta(hours=before), max(times) + timedelta(hours=after)
        spans.add((first, last - timedelta(seconds=1)))
    return spans


def read_dumps(name: str, dumps: Sequence[Dump], window: Window | None) -> Decoded:
    chunks, headers = [], []
    for dump in dumps:
        if any(touches(span, window) for span in dump_spans([dump])):
            chunks += [message.data for message in dump.tables + dump.reports]
            headers += [("", 0, 0)] * len(dump.tables)
            headers += [(dump.kind(m), m.update, m.subsets) for m in dump.reports]
    return gather(name, chunks, _decode_dumps, headers, window)


def _decode_dumps(path: Path, headers: list[_Header], window: Window | None) -> Iterator[Decoded]:
    counts = Counts()
    counts.used.update(kind for kind, _, _ in headers if kind)
    return _tabulate(path, ncep_decoder.reports(path), headers, window, counts)


def _decode_wmo(path: Path, templates: Templates, window: Window | None) -> Iterator[Decoded]:
    messages, counts = bufr.load(path), Counts()
    headers = [(templates[m.category, m.template].kind, m.update, m.subsets) for m in messages]
    return _tabulate(path, _wmo_reports(messages, templates, counts), headers, window, counts)


def _decode_spans(path: Path, templates: Templates) -> set[Span]:
    """The times alone cost far less than the table."""
    parts = _wmo_reports(bufr.load(path), templates, Counts())
    return set().union(*(span_of(clock(*map(part.first, CLOCK))) for part in parts))


def _wmo_reports(
    messages: list[Message], templates: Templates, counts: Counts
) -> Iterator[Reports]:
    """earth2bufr is some fifty times faster. ecCodes has local tables, and the last word."""
    failures = list[DecodeError]()

    def decode(numbers: list[int], template: Template) -> Iterator[Reports]:
        """Halve the messages until earth2bufr takes them, or one is left for ecCodes."""
        chunks, parts = [messages[number].data for number in numbers], None
        if template.plain:
            with suppress(DecodeError), scratch_file(chunks) as path:
                parts = list(ncep_decoder.reports(path))
        if parts is None and (half := len(numbers) // 2):
            yield from decode(numbers[:half], template)
            yield from decode(numbers[half:], template)
            return
        try:
            if not parts:
                from firstguess_obsproc.readers import wmo_decoder  # loads ecCodes

                parts = wmo_decoder.reports(bytes(chunks[0]))
        except DecodeError as error:
            counts.skipped[wmo.UNDECODABLE] += 1
            failures.append(error)
            return
        counts.used[template.kind] += len(numbers)
        yield from (replace(part, message=part.message + numbers[0]) for part in parts)

    stretch = np.cumsum([len(message.data) for message in messages]) // wmo.BYTES_AT_ONCE
    keys = [(m.category, m.template, n) for m, n in zip(messages, stretch.tolist(), strict=True)]
    for key, numbers in groupby(range(len(messages)), keys.__getitem__):
        yield from decode(list(numbers), templates[key[:2]])
    if failures and not counts.used:
        raise failures[0]


def _tabulate(
    path: Path,
    parts: Iterable[Reports],
    headers: list[_Header],
    window: Window | None,
    counts: Counts,
) -> Iterator[Decoded]:
    updates = np.array([update for _, update, _ in headers], np.uint8)
    implied = np.array([satellite_winds.IMPLIED_METHODS.get(kind, np.nan) for kind, *_ in headers])
    spots = sum(n * radiances.most_values(kind) for kind, _, n in headers if kind in _SOUNDERS)
    total, stride = 0, 1 + spots // MOST_RADIANCES
    for part in parts:
        update = updates[part.message]
        if (kind := headers[part.message[0]][0]) in _SOUNDERS:
            table = radiances.from_bufr(part, kind, stride, counts)
        elif kind in (OCCULTATION, "NC003010"):
            table = occultations.from_bufr(part, update, counts)
        else:
            table = satellite_winds.from_bufr(part, update, implied[part.message], counts)
        if (total := total + len(table)) > MAX_VALUES:
            raise InputError(f"{path}: over the limit of {MAX_VALUES:,} values; split it by time")
        yield Decoded(table, Counts()).within(window)
    yield Decoded.empty(counts)
