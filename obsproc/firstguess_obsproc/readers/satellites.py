"""Which BUFR messages hold the data of satellites, and which decoder reads them."""

from __future__ import annotations

from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import dataclass, replace
from datetime import timedelta
from itertools import groupby
from pathlib import Path
from tempfile import NamedTemporaryFile

import numpy as np

from firstguess_obsproc.errors import InputError
from firstguess_obsproc.observations import Observations
from firstguess_obsproc.readers import ncep_decoder, occultations, radiances, satellite_winds, wmo
from firstguess_obsproc.readers.bufr import Message
from firstguess_obsproc.readers.decoded import Counts, Decoded, Span, Window, from_numpy, touches
from firstguess_obsproc.readers.elements import CLOCK, Reports
from firstguess_obsproc.readers.gathering import Gathered
from firstguess_obsproc.readers.isolation import DecodeError, Result, decode_apart, decode_in_parts
from firstguess_obsproc.readers.levels import clock
from firstguess_obsproc.readers.ncep_tables import Dump

MAX_VALUES = 20_000_000  # of one file
# Beyond this a file's spots are thinned as it is read. Six hours of one ATMS are 18 million values.
MOST_RADIANCES = 8_000_000

OCCULTATION, WIND, RADIANCES = "WMO occultation", "WMO satellite wind", "WMO radiances"
MICROWAVE = "WMO microwave sounder"
_SOUNDERS = (MICROWAVE, *radiances.DUMPS)
_BYTES_AT_ONCE = 4 << 20
_SINGLE_LEVEL = 5  # WMO's category. Winds of other categories are the sea's, or soundings.


@dataclass(frozen=True)
class Template:
    kind: str  # blank if it is none of those above
    plain: bool = False  # WMO's tables suffice, and it has no bit map


@dataclass(frozen=True)
class _Entry:
    kind: str
    update: int
    size: int
    reports: int = 0
    run: int = 0  # the same for neighbours of one template
    plain: bool = False


def is_read(kind: str) -> bool:
    """Of WMO's kinds above, and of the message types of NCEP's dumps."""
    return kind in (OCCULTATION, WIND, "NC003010", *_SOUNDERS) or kind.startswith("NC005")


def templates(name: str, messages: Sequence[Message]) -> list[Template]:
    """What each message holds, going by its elements, since categories are shared."""
    examples = {(m.category, m.template): m for m in messages}
    if not examples:
        return []
    index = [(message.category, len(message.data)) for message in examples.values()]
    found = decode_apart(name, (m.data for m in examples.values()), _classify, index)
    known = dict(zip(examples, found, strict=True))
    return [known[message.category, message.template] for message in messages]


def _classify(path: Path, index: list[tuple[int, int]]) -> list[Template]:
    from firstguess_obsproc.readers.wmo_decoder import contents  # loads ecCodes

    def template(category: int, message: bytes) -> Template:
        try:
            names, plain = contents(message)
        except DecodeError:
            return Template(wmo.UNDECODABLE if category in (3, _SINGLE_LEVEL) else "")
        if names & {"bendingAngle", "atmosphericRefractivity"}:
            return Template(OCCULTATION, plain)
        tracked = "satelliteDerivedWindComputationMethod" in names or category == _SINGLE_LEVEL
        if tracked and "pressure" in names and names & {"windSpeed", "u"}:
            return Template(WIND, plain)
        is_atovs = "tovsOrAtovsOrAvhrrInstrumentationChannelNumber" in names
        if "fieldOfViewNumber" in names and (is_atovs or "antennaTemperature" in names):
            return Template(MICROWAVE, plain)
        words = ("brightnesstemperature", "radiance")
        return Template(RADIANCES * any(word in name.lower() for name in names for word in words))

    with path.open("rb") as file:
        return [template(category, file.read(size)) for category, size in index]


def read_wmo(
    name: str, messages: Sequence[tuple[Message, Template]], window: Window | None
) -> Decoded:
    gathered = Gathered(Counts(), sum(len(message.data) for message, _ in messages))
    _apart(name, messages, gathered.add, _decode_wmo, window)
    return gathered.whole()


def wmo_spans(name: str, messages: Sequence[tuple[Message, Template]]) -> set[Span]:
    """That of the reports; the headers stand in only if none can be read."""
    extremes: list[tuple[np.datetime64, ...]] = []
    try:
        _apart(name, messages, extremes.append, _extreme_times)
    except InputError:  # Reading it will say so.
        extremes = []
    time = np.array(extremes, "datetime64[s]")
    if len(time := time[~np.isnat(time)]):
        return {(from_numpy(time.min()), from_numpy(time.max()))}
    return {(message.time, message.time) for message, _ in messages if message.time}


def _apart(
    name: str,
    messages: Sequence[tuple[Message, Template]],
    receive: Callable[[Result], None],
    decoder: Callable[..., Iterator[Result]],
    *args: object,
) -> None:
    runs = groupby(messages, lambda pair: (pair[0].category, pair[0].template))
    index = [
        _Entry(
            template.kind, message.update, len(message.data), message.subsets, run, template.plain
        )
        for run, (_, pairs) in enumerate(runs)
        for message, template in pairs
    ]
    chunks = (message.data for message, _ in messages)
    decode_in_parts(name, chunks, receive, decoder, index, *args, min_speed=10_000)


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
    chunks, index = [], []
    for dump in dumps:
        if any(touches(span, window) for span in dump_spans([dump])):
            chunks += [message.data for message in dump.tables + dump.reports]
            index += [_Entry("", 0, 0)] * len(dump.tables)
            index += [_Entry(dump.kind(m), m.update, len(m.data), m.subsets) for m in dump.reports]
    gathered = Gathered(Counts(), sum(map(len, chunks)))
    if chunks:
        decode_in_parts(name, chunks, gathered.add, _decode_dumps, index, window)
    return gathered.whole()


def _decode_dumps(path: Path, index: list[_Entry], window: Window | None) -> Iterator[Decoded]:
    counts = Counts()
    counts.used.update(entry.kind for entry in index if entry.kind)
    return _tabulate(path, ncep_decoder.reports(path), index, window, counts)


def _decode_wmo(path: Path, index: list[_Entry], window: Window | None) -> Iterator[Decoded]:
    counts = Counts()
    return _tabulate(path, _wmo_reports(path, index, counts), index, window, counts)


def _extreme_times(path: Path, index: list[_Entry]) -> Iterator[tuple[np.datetime64, ...]]:
    """The first and last of each part, which cost far less than its table."""
    for part in _wmo_reports(path, index, Counts()):
        time = clock(*map(part.first, CLOCK))
        yield np.fmin.reduce(time), np.fmax.reduce(time)


def _wmo_reports(path: Path, index: list[_Entry], counts: Counts) -> Iterator[Reports]:
    failures = list[DecodeError]()

    def decode(messages: list[bytes], first: int) -> Iterator[Reports]:
        """earth2bufr is some fifty times faster. ecCodes has local tables, and the last word."""
        entries = index[first : first + len(messages)]
        try:
            parts = _with_earth2bufr(messages) if entries[0].plain else None
        except DecodeError:
            parts = None
        if parts is None and len(messages) > 1:
            half = len(messages) // 2
            yield from decode(messages[:half], first)
            yield from decode(messages[half:], first + half)
            return
        try:
            parts = parts or _with_eccodes(messages[0])
        except DecodeError as error:
            counts.skipped[wmo.UNDECODABLE] += 1
            failures.append(error)
            return
        counts.used.update(entry.kind for entry in entries)
        yield from (replace(part, message=part.message + first) for part in parts)

    for group in _groups(path, index):
        yield from decode(*group)
    if failures and not counts.used:
        raise failures[0]


def _groups(path: Path, index: list[_Entry]) -> Iterator[tuple[list[bytes], int]]:
    """Neighbouring messages of one template, and the number of the first."""
    ends = np.cumsum([entry.size for entry in index]) // _BYTES_AT_ONCE
    with path.open("rb") as file:
        for _, group in groupby(range(len(index)), lambda k: (index[k].run, ends[k])):
            numbers = list(group)
            yield [file.read(index[k].size) for k in numbers], numbers[0]


def _with_earth2bufr(messages: list[bytes]) -> list[Reports]:
    with NamedTemporaryFile(prefix="firstguess-") as file:
        file.writelines(messages)
        file.flush()
        return list(ncep_decoder.reports(Path(file.name)))


def _with_eccodes(message: bytes) -> list[Reports]:
    from firstguess_obsproc.readers.wmo_decoder import reports

    return reports(message)


def _tabulate(
    path: Path, parts: Iterable[Reports], index: list[_Entry], window: Window | None, counts: Counts
) -> Iterator[Decoded]:
    updates = np.array([entry.update for entry in index], np.uint8)
    implied = np.array([satellite_winds.IMPLIED_METHODS.get(e.kind, np.nan) for e in index])
    spots = sum(e.reports * radiances.most_values(e.kind) for e in index if e.kind in _SOUNDERS)
    total, stride = 0, 1 + spots // MOST_RADIANCES
    for part in parts:
        update = updates[part.message]
        if (kind := index[part.message[0]].kind) in _SOUNDERS:
            table = radiances.from_bufr(part, kind, stride, counts)
        elif kind in (OCCULTATION, "NC003010"):
            table = occultations.from_bufr(part, update, counts)
        else:
            table = satellite_winds.from_bufr(part, update, implied[part.message], counts)
        if (total := total + len(table)) > MAX_VALUES:
            raise InputError(f"{path}: over the limit of {MAX_VALUES:,} values; split it by time")
        yield Decoded(table, Counts()).within(window)
    yield Decoded(Observations.concatenate([]), counts)
