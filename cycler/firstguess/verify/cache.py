"""Digests of a run's files, so that a report reads each large file only once.

A digest is named after the checksums of the files that it came from, so it is never out of date.
Any of them may be lost or damaged, and the folder may be read-only: that costs only time.
"""

from __future__ import annotations

import hashlib
import zlib
from collections.abc import Callable
from contextlib import suppress
from pathlib import Path

from firstguess.store.layout import WORK
from firstguess.verify.labels import PLATFORMS, QUANTITIES

# Raise the number whenever the contents of any digest change. A plug-in changes their shapes.
_FORMAT = 8, PLATFORMS, QUANTITIES


class Digests:
    def __init__(self, directory: Path) -> None:
        self._folder = directory / WORK / "report"
        self._wanted: set[str] = set()

    def get(self, kind: str, source: object, make: Callable[[], bytes]) -> bytes:
        """What `make` returns for the files that `source` identifies."""
        name = f"{kind}-{hashlib.sha256(repr((_FORMAT, source)).encode()).hexdigest()[:32]}"
        self._wanted.add(name)
        with suppress(OSError, zlib.error):  # zlib's checksum finds a file that is half written
            return zlib.decompress((self._folder / name).read_bytes())
        digest = make()
        with suppress(OSError):
            self._folder.mkdir(parents=True, exist_ok=True)
            (self._folder / name).write_bytes(zlib.compress(digest, 1))
        return digest

    def prune(self) -> None:
        """Remove the digests that have not been asked for."""
        with suppress(OSError):
            for path in self._folder.iterdir():
                if path.name not in self._wanted:
                    path.unlink()
