"""Downloading each kind of file, and keeping it only if it holds what it should."""

from __future__ import annotations

import gzip
import io
import shutil
import tarfile
import zlib
from collections import Counter
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from datetime import datetime, timedelta
from pathlib import Path

from firstguess.config.timetable import REACH, floor
from firstguess.inputs.download import inventory
from firstguess.inputs.download.cache import DownloadCache
from firstguess.inputs.download.host import Absent, Host, Unavailable
from firstguess.store.layout import name_of
from firstguess_obsproc.channels import Channels
from firstguess_obsproc.errors import IncompleteError, InputError
from firstguess_obsproc.fields import open_archive
from firstguess_obsproc.readers import time_span
from firstguess_obsproc.readers.bufr import split
from firstguess_obsproc.readers.containers import members
from firstguess_obsproc.readers.ncep_tables import Dump, separate

CYCLE = timedelta(hours=6)
MAX_BYTES = 1 << 30  # of a download, and of a tar once unpacked
MAX_INVENTORY_BYTES = 1 << 20
MAX_MEMBERS = 32


def key_of(time: datetime, kind: str) -> str:
    return f"gdas.{name_of(time)}.{kind}"


def prepbufr(cache: DownloadCache, key: str, host: Host, path: str, time: datetime) -> None:
    with cache.part() as part:
        with part.open("wb") as file:
            host.download(path, file, MAX_BYTES)
        if path.endswith(".tar.gz"):
            _unpack(cache, part)
        elif (cycle := _cycle_of(part)) == time:
            cache.keep(part, key)
        else:
            raise Unavailable(f"it holds {name_of(cycle)}")


def satellite(cache: DownloadCache, key: str, host: Host, path: str, time: datetime) -> None:
    with cache.part() as part:
        with part.open("wb") as file:
            host.download(path, file, MAX_BYTES, hurried=True)
        with _judging(part):
            first, last = time_span(part)
        if first >= time + REACH or last < time - REACH:
            raise Unavailable(f"it holds {name_of(first + (last - first) / 2)}")
        cache.keep(part, key)


def fields(
    cache: DownloadCache,
    key: str,
    host: Host,
    path: str,
    run: datetime,
    time: datetime,
    channels: Channels,
) -> None:
    index = io.BytesIO()
    host.download(f"{path}.idx", index, MAX_INVENTORY_BYTES)
    spans = inventory.spans(index.getvalue().decode("utf-8-sig", "replace"), run, channels)
    with cache.part() as part:
        with part.open("wb") as file:
            for span in spans:
                host.download(path, file, MAX_BYTES, span)
        with _judging(part):
            archive = open_archive(part, carried=True)
        promised = {channel for channel in channels if channel.variable not in inventory.CARRIED}
        if time not in archive.times or not promised <= set(archive.channels_at(time)):
            raise Unavailable("its fields are not those that its .idx lists")
        cache.keep(part, key)


def _unpack(cache: DownloadCache, tar: Path) -> None:
    """Keep each cycle of a day. Contents tell which is which: members' names are not used."""
    try:
        with tarfile.open(tar, "r:gz") as archive:
            entries, size = [], 0
            for member in archive:
                entries.append(member)
                size += member.size
                if len(entries) > MAX_MEMBERS or size > MAX_BYTES:
                    raise Unavailable(f"over {MAX_MEMBERS} members or {MAX_BYTES:,} bytes")
            # Reading on to the end has gzip test its checksum, before anything is kept.
            if archive.fileobj and len(archive.fileobj.read(1 << 24)) == 1 << 24:
                raise tarfile.ReadError("bytes after its end")
            for member in entries:
                if member.isfile() and (source := archive.extractfile(member)):
                    with cache.part() as part, suppress(Absent, Unavailable):
                        with part.open("wb") as file:
                            shutil.copyfileobj(source, file)
                        cache.keep(part, key_of(_cycle_of(part), "prepbufr"))
    except (tarfile.TarError, gzip.BadGzipFile, zlib.error, EOFError) as error:
        raise Unavailable(f"a damaged tar: {error}") from None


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


def merge(first: Path, second: Path, out: Path) -> Path:
    """One prepbufr file from two copies of a cycle. Each type comes from the one with more of it.

    Returns `out`, or one of the copies if the other adds nothing to it.
    """
    copies = _dumps(first), _dumps(second)
    ours, theirs = map(_reports, copies)
    better = {kind for kind in theirs if theirs[kind] > ours[kind]}
    if not better:
        return first
    if theirs >= ours:
        return second
    with out.open("wb") as file:
        for dumps, is_second in zip(copies, (False, True), strict=True):
            for dump in dumps:  # each under its own tables, which the copies need not share
                kept = [m for m in dump.reports if (dump.kind(m) in better) == is_second]
                file.writelines(message.data for message in (dump.tables + kept if kept else ()))
    return out


def _dumps(path: Path) -> list[Dump]:
    files = (member for member in members(path) if member.format == "bufr")
    return [dump for member in files for dump in separate(member.name, split(member))[0]]


def _reports(dumps: list[Dump]) -> Counter[str]:
    counts = Counter[str]()
    for dump in dumps:
        for message in dump.reports:
            counts[dump.kind(message)] += message.subsets
    return counts
