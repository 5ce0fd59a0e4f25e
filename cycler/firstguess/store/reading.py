"""Reading a run directory. Nothing here writes, and only loading a restart imports torch."""

from __future__ import annotations

import json
import os
import re
from contextlib import suppress
from dataclasses import dataclass
from datetime import UTC, datetime
from pathlib import Path
from typing import TYPE_CHECKING, Any

from firstguess.store.layout import FEEDBACK, FORMAT, RECORD, RESTART, WORK, sha256
from firstguess_obsproc.errors import InputError

if TYPE_CHECKING:
    from firstguess.core.restart import Restart

CHECKED = 6  # how many of the latest cycles `status` and `run` test for damage

_REMEDY = "make the cycle again with `firstguess run --redo-from`"


class DamagedError(InputError):
    """A stored file is absent, or is not what was written."""


@dataclass(frozen=True)
class StoredCycle:
    path: Path
    time: datetime

    def record(self) -> dict[str, Any]:
        """The contents of cycle.json."""
        path = self.path / RECORD
        try:
            record: dict[str, Any] = json.loads(path.read_bytes())
            version = int(record["format"])
        except (FileNotFoundError, ValueError, KeyError, TypeError):
            raise DamagedError(f"{path}: absent or damaged; {_REMEDY}") from None
        if version > FORMAT:
            raise InputError(f"{path}: format {version} is from a later release; upgrade")
        return record

    def is_analysed(self) -> bool:
        """False if it is absent. Without a record, the feedback tells whether anything came."""
        try:
            return self.record().get("status") == "analysed"
        except DamagedError:
            import pyarrow.parquet as pq

            with suppress(OSError, ValueError):
                return bool(pq.read_metadata(self.path / FEEDBACK).num_rows)
            return self.path.exists()

    def check_restart(self) -> Path:
        return self.file(RESTART)

    def file(self, name: str) -> Path:
        """One of its files, once its checksum has been found right."""
        path, recorded = self.path / name, self.record().get("files", {})
        if not path.is_file():
            keep = "raise keep.restarts and " if name == RESTART else ""
            raise DamagedError(f"{path}: no longer kept; {keep}{_REMEDY}")
        if sha256(path) != recorded.get(name):
            raise DamagedError(f"{path}: damaged, for its checksum is wrong; {_REMEDY}")
        return path

    def damaged(self) -> list[str]:
        """The names of its products that are absent, or are not what was written."""
        try:
            recorded = self.record()["files"]
        except (DamagedError, KeyError):
            return [RECORD]
        products = (self.path / name for name in recorded if name != RESTART)
        return [p.name for p in products if not p.is_file() or sha256(p) != recorded[p.name]]

    def restart(self) -> Restart:
        from firstguess.store.restart_file import read_restart

        return read_restart(self.check_restart())


def list_cycles(directory: Path) -> list[StoredCycle]:
    """The published cycles, oldest first; none if the directory does not exist."""
    if not directory.is_dir():
        return []
    with os.scandir(directory) as entries:
        times = {entry.name: _time_of(entry.name) for entry in entries if entry.is_dir()}
    return [StoredCycle(directory / name, time) for name, time in sorted(times.items()) if time]


def open_cycles(directory: Path) -> list[StoredCycle]:
    """As `list_cycles`, for a directory that a user says is a run."""
    if cycles := list_cycles(directory):
        return cycles
    cause = "holds no cycles" if directory.is_dir() else "no such directory"
    raise InputError(f"{directory}: {cause}; name the --out directory of a run")


def open_cycle(folder: Path) -> StoredCycle:
    """One cycle's folder, under any name."""
    if not (folder / RECORD).is_file():
        cycles = list_cycles(folder)
        example = cycles[-1].path if cycles else "out/1989010106"
        raise InputError(f"{folder}: not a cycle's folder; name one such as {example}")
    record = StoredCycle(folder, datetime.min.replace(tzinfo=UTC)).record()
    return StoredCycle(folder, datetime.fromisoformat(record["time"]))


def read_note(directory: Path, name: str) -> dict[str, Any]:
    """The writer's note of this name. No analysis depends on it, so it may be lost."""
    try:
        return dict(json.loads((directory / WORK / f"{name}.json").read_bytes()))
    except (OSError, ValueError, TypeError):
        return {}


def _time_of(name: str) -> datetime | None:
    if re.fullmatch("[0-9]{10}", name):
        with suppress(ValueError):
            return datetime.strptime(name, "%Y%m%d%H").replace(tzinfo=UTC)
    return None
