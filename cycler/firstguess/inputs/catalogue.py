"""The times that each observation file holds, found once for each version of the file."""

from __future__ import annotations

import logging
from collections.abc import Collection, Mapping
from contextlib import suppress
from dataclasses import dataclass
from datetime import UTC, datetime
from functools import partial
from pathlib import Path
from typing import Any

from firstguess.core.mapping import Map
from firstguess_obsproc.errors import IncompleteError, InputError
from firstguess_obsproc.readers import Span, time_span

log = logging.getLogger(__name__)

Version = tuple[int, ...]  # size; times of the last write and of any last change, in nanoseconds


@dataclass(frozen=True)
class ObsFile:
    path: Path
    version: Version
    span: Span | InputError

    @property
    def changed(self) -> datetime:
        return datetime.fromtimestamp(self.version[1] / 1e9, UTC)


class Catalogue:
    def __init__(self, note: dict[str, Any], mapper: Map) -> None:
        self._mapper = mapper
        self._entries: dict[Path, ObsFile] = {}
        files = dict(note)
        self._columns = files.pop("columns", None)  # as the user declared them for these times
        with suppress(ValueError, TypeError):  # What is lost is found again.
            for name, (*version, first, last) in files.items():
                span = datetime.fromisoformat(first), datetime.fromisoformat(last)
                self._entries[Path(name)] = ObsFile(Path(name), tuple(version), span)

    def as_note(self) -> dict[str, Any]:
        """Failures are left out, because the next run may have the right to read the file."""
        return {"columns": self._columns} | {
            str(entry.path): [*entry.version, *(time.isoformat() for time in entry.span)]
            for entry in self._entries.values()
            if isinstance(entry.span, tuple)
        }

    def look_up(self, paths: Collection[Path], columns: Mapping[str, str]) -> dict[Path, ObsFile]:
        """An entry for each of these files. All others are forgotten."""
        if columns != self._columns:  # They decide a table's times.
            self._entries, self._columns = {}, dict(columns)
        versions = {path: version_of(path) for path in sorted(paths)}
        entries = {p: e for p, e in self._entries.items() if e.version == versions.get(p)}
        new = [path for path in versions if path not in entries]
        if len(new) > 20:
            log.info("finding the times in %d new files", len(new))
        for path, span in zip(new, self._mapper(partial(_span, columns), new), strict=True):
            entries[path] = ObsFile(path, versions[path], span)
        self._entries = entries
        return entries


def version_of(path: Path) -> Version:
    try:
        status = path.stat()
    except OSError:
        return 0, 0, 0
    return status.st_size, status.st_mtime_ns, status.st_ctime_ns


def _span(columns: Mapping[str, str], path: Path) -> Span | InputError:
    try:
        return time_span(path, columns)
    except InputError as error:
        return detached(error)


def detached(error: InputError) -> InputError:
    """Without its traceback, which would keep the file's contents in memory."""
    return (IncompleteError if isinstance(error, IncompleteError) else InputError)(str(error))
