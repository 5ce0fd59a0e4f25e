"""Observations and a first guess from NCEP's Global Data Assimilation System."""

from __future__ import annotations

import hashlib
import logging
import threading
from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import suppress
from dataclasses import dataclass, replace
from datetime import datetime, timedelta
from functools import partial
from pathlib import Path
from time import monotonic

from firstguess.config.gdas import GdasSettings
from firstguess.config.timetable import HOUR, Clock, floor
from firstguess.core.errors import RunError
from firstguess.inputs.download import archives, fetching, inventory
from firstguess.inputs.download.archives import NOMADS_SPACING, Place
from firstguess.inputs.download.cache import DownloadCache
from firstguess.inputs.download.fetching import CYCLE, key_of
from firstguess.inputs.download.host import Absent, Host, Unavailable
from firstguess.inputs.provider import Downloads, UnpublishedError
from firstguess.store.layout import name_of
from firstguess_obsproc.channels import Channels
from firstguess_obsproc.errors import InputError

log = logging.getLogger(__name__)

REST = 600.0  # seconds for which an archive that failed is asked last
_EMBARGO = timedelta(days=3)  # aircraft reports are restricted for two days, then posted daily

Fetch = Callable[
    [DownloadCache, str, Host, str], None
]  # puts this host's path in the cache, by this key


@dataclass(frozen=True)
class Sighting:
    kind: str
    what: str
    found: str | None  # its address
    denials: tuple[str, ...] = ()  # of the archives that were asked; none if none can have it
    failures: tuple[str, ...] = ()


class _Miss(Exception):
    """No place gave the file. Each archive that was asked either denied having it, or failed."""

    def __init__(self, denials: dict[str, str], failures: dict[str, str]) -> None:
        super().__init__("; ".join((denials | failures).values()))
        self.denials, self.failures = denials, failures

    def as_error(self, what: str, remedy: str) -> Exception:
        if self.failures:
            return RunError(
                f"could not fetch the {what} ({'; '.join(self.failures.values())}).\nRun again "
                f"later, or do without that archive: --set gdas.{next(iter(self.failures))}=null"
            )
        asked = str(self) or "those that are switched on do not cover that date"
        return UnpublishedError(f"no archive has the {what} under a known name ({asked}); {remedy}")


class Gdas:
    """A `Provider`. Building one touches neither the disk nor the network."""

    def __init__(self, settings: GdasSettings, out: Path, clock: Clock) -> None:
        self._clock, self._stop = clock, threading.Event()
        self._cache = DownloadCache(settings.cache or out / ".cache", settings.cache_gb * 1e9)
        self._hosts = {
            name: Host(base, settings.timeout_seconds, settings.attempts, self._stop)
            for name in ("nomads", "gdex", "nnja", "aws", "google")
            if (base := getattr(settings, name))
        }
        if nomads := self._hosts.get("nomads"):
            nomads.spacing, nomads.is_nomads = NOMADS_SPACING, True
        # When each kind may be asked for again, on the monotonic clock.
        self._satellites: dict[str, float] = dict.fromkeys(settings.satellites, 0.0)
        self._gives_carried = settings.carried
        self._ahead: threading.Thread | None = None
        self._fetched: dict[datetime, Downloads] = {}  # ahead of their cycle

    def observations(self, time: datetime, between: Sequence[datetime] = ()) -> Downloads:
        if self._ahead:
            self._ahead.join()
        prefetched, self._fetched = self._fetched.get(time), {}
        if prefetched and all(path.exists() for path in prefetched.paths):
            self._cache.in_use = {path.stem for path in prefetched.paths}
            return prefetched
        self._cache.in_use = set()
        return self._gather(time, between)

    def first_guess(self, times: Sequence[datetime], channels: Channels) -> list[Path]:
        """From GDAS runs before the last time, which have not seen the observations to come."""
        files = []
        for time, run, places in self._forecasts(times):
            if not places:
                log.warning("no archive has fields of %s: starting from climatology", name_of(run))
                return []
            what = f"first guess for {name_of(time)}"
            try:
                files.append(self._fields(time, run, places, channels, what))
            except _Miss as miss:
                raise miss.as_error(what, "give --first-guess or --cold-start") from None
        return files

    def carried(self, time: datetime, channels: Channels, optional: bool) -> list[Path]:
        """From the run before, which is published hours ahead of this time's observations."""
        ((_, run, places),) = self._forecasts([time])
        channels = tuple(channel for channel in channels if channel.variable in inventory.CARRIED)
        if not (self._gives_carried and places and channels):
            return []
        what = f"carried fields for {name_of(time)}"
        try:
            return [self._fields(time, run, places, channels, what, spare=optional)]
        except _Miss as miss:
            raise miss.as_error(what, "name files of them with --set carried=PATH") from None

    def _fields(
        self,
        time: datetime,
        run: datetime,
        places: list[Place],
        channels: Channels,
        what: str,
        spare: bool = False,
    ) -> Path:
        selection = hashlib.sha256(" ".join(sorted(map(str, channels))).encode()).hexdigest()[:8]
        key = key_of(run, f"f{(time - run) // HOUR:03}.{selection}")
        fetch = partial(fetching.fields, run=run, time=time, channels=channels)
        return self._obtain(key, places, fetch, what, spare)

    def survey(
        self, time: datetime, guess: Sequence[datetime], carried: Sequence[datetime] = ()
    ) -> Iterator[Sighting]:
        """Where this cycle's files are, and the fields for those times. Nothing is kept."""
        _check_cycle(time)
        now, down = self._clock(), dict[str, str]()
        wanted = {
            "prepbufr": ("early prepbufr", archives.prepbufr_places(time, now)),
            "aircraft": ("late prepbufr, with aircraft", archives.aircraft_places(time, now)),
        }
        for kind in self._satellites:
            wanted[kind] = (
                archives.SATELLITE_FILES[kind].what,
                archives.satellite_places(kind, time, now),
            )
        for kind, (what, places) in wanted.items():
            what = f"{what} for {name_of(time)}"
            if cached := self._cache.named(key_of(time, kind)):
                yield Sighting(kind, what, str(cached[0]))
            else:
                yield self._sight(kind, what, self._switched_on(places), down)
        for kind, times in ("first guess", guess), ("carried fields", carried):
            for valid, _, files in self._forecasts(times):
                indexes = [(name, f"{path}.idx") for name, path in files]
                yield self._sight(kind, f"{kind} for {name_of(valid)}", indexes, down)

    def _sight(self, kind: str, what: str, places: list[Place], down: dict[str, str]) -> Sighting:
        """`down` collects the archives that failed, so that each is waited for only once."""
        denials = dict[str, str]()
        address = None
        for name, path in places:
            url = f"{self._hosts[name].base}/{path}"
            try:
                if name not in down and not address:
                    self._hosts[name].probe(path)
                    address = url
            except Absent as error:
                denials.setdefault(name, f"{url}: {error}")
            except Unavailable as error:
                down[name] = f"gdas.{name} failed at {url}: {error}"
        failures = tuple(down[name] for name in dict(places) if name in down)
        return Sighting(kind, what, address, tuple(denials.values()), failures)

    def prefetch(self, time: datetime, between: Sequence[datetime] = ()) -> None:
        def work() -> None:
            with suppress(Exception):  # `observations` will try again, and report it.
                self._fetched[time] = self._gather(time, between)

        if not (self._ahead and self._ahead.is_alive()):
            # A daemon, so that a silent server cannot hold up the exit.
            self._ahead = threading.Thread(target=work, name="prefetch", daemon=True)
            self._ahead.start()

    def close(self) -> None:
        self._stop.set()
        if self._ahead:
            self._ahead.join(1)  # long enough to remove its part, if bytes are flowing

    def _gather(self, time: datetime, between: Sequence[datetime]) -> Downloads:
        _check_cycle(time)
        try:
            current = self._cycle(time, spare=False)
        except _Miss as miss:
            remedy = "try later, give --obs, or --set on_missing=forecast-only"
            raise miss.as_error(f"observations for {name_of(time)}", remedy) from None
        optional = list(current.optional)
        for earlier in between:
            try:
                downloads = self._cycle(earlier, spare=True)
            except (_Miss, OSError) as miss:
                downloads = Downloads(
                    warnings=(f"{name_of(time)} does without its files ({miss})",)
                )
            optional += downloads.paths
            for warning in downloads.warnings:
                log.warning("%s: %s", name_of(earlier), warning)
        return replace(current, optional=tuple(optional))

    def _cycle(self, time: datetime, spare: bool) -> Downloads:
        prepbufr, warnings = self._prepbufr(time, spare)
        optional = []
        for kind, not_before in self._satellites.items():
            places = self._switched_on(archives.satellite_places(kind, time, self._clock()))
            what, began = f"{archives.SATELLITE_FILES[kind].what} for {name_of(time)}", monotonic()
            fetch, resting = partial(fetching.satellite, time=time), began < not_before
            try:
                key = key_of(time, kind)
                optional.append(self._obtain(key, [] if resting else places, fetch, what))
            except (_Miss, OSError) as miss:  # such as a disk that has no room for them
                if places:
                    cause = str(miss) or "their archive has just failed"
                    warnings.append(f"made without {archives.SATELLITE_FILES[kind].what} ({cause})")
                if isinstance(miss, _Miss) and miss.failures:
                    # A server that hangs thus costs a long replay a tenth of its time at most.
                    self._satellites[kind] = monotonic() + 10 * (monotonic() - began)
        return Downloads((prepbufr,), tuple(optional), tuple(warnings))

    def _prepbufr(self, time: datetime, spare: bool) -> tuple[Path, list[str]]:
        """Both kinds of copy, merged. If only one is to be had, a warning says what it lacks."""
        self._cache.in_use.add(merged := key_of(time, "merged"))
        if cached := self._cache.find(merged):
            return cached, []
        now, what = self._clock(), f"observations for {name_of(time)}"
        copies, misses = dict[str, Path](), dict[str, _Miss]()
        places = {
            "prepbufr": self._switched_on(archives.prepbufr_places(time, now)),
            "aircraft": self._switched_on(archives.aircraft_places(time, now)),
        }
        fetch = partial(fetching.prepbufr, time=time)
        for kind in sorted(places, key=lambda kind: all(map(self._failed_lately, places[kind]))):
            spare |= bool(copies)
            try:
                copies[kind] = self._obtain(key_of(time, kind), places[kind], fetch, what, spare)
            except _Miss as miss:
                misses[kind] = miss
        if not copies:
            early, late = misses["prepbufr"], misses["aircraft"]
            raise _Miss(late.denials | early.denials, late.failures | early.failures)
        if not misses:
            with self._cache.part() as part:
                whole = fetching.merge(copies["prepbufr"], copies["aircraft"], part)
                return self._cache.keep(part, merged) if whole == part else whole, []

        ((kind, cause),), (copy,) = misses.items(), copies.values()
        if time < archives.FIRST_TAR:  # There was only ever one copy.
            return copy, []
        lack = "the restricted aircraft reports are missing"
        lack = lack if kind == "aircraft" else "many radiosondes may be missing"
        lack += f" ({cause})" if str(cause) else ""
        if str(cause) and now - time > _EMBARGO:
            return copy, [lack]
        # Every cycle of such a run lacks them, so `status` should not take it for a fault.
        log.warning("%s: %s", name_of(time), lack)
        return copy, []

    def _forecasts(
        self, times: Sequence[datetime]
    ) -> Iterator[tuple[datetime, datetime, list[Place]]]:
        """Each time, the run whose forecast is valid then, and where that forecast may be."""
        for time in times:
            run = min(floor(time, CYCLE), max(times) - CYCLE)
            places = archives.grib_places(run, (time - run) // HOUR, self._clock())
            yield time, run, self._switched_on(places)

    def _switched_on(self, places: Iterable[Place]) -> list[Place]:
        return [place for place in places if place[0] in self._hosts]

    def _obtain(
        self, key: str, places: Iterable[Place], fetch: Fetch, what: str, spare: bool = False
    ) -> Path:
        """From the cache, or else from the first place that has it.

        A `spare` file is not worth waiting again for an archive that has just failed.
        """
        self._cache.in_use.add(key)
        if cached := self._cache.find(key):
            return cached
        denials: dict[str, str] = {}
        failures: dict[str, str] = {}
        for name, path in sorted(places, key=self._failed_lately):
            host = self._hosts[name]
            if (spare or name in failures) and self._failed_lately((name, path)):
                failures.setdefault(name, f"{host.base}: it has just failed")
                continue
            try:
                fetch(self._cache, key, host, path)
            except Absent as error:
                denials.setdefault(name, f"{host.base}/{path}: {error}")
            except Unavailable as error:
                failures.setdefault(name, f"{host.base}/{path}: {error}")
            else:
                self._cache.prune()
                if cached := self._cache.find(key):
                    for failure in failures.values():
                        log.warning("%s", failure)
                    log.info("%s from %s/%s", what, host.base, path)
                    return cached
                denials.setdefault(name, f"{host.base}/{path}: it lacks this cycle")
        raise _Miss(denials, failures)

    def _failed_lately(self, place: Place) -> bool:
        return monotonic() < self._hosts[place[0]].failed_at + REST


def _check_cycle(time: datetime) -> None:
    if time != floor(time, CYCLE):
        raise InputError(f"GDAS has no cycle {name_of(time)}: start at 00, 06, 12 or 18 UTC")
