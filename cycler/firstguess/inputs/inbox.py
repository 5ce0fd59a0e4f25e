"""Which files hold a cycle's observations, whether they have all arrived, and reading them."""

from __future__ import annotations

import logging
from collections.abc import Collection, Iterable
from dataclasses import dataclass, field
from datetime import datetime
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np

from firstguess.config.run import Config
from firstguess.config.timetable import HOUR, REACH, floor
from firstguess.core.mapping import Map
from firstguess.inputs import patterns
from firstguess.inputs.catalogue import Catalogue, ObsFile, detached, version_of
from firstguess.inputs.provider import Downloads, Provider
from firstguess.store.layout import name_of, sha256
from firstguess_obsproc.errors import IncompleteError, InputError, first_and_more
from firstguess_obsproc.observations import Observations
from firstguess_obsproc.readers import Decoded, read_observations, touches
from firstguess_obsproc.readers.decoded import Window, to_numpy

log = logging.getLogger(__name__)

Request = tuple[ObsFile, Window]  # a version of a file, and the times to decode from it


@dataclass
class Delivery:
    """What there is for one cycle. Until the cut-off, any fault or doubt is a reason to wait."""

    time: datetime
    between: tuple[datetime, ...] = ()  # earlier windows, whose reports are taken if present
    files: list[ObsFile] = field(default_factory=list)
    faults: list[InputError] = field(default_factory=list)  # after it, `on_missing` decides
    doubts: list[str] = field(default_factory=list)  # after it, these are warnings
    strays: list[str] = field(default_factory=list)  # files in folders that hold no observations
    absence: IncompleteError | None = None  # the fault, if it is that nothing has come
    optional: tuple[Path, ...] = ()  # downloads whose faults are only warnings
    lacks: list[str] = field(default_factory=list)  # warnings that never delay the cycle
    tables: list[Observations] = field(default_factory=list)
    inputs: list[dict[str, Any]] = field(default_factory=list)  # for cycle.json

    @property
    def window(self) -> Window:
        return self.time - REACH, self.time + REACH

    @property
    def period(self) -> Window:
        """The window, with those since the last analysis."""
        return min((self.time, *self.between)) - REACH, self.time + REACH

    def keep_only(self, checksums: Collection[str]) -> None:
        """Leave out the files whose SHA-256 is not among these."""
        kept = [n for n, entry in enumerate(self.inputs) if entry["sha256"] in checksums]
        self.tables, self.inputs = [self.tables[n] for n in kept], [self.inputs[n] for n in kept]

    def blame(self, path: Path, error: InputError) -> None:
        if path in self.optional:
            self.lacks.append(str(error))
        else:
            self.faults.append(error)

    def is_meant(self, entry: ObsFile, window: Window | None = None) -> bool:
        """False for a neighbouring cycle's file that only spills over into the window."""
        assert isinstance(entry.span, tuple)
        (first, last), (start, end) = entry.span, window or self.window
        middle = first + (last - first) / 2
        return start <= middle < end or touches(entry.span, (start + HOUR, end - HOUR))


class Inbox:
    def __init__(self, config: Config, catalogue: Catalogue, mapper: Map) -> None:
        self._config, self._catalogue, self._mapper = config, catalogue, mapper
        self._decoded: dict[Request, tuple[Decoded, str] | InputError] = {}
        self._strays: set[str] = set()  # that have been logged

    def earliest_cycle(self) -> datetime | None:
        """The six-hourly cycle at which the files begin, if they can all be listed."""
        if any(map(patterns.is_template, self._config.obs)):
            return None
        named = set(filter(patterns.is_file, self._config.obs))
        paths = named.union(*(self._expand(entry, []) for entry in self._config.obs))
        entries = self._catalogue.look_up(paths, self._config.columns)
        if spans := [entry.span for entry in entries.values() if isinstance(entry.span, tuple)]:
            first, last = min(spans)
            # The first cycle that the file is meant for, and does not merely spill into.
            return floor(first + min(HOUR, (last - first) / 2) + REACH, 2 * REACH)
        for path in sorted(named):
            if isinstance(error := entries[path].span, InputError):
                raise error
        return None

    def receive(
        self,
        time: datetime,
        provider: Provider | None,
        settled: datetime | None,
        between: tuple[datetime, ...] = (),
    ) -> Delivery:
        """Gather and, unless it would be in vain, decode. `settled` is None after the cut-off."""
        downloads, late = Downloads(), list[InputError]()
        try:
            downloads = provider.observations(time, between) if provider else downloads
        except IncompleteError as error:
            late.append(error)
        for _ in range(3):  # A file that is appended to for ever may change during a read.
            delivery = self.survey(time, between, downloads)
            delivery.faults[:0] = late
            delivery.doubts += [
                f"{entry.path} is still changing"
                for entry in delivery.files
                if settled and entry.changed > settled and entry.path not in downloads.paths
                if isinstance(entry.span, tuple) and touches(entry.span, delivery.window)
            ]
            waits = settled and (delivery.faults or delivery.doubts)
            if waits or (delivery.faults and self._config.on_missing == "fail"):
                break
            self._read(delivery)
            if all(version_of(entry.path) == entry.version for entry in delivery.files):
                for stray in sorted(set(delivery.strays) - self._strays):
                    log.warning("passed over %s", stray)
                self._strays = set(delivery.strays)
                break
        return delivery

    def release(self, time: datetime) -> None:
        """Keep only the decoded reports that a cycle after this one will take."""
        self._decoded = {key: v for key, v in self._decoded.items() if key[1][1] > time + REACH}

    def survey(
        self, time: datetime, between: tuple[datetime, ...] = (), downloads: Downloads | None = None
    ) -> Delivery:
        """What the files hold for a cycle, by their times alone."""
        downloads = downloads or Downloads()
        delivery = Delivery(time, between, optional=downloads.optional, lacks=[*downloads.warnings])
        named = {*downloads.paths, *filter(patterns.is_file, self._config.obs)}
        feeds: dict[Path, set[Path]] = {}
        loose: set[Path] = set()  # in folders and globs, where an unreadable file has no time
        earlier: set[Path] = set()  # named for the hours between the windows
        for feed in self._config.obs:
            if patterns.is_template(feed):
                named |= self._expand(feed, _hours([time], -3, 3))
                earlier |= self._expand(feed, _hours(between, -3, 3))
                feeds[feed] = self._expand(feed, _hours([*between, time], -6, 7))
            elif feed not in named:
                feeds[feed] = self._expand(feed, [])
                loose |= feeds[feed]

        entries = self._catalogue.look_up(named.union(*feeds.values()), self._config.columns)
        for path, entry in sorted(entries.items()):
            if isinstance(entry.span, tuple):
                if touches(entry.span, delivery.period):
                    delivery.files.append(entry)
            elif path in named:
                delivery.blame(path, entry.span)
            elif path in earlier:
                delivery.lacks.append(str(entry.span))
            elif path in loose and entry.changed >= delivery.window[0]:  # else it is too old
                cut_short = isinstance(entry.span, IncompleteError)
                (delivery.doubts if cut_short else delivery.strays).append(str(entry.span))

        meant = {entry.path for entry in delivery.files if delivery.is_meant(entry)}
        if meant:
            silent = (feed for feed, paths in feeds.items() if not paths & meant)
            delivery.doubts += [f"{feed} has nothing for {name_of(time)}" for feed in silent]
        elif not delivery.faults:
            delivery.faults.append(self._nothing(delivery))
        return delivery

    def _read(self, delivery: Delivery) -> None:
        """Add the tables to a delivery, or the faults that only decoding shows."""
        wanted = [(entry, self._stretch(entry, delivery)) for entry in delivery.files]
        self._decoded = {key: self._decoded[key] for key in wanted if key in self._decoded}
        new = [key for key in wanted if key not in self._decoded]
        decode = partial(_decode, self._config.columns)
        self._decoded.update(zip(new, self._mapper(decode, new), strict=True))
        arrived = arrived_earlier = False  # reports of its window, and of those before
        start = to_numpy(delivery.window[0])
        for entry, stretch in wanted:
            result = self._decoded[entry, stretch]
            if isinstance(result, InputError):
                del self._decoded[entry, stretch]  # Its cause may pass.
                if delivery.is_meant(entry):
                    delivery.blame(entry.path, result)
                elif delivery.is_meant(entry, delivery.period):
                    delivery.lacks.append(str(result))
                continue
            decoded, digest = result
            # A cycle's own prepbufr stays whole, so that each report in it is given a fate.
            window = None if stretch == delivery.period else delivery.period
            table = decoded.within(window).observations
            early = int(np.count_nonzero(table.time < start)) if delivery.between else 0
            arrived |= len(table) > early and delivery.is_meant(entry)
            if delivery.is_meant(entry, delivery.period):
                arrived_earlier |= early > 0
                delivery.lacks += decoded.warnings
            delivery.tables.append(table)
            delivery.inputs.append(
                {"path": str(entry.path), "sha256": digest, "values": len(table)}
                | {"messages": decoded.messages.as_dict()}
            )
        if not arrived:
            delivery.faults = delivery.faults or [self._nothing(delivery)]
        if not (arrived or arrived_earlier):
            delivery.tables.clear()
            delivery.inputs.clear()

    def _stretch(self, entry: ObsFile, delivery: Delivery) -> Window:
        """A file of many cycles is decoded a quarter at a time: rarely, and in little memory."""
        assert isinstance(entry.span, tuple)
        step, time = self._config.step, delivery.time
        length = step * max(1, (entry.span[1] - entry.span[0]) // (4 * step))
        first = time - (time - floor(time, length)) // step * step
        return first - (time - delivery.period[0]), first + length - step + REACH

    def _expand(self, entry: Path, hours: list[datetime]) -> set[Path]:
        """GRIB counts as observations, so the guess and the run's own output must be left out."""
        config = self._config
        guesses, out = {*config.first_guess, config.cold_start}, config.out.absolute()
        paths = patterns.expand(entry, hours) - guesses
        if out in (entry, *entry.parents):
            return paths
        return {path for path in paths if out not in path.parents}

    def _nothing(self, delivery: Delivery) -> IncompleteError:
        where = first_and_more(self._config.obs or ["the downloads"])
        clues = delivery.doubts + delivery.strays + delivery.lacks
        clue = "".join(f" ({text})" for text in clues[:1])
        message = f"no observations for {name_of(delivery.time)} in {where}{clue}"
        delivery.absence = IncompleteError(message)
        return delivery.absence


def _hours(times: Iterable[datetime], first: int, stop: int) -> list[datetime]:
    return [time + n * HOUR for time in times for n in range(first, stop)]


def _decode(columns: dict[str, str], request: Request) -> tuple[Decoded, str] | InputError:
    entry, window = request
    try:
        result = read_observations(entry.path, window, columns), sha256(entry.path)
    except InputError as error:
        return detached(error)
    if version_of(entry.path) != entry.version:
        return IncompleteError(f"{entry.path}: changed while it was being read")
    return result
