"""Keeps a run's own page up to date. Its failures are only logged: no analysis depends on it."""

from __future__ import annotations

import logging
from pathlib import Path
from time import monotonic

from firstguess.core.errors import describe
from firstguess.store.layout import RECORD, WORK
from firstguess.store.reading import list_cycles

log = logging.getLogger(__name__)

REPORT = "report.html"

_NOTES = ("status", "repairs", "impact")
_PAUSE = 300  # seconds between pages, while a run catches up


class Refresher:
    def __init__(self, directory: Path) -> None:
        self._directory = directory
        self._tried = monotonic()
        self._failure = ""

    @property
    def is_due(self) -> bool:
        return monotonic() - self._tried >= _PAUSE

    def now(self) -> None:
        """Does nothing if the page is newer than all that it depends on."""
        page = self._directory / REPORT
        try:
            records = [cycle.path / RECORD for cycle in list_cycles(self._directory)[-1:]]
            notes = [self._directory / WORK / f"{name}.json" for name in _NOTES]
            if records and _modified(page) <= max(map(_modified, records + notes)):
                from firstguess.verify.report import rewrite_report

                rewrite_report(self._directory, page)
            self._failure = ""
        except Exception as error:
            if describe(error) != self._failure:  # `serve` tries again at every wake-up
                debugging = log.isEnabledFor(logging.DEBUG)
                log.warning("%s was not refreshed: %s", page, describe(error), exc_info=debugging)
            self._failure = describe(error)
        self._tried = monotonic()


def _modified(path: Path) -> int:
    return path.stat().st_mtime_ns if path.is_file() else 0
