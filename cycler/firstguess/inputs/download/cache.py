"""A folder of whole, checked downloads that does not grow without bound.

A file's name ends in its checksum, so one rename publishes both and a damaged file is never used.
"""

from __future__ import annotations

import logging
import re
import time
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from uuid import uuid4

from firstguess.store.layout import sha256

log = logging.getLogger(__name__)

_DIGITS = 16
_WHOLE = re.compile(rf"(gdas\..+)\.[0-9a-f]{{{_DIGITS}}}")
_PART = re.compile(r"\.[0-9a-f]{32}\.part")
_ORPHANED = 3600  # seconds without a write, after which a part's process must have been killed


class DownloadCache:
    def __init__(self, folder: Path, limit: float) -> None:
        self._folder, self._limit = folder, limit  # bytes
        self.in_use: set[str] = set()  # keys whose files stay, whatever the limit

    def named(self, key: str) -> list[Path]:
        """The files under this key, unchecked."""
        return sorted(self._folder.glob(f"{key}.{'[0-9a-f]' * _DIGITS}"))

    def find(self, key: str) -> Path | None:
        for path in self.named(key):
            with suppress(FileNotFoundError):  # Another run may share the folder.
                if path.suffix == f".{sha256(path)[:_DIGITS]}":
                    return path
                log.warning("%s is damaged, and is fetched again", path)
                path.unlink()
        return None

    @contextmanager
    def part(self) -> Iterator[Path]:
        """A name to write to. The file is gone after the block, unless it was kept."""
        self._folder.mkdir(parents=True, exist_ok=True)
        path = self._folder / f".{uuid4().hex}.part"
        try:
            yield path
        finally:
            path.unlink(missing_ok=True)

    def keep(self, part: Path, key: str) -> Path:
        """An earlier copy stands, since it may be in use and the archives' copies differ."""
        return self.find(key) or part.replace(self._folder / f"{key}.{sha256(part)[:_DIGITS]}")

    def prune(self) -> None:
        """Remove the oldest downloads. Files that are not ours are neither counted nor touched."""
        files = []
        for path in self._folder.iterdir():
            with suppress(FileNotFoundError):
                if name := _WHOLE.fullmatch(path.name):
                    status = path.stat()
                    files.append((status.st_mtime_ns, path, status.st_size, name[1]))
                elif _PART.fullmatch(path.name) and path.stat().st_mtime < time.time() - _ORPHANED:
                    path.unlink()
        excess = sum(size for _, _, size, _ in files) - self._limit
        for _, path, size, key in sorted(files):
            if excess > 0 and key not in self.in_use:
                path.unlink(missing_ok=True)
                excess -= size
