"""Observations and a first guess from NCEP's Global Data Assimilation System."""

from __future__ import annotations

import gzip
import hashlib
import io
import logging
import shutil
import tarfile
import threading
import zlib
from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import contextmanager, suppress
from datetime import datetime, timedelta
from functools import partial
from pathlib import Path
from time import monotonic

from firstguess.config.gdas import GdasSettings
from firstguess.config.timetable import HOUR, Clock, floor
from firstguess.core.errors import RunError
from firstguess.inputs.download import inventory
from firstguess.inputs.download.archives import NOMADS_SPACING, Place, grib_places, prepbufr_places
from firstguess.inputs.download.cache import Cache
from firstguess.inputs.download.host import Absent, Host, Unavailable
from firstguess.store.layout import name_of
from firstguess_obsproc.channels import Channels
from firstguess_obsproc.errors import IncompleteError, InputError
from firstguess_obsproc.fields import open_archive
from firstguess_obsproc.readers import time_span

log = logging.getLogger(__name__)

CYCLE = timedelta(hours=6)
MAX_BYTES = 1 << 30  # of a download, and of a tar once unpacked
MAX_INVENTORY_BYTES = 1 << 20
MAX_MEMBERS = 32
REST = 600.0  # seconds for which an archive that failed is asked last

Fetch = Callable[[Host, str], None]  # puts the file at this path of this host in the cache


class Gdas:
    """A `Source`. Building one touches neither the disk nor the network."""

    def __init__(self, settings: GdasSettings, out: Path, clock: Clock) -> None:
        self._clock, self._stop = clock, threading.Event()
        self._cache = Cache(settings.cache or out / ".cache", settings.cache_gb * 1e9)
        spacings = {"nomads": NOMADS_SPACING, "gdex": 0, "nnja": 0, "aws": 0, "google": 0}
        self._hosts = {
            name: Host(base, settings.timeout_seconds, settings.attempts, self._stop, spacing)
            for name, spacing in spacings.items()
            if (base := getattr(settings, name))
        }
        self._ahead: threading.Thread | None = None

    def observations(self, time: datetime) -> list[Path]:
        if self._ahead:
            self._ahead.join()
        self._cache.in_use = set()
        return [self._prepbufr(time)]

    def first_guess(self, times: Sequence[datetime], channels: Channels) -> list[Path]:
        """From GDAS runs before the last time, which have not seen the observations to come."""
        labels = " ".join(sorted([*map(inventory.label, channels), *inventory.SURFACE]))
        selection = hashlib.sha256(labels.encode()).hexdigest()[:8]
        files = []
        for time in times:
            run = min(floor(time, CYCLE), max(times) - CYCLE)
            lead = (time - run) // HOUR
            places = [p for p in grib_places(run, lead, self._clock()) if p[0] in self._hosts]
            if not places:
                log.warning("no archive has fields of %s: starting from climatology", name_of(run))
                return []
            key = f"gdas.{name_of(run)}.f{lead:03}.{selection}"
            fetch = partial(self._fetch_fields, key=key, run=run, time=time, channels=channels)
            what = f"first guess for {name_of(time)}"
            files.append(
                self._obtain(key, places, fetch, what, "give --first-guess or --cold-start")
            )
        return files

    def prefetch(self, time: datetime) -> None:
        def work() -> None:
            with suppress(Exception):  # `observations` will try again, and report it.
                self._prepbufr(time)

        if not (self._ahead and self._ahead.is_alive()):
            # A daemon, so that a silent server cannot hold up the exit.
            self._ahead = threading.Thread(target=work, name="prefetch", daemon=True)
            self._ahead.start()

    def close(self) -> None:
        self._stop.set()
        if self._ahead:
            self._ahead.join(1)  # long enough to remove its part, if bytes are flowing

    def _prepbufr(self, time: datetime) -> Path:
        if time != floor(time, CYCLE):
            raise InputError(f"GDAS has no cycle {name_of(time)}: start at 00, 06, 12 or 18 UTC")
        places = [p for p in prepbufr_places(time, self._clock()) if p[0] in self._hosts]
        fetch, what = partial(self._fetch_prepbufr, time=time), f"observations for {name_of(time)}"
        remedy = "try later, or --set on_missing=forecast-only"
        return self._obtain(_prepbufr_key(time), places, fetch, what, remedy)

    def _obtain(
        self, key: str, places: Iterable[Place], fetch: Fetch, what: str, remedy: str
    ) -> Path:
        """From the cache, or else from the first place that has it."""
        self._cache.in_use.add(key)
        if found := self._cache.find(key):
            return found
        answers: dict[str, str] = {}
        silent: dict[str, str] = {}
        for name, path in sorted(places, key=self._failed_lately):
            host = self._hosts[name]
            if name in silent and self._failed_lately((name, path)):
                continue
            try:
                fetch(host, path)
            except Absent as error:
                answers.setdefault(name, f"{host.base}/{path}: {error}")
            except Unavailable as error:
                silent.setdefault(name, f"{host.base}/{path}: {error}")
            else:
                self._cache.prune()
                if found := self._cache.find(key):
                    for failure in silent.values():
                        log.warning("%s", failure)
                    log.info("%s from %s/%s", what, host.base, path)
                    return found
                answers.setdefault(name, f"{host.base}/{path}: it lacks this cycle")
        if silent:
            raise RunError(
                f"could not fetch the {what} ({'; '.join(silent.values())}).\nRun again later, "
                f"or do without that archive: --set gdas.{next(iter(silent))}=null"
            )
        asked = "; ".join(answers.values()) or "those that are switched on do not cover that date"
        raise IncompleteError(f"no archive has the {what} ({asked}); {remedy}")

    def _failed_lately(self, place: Place) -> bool:
        return monotonic() < self._hosts[place[0]].failed_at + REST

    def _fetch_prepbufr(self, host: Host, path: str, time: datetime) -> None:
        with self._cache.part() as part:
            with part.open("wb") as file:
                host.download(path, file, MAX_BYTES)
            if path.endswith(".tar.gz"):
                self._unpack(part)
            elif (cycle := _cycle_of(part)) == time:
                self._cache.keep(part, _prepbufr_key(time))
            else:
                raise Unavailable(f"it holds {name_of(cycle)}")

    def _unpack(self, tar: Path) -> None:
        """Keep each cycle of a day. Contents tell which is which: members' names are not used."""
        try:
            with tarfile.open(tar, "r:gz") as archive:
                members, size = [], 0
                for member in archive:
                    members.append(member)
                    size += member.size
                    if len(members) > MAX_MEMBERS or size > MAX_BYTES:
                        raise Unavailable(f"over {MAX_MEMBERS} members or {MAX_BYTES:,} bytes")
                # Reading on to the end has gzip test its checksum, before anything is kept.
                if archive.fileobj and len(archive.fileobj.read(1 << 24)) == 1 << 24:
                    raise tarfile.ReadError("bytes after its end")
                for member in members:
                    if member.isfile() and (source := archive.extractfile(member)):
                        with self._cache.part() as part, suppress(Absent, Unavailable):
                            with part.open("wb") as file:
                                shutil.copyfileobj(source, file)
                            self._cache.keep(part, _prepbufr_key(_cycle_of(part)))
        except (tarfile.TarError, gzip.BadGzipFile, zlib.error, EOFError) as error:
            raise Unavailable(f"a damaged tar: {error}") from None

    def _fetch_fields(
        self, host: Host, path: str, key: str, run: datetime, time: datetime, channels: Channels
    ) -> None:
        index = io.BytesIO()
        host.download(f"{path}.idx", index, MAX_INVENTORY_BYTES)
        spans = inventory.spans(index.getvalue().decode("utf-8-sig", "replace"), run, channels)
        with self._cache.part() as part:
            with part.open("wb") as file:
                for span in spans:
                    host.download(path, file, MAX_BYTES, span)
            with _judging(part):
                held = open_archive(part).channels_at(time)
            if not set(channels) <= set(held):
                raise Unavailable("its fields are not those that its .idx lists")
            self._cache.keep(part, key)


def _prepbufr_key(time: datetime) -> str:
    return f"gdas.{name_of(time)}.prepbufr"


def _cycle_of(path: Path) -> datetime:
    with _judging(path):
        first, last = time_span(path)
    if last - first > CYCLE:
        raise Unavailable("it holds more than one cycle")
    return floor(first + (last - first + CYCLE) / 2, CYCLE)


@contextmanager
def _judging(part: Path) -> Iterator[None]:
    """A reader's verdict on a download is one on the archive's file."""
    try:
        yield
    except IncompleteError:
        raise Absent("empty or cut short on the server") from None
    except InputError as error:
        cause = str(error).removeprefix(str(part)).lstrip(":, ").partition(";")[0]
        raise Unavailable(f"not the file expected: {cause}") from None
