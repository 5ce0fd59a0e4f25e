"""A run as the report sees it: each cycle's record and sums."""

from __future__ import annotations

import os
from collections.abc import Sequence
from dataclasses import dataclass, replace
from datetime import datetime, timedelta
from functools import partial
from itertools import compress
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

from firstguess.core.progress import track
from firstguess.store.layout import FEEDBACK, RECORD
from firstguess.store.reading import DamagedError, StoredCycle, open_cycles
from firstguess.verify.cache import Digests
from firstguess.verify.forecasts import Scores, pool
from firstguess.verify.sums import Moments, record_type, sum_feedback
from firstguess_obsproc.errors import InputError
from firstguess_obsproc.grid import Floats
from firstguess_obsproc.qc import Mask

MAX_RUNS = 6  # as many as colours can tell apart
DAYS = 366  # that a report covers, unless it is asked for more
SPIN_UP = timedelta(days=1)


@dataclass
class CycleEntry:
    """One cycle. Whoever finds one of its files unreadable adds a warning."""

    path: Path
    time: datetime
    record: dict[str, Any]
    status: str  # analysed, forecast-only or unreadable
    warnings: list[str]

    def identity(self, *names: str) -> object:
        """Changes whenever one of these files does."""
        return [self.record["files"].get(name) for name in names]


@dataclass(frozen=True)
class History:
    """The cycles of one run that a report covers."""

    name: str
    cache: Digests
    cycles: list[CycleEntry]  # oldest first
    sums: NDArray[np.void]  # one of `record_type` for each cycle
    record: dict[str, Any]  # the latest that could be read
    start: datetime
    scored: Mask  # the cycles that the statistics of the whole period are taken over

    @property
    def times(self) -> list[datetime]:
        return [cycle.time for cycle in self.cycles]

    @property
    def scored_times(self) -> list[datetime]:
        return list(compress(self.times, self.scored))

    @property
    def settled(self) -> Mask:
        return after_spin_up(self.times, self.start)

    @property
    def directory(self) -> Path:
        return self.cycles[-1].path.parent

    @property
    def forecasts(self) -> Scores:
        records = (cycle.record for cycle in compress(self.cycles, self.scored))
        return pool(row for record in records for row in record.get("forecasts", []))

    def total(self, name: str) -> Floats:
        """One of the sums, over the scored cycles."""
        return np.asarray(self.sums[name][self.scored].sum(0, dtype=float))

    def statistics(self) -> Moments:
        """By (group, quantity)."""
        return Moments.of(self.total("by_platform").sum(-2))


def open_runs(directories: Sequence[Path], days: int = DAYS) -> list[History]:
    """The last `days` of each. Several are scored on the cycles that they share, if any."""
    paths = {directory.resolve(): directory for directory in directories}
    if len(paths) > MAX_RUNS:
        raise InputError(f"{len(paths)} runs are too many to compare; name up to {MAX_RUNS}")
    parent = os.path.commonpath([path.parent for path in paths])
    runs = [_open_run(given, str(path.relative_to(parent)), days) for path, given in paths.items()]
    if not (shared := shared_times(runs)):
        return runs
    return [replace(run, scored=np.array([time in shared for time in run.times])) for run in runs]


def after_spin_up(times: Sequence[datetime], start: datetime) -> Mask:
    """The spin-up never takes more than half of a run's cycles."""
    late = np.array([time >= start + SPIN_UP for time in times])
    return np.asarray(late | (np.arange(len(late)) >= len(late) // 2))


def shared_times(runs: Sequence[History]) -> set[datetime]:
    return set.intersection(*(set(run.scored_times) for run in runs))


def _open_run(directory: Path, name: str, days: int) -> History:
    stored = open_cycles(directory)
    cycles = [_entry_of(one) for one in stored if (stored[-1].time - one.time).days < days]
    record = next((cycle.record for cycle in reversed(cycles) if cycle.record), None)
    if record is None:
        raise InputError(f"{directory}: no {RECORD} can be read; name the --out directory of a run")
    cache, members = Digests(directory), record["settings"]["ensemble.members"]
    sums = np.zeros(len(cycles), record_type(members))
    for number, cycle in enumerate(track(cycles, f"reading {name}", len(cycles))):
        if cycle.record:
            try:
                make = partial(sum_feedback, cycle.path, members)
                digest = cache.get("sums", (cycle.identity(FEEDBACK), members), make)
                sums[number] = np.frombuffer(digest, sums.dtype)[0]
            except DamagedError as error:
                cycle.status = "unreadable"
                cycle.warnings.append(str(error))
    start = datetime.fromisoformat(record["start"])
    scored = after_spin_up([cycle.time for cycle in cycles], start)
    return History(name, cache, cycles, sums, record, start, scored)


def record_or_empty(cycle: StoredCycle) -> dict[str, Any]:
    try:
        return cycle.record()
    except DamagedError:
        return {}


def _entry_of(stored: StoredCycle) -> CycleEntry:
    path, time, record = stored.path, stored.time, record_or_empty(stored)
    if not record.keys() >= {"status", "warnings", "start", "settings", "files", "timings"}:
        return CycleEntry(path, time, {}, "unreadable", [f"{RECORD} is absent or damaged"])
    record.pop("feeds", None)  # A year of these would take 100 MB, and the page shows none.
    return CycleEntry(path, time, record, record["status"], list(record["warnings"]))
