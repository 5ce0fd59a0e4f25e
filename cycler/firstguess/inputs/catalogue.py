"""The times that each observation file holds, found once for each version of the file."""

from __future__ import annotations

import logging
from collections.abc import Collection
from contextlib import suppress
from dataclasses import dataclass
from datetime import UTC, datetime
from pathlib import Path
from typing import Any

from firstguess.core.mapping import Map
from firstguess_obsproc.errors import IncompleteError, InputError

log = logging.getLogger(__name__)

Span = tuple[datetime, datetime]  # first and last, both included
Version = tuple[int, ...]  # size; times of the last write and of any last change, in nanoseconds


@dataclass(frozen=True)
class Entry:
    path: Path
    version: Version
    span: Span | InputError

    @property
    def changed(self) -> datetime:
        return datetime.fromtimestamp(self.version[1] / 1e9, UTC)


class Catalogue:
    def __init__(self, note: dict[str, Any], mapper: Map) -> None:
        self._mapper = mapper
        self._entries: dict[Path, Entry] = {}
        with suppress(ValueError, TypeError):  # What is lost is found again.
            for name, (*version, first, last) in note.items():
                span = datetime.fromisoformat(first), datetime.fromisoformat(last)
                self._entries[Path(name)] = Entry(Path(name), tuple(version), span)

    def as_note(self) -> dict[str, Any]:
        """Failures are left out, because the next run may have the right to read the file."""
        return {
            str(entry.path): [*entry.version, *(time.isoformat() for time in entry.span)]
            for entry in self._entries.values()
            if isinstance(entry.span, tuple)
        }

    def look_up(self, paths: Collection[Path]) -> dict[Path, Entry]:
        """An entry for each of these files. All others are forgotten."""
        versions = {path: version_of(path) for path in sorted(paths)}
        entries = {p: e for p, e in self._entries.items() if e.version == versions.get(p)}
        new = [path for path in versions if path not in entries]
        if len(new) > 20:
            log.info("finding the times in %d new files", len(new))
        for path, span in zip(new, self._mapper(_span, new), strict=True):
            entries[path] = Entry(path, versions[path], span)
        self._entries = entries
        return entries


def version_of(path: Path) -> Version:
    try:
        status = path.stat()
    except OSError:
        return 0, 0, 0
    return status.st_size, status.st_mtime_ns, status.st_ctime_ns


def _span(path: Path) -> Span | InputError:
    from firstguess_obsproc.readers import time_span

    try:
        return time_span(path)
    except InputError as error:
        return detached(error)


def detached(error: InputError) -> InputError:
    """Without its traceback, which would keep the file's contents in memory."""
    return (IncompleteError if isinstance(error, IncompleteError) else InputError)(str(error))
