"""Changing a run directory: one writer at a time, and each cycle whole or not at all."""

from __future__ import annotations

import json
import os
import shutil
import socket
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from datetime import UTC, datetime, timedelta
from pathlib import Path
from typing import Any, BinaryIO

from filelock import FileLock, Timeout

from firstguess.config.run import KeepSettings
from firstguess.core.errors import RunError
from firstguess.store.layout import RECORD, RESTART, SUPERSEDED, WORK, iso, name_of
from firstguess.store.reading import StoredCycle, list_cycles, read_note
from firstguess_obsproc.errors import InputError

_A_MONDAY = datetime(1970, 1, 5, tzinfo=UTC)  # where the periods between checkpoints begin


class Writer:
    """Changes a run directory. Get one from `lock`."""

    def __init__(self, directory: Path) -> None:
        self.directory = directory
        self._scratch = directory / WORK / "scratch"
        self._superseded = directory / SUPERSEDED

    @contextmanager
    def staging(self) -> Iterator[Path]:
        """An empty folder to fill and publish. Whatever is not published is removed."""
        shutil.rmtree(self._scratch, ignore_errors=True)
        (self._scratch / "new").mkdir(parents=True)
        try:
            yield self._scratch / "new"
        finally:
            shutil.rmtree(self._scratch, ignore_errors=True)

    def place_of(self, time: datetime) -> StoredCycle:
        """Where the cycle of this time is, or will be."""
        return StoredCycle(self.directory / name_of(time), time)

    def predecessor(self, time: datetime) -> StoredCycle:
        """What a new cycle of this time would replace, if it exists."""
        cycle = self.place_of(time)
        return cycle if cycle.path.exists() else StoredCycle(self._superseded / name_of(time), time)

    def publish(self, staged: Path, time: datetime) -> StoredCycle:
        """Put a staged folder in place, instead of any cycle of that time."""
        cycle = self.place_of(time)
        _sync(staged)
        if cycle.path.exists():
            self.supersede(cycle)
        staged.rename(cycle.path)
        _sync(self.directory)
        if (old := self._superseded / cycle.path.name).exists():
            self.discard(StoredCycle(old, time))
            with suppress(OSError):
                self._superseded.rmdir()  # only if it is empty
        return cycle

    def supersede(self, cycle: StoredCycle) -> None:
        """Take a cycle out of the run, and keep it until one of its time is published."""
        check_ours(cycle)
        self._superseded.mkdir(exist_ok=True)
        if (place := self._superseded / cycle.path.name).exists():
            self.discard(StoredCycle(place, cycle.time))
        cycle.path.rename(place)
        _sync(self.directory)

    def discard(self, cycle: StoredCycle) -> None:
        """A rename comes first, so that a kill never leaves half a cycle under its name."""
        check_ours(cycle)
        self._scratch.mkdir(exist_ok=True)
        old = cycle.path.rename(self._scratch / cycle.path.name)
        _sync(cycle.path.parent)
        shutil.rmtree(old)

    def prune(self, latest: datetime, step: timedelta, keep: KeepSettings) -> None:
        """Apply retention to the cycles before `latest`, whose restart is known to be good."""
        restart_lives = keep.restarts * step
        cycle_lives = max(restart_lives, timedelta(days=keep.days) + step) if keep.days else None
        policy, last_time = keep.model_dump(), read_note(self.directory, "retention")
        if last_time == policy | {"latest": iso(latest)}:
            return
        if last_time == policy | {"latest": iso(latest - step)}:  # Only two have come of age since.
            cycles = [self.place_of(latest - age) for age in (restart_lives, cycle_lives) if age]
        else:
            cycles = list_cycles(self.directory)
        for cycle in cycles:
            age = latest - cycle.time
            if age < restart_lives or not cycle.path.exists():
                continue
            if cycle_lives and age >= cycle_lives:
                self.discard(cycle)
            elif not _opens_period(cycle.time, step, keep.checkpoint_days):
                (cycle.path / RESTART).unlink(missing_ok=True)
        self.note("retention", policy | {"latest": iso(latest)})

    def note(self, name: str, content: dict[str, Any]) -> None:
        """Leave something for `reading.read_note`. An unchanged note is not written again."""
        path, data = self.directory / WORK / f"{name}.json", json.dumps(content).encode()
        if not path.is_file() or path.read_bytes() != data:
            path.parent.mkdir(exist_ok=True)
            with create(path.with_suffix(".new")) as file:
                file.write(data)
            path.with_suffix(".new").replace(path)


@contextmanager
def lock(directory: Path) -> Iterator[Writer]:
    """The kernel holds the lock, and so frees it however its holder dies."""
    is_new, path = not directory.exists(), directory / WORK / "lock"
    try:
        path.parent.mkdir(parents=True, exist_ok=True)
        held = FileLock(path, blocking=False, fallback_to_soft=False).acquire()
    except Timeout:
        holder = path.read_text(errors="replace") or "another process"
        raise RunError(f"{directory} is busy: {holder} is writing there. Try again later") from None
    except (FileExistsError, NotADirectoryError, PermissionError) as error:
        raise InputError(f"{directory}: {error.strerror}; choose another --out") from None
    with held:
        with suppress(OSError):
            path.write_text(f"process {os.getpid()} on {socket.gethostname()}")
        shutil.rmtree(path.with_name("scratch"), ignore_errors=True)
        try:
            yield Writer(directory)
        finally:
            with suppress(OSError):
                if list_cycles(directory):
                    path.unlink()
                else:  # A failed first start leaves nothing.
                    shutil.rmtree(path.parent)
                    if is_new:
                        directory.rmdir()  # only if it is empty


@contextmanager
def create(path: Path) -> Iterator[BinaryIO]:
    """A file that is on the disk when the block ends. Some file systems fail only at the sync."""
    try:
        with path.open("wb") as file:
            yield file
            file.flush()
            os.fsync(file.fileno())
    except OSError as error:
        error.filename = error.filename or str(path)
        raise


def check_ours(cycle: StoredCycle) -> None:
    """Other programs name folders by date too, and theirs must never be removed."""
    if not (cycle.path / RECORD).is_file():
        raise InputError(
            f"{cycle.path}: named like a cycle but has no {RECORD}; "
            "move it away, or choose another --out"
        )


def _opens_period(time: datetime, step: timedelta, days: int | None) -> bool:
    return days is not None and (time - _A_MONDAY) % timedelta(days=days) < step


def _sync(folder: Path) -> None:
    descriptor = os.open(folder, os.O_RDONLY)
    try:
        os.fsync(descriptor)
    finally:
        os.close(descriptor)
