"""Which run supplies each time of a reanalysis, and the windows that smooth them."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from datetime import datetime, timedelta
from itertools import groupby, pairwise
from pathlib import Path
from typing import Any

from firstguess.config.timetable import EPOCH
from firstguess.store.layout import STREAM, name_of
from firstguess.store.reading import StoredCycle, list_cycles, open_cycles
from firstguess_obsproc.errors import InputError

SPIN_UP = timedelta(days=5)
# A window publishes so many cycles, and starts so many before them.
_PUBLISHED, _LEAD = 12, 3
SAME = ("model", "grid", "channels", "interval")  # in the runs that are joined


@dataclass(frozen=True)
class Run:
    directory: Path
    cycles: Sequence[StoredCycle]
    record: dict[str, Any]  # the latest cycle's

    @property
    def start(self) -> datetime:
        """Earlier than its first cycle, if old ones have been removed."""
        return datetime.fromisoformat(self.record["start"])

    @property
    def step(self) -> timedelta:
        return timedelta(hours=self.record["settings"]["interval"])


@dataclass(frozen=True)
class Span:
    """Consecutive cycles of one run. Windows lie at fixed dates, whatever period is asked for."""

    run: Run
    cycles: Sequence[StoredCycle]
    published: Sequence[StoredCycle]

    def lag(self, cycle: StoredCycle) -> int:
        """The hours of later cycles that it is smoothed with."""
        return (self.cycles[-1].time - cycle.time) // timedelta(hours=1)


def open_runs(directories: Sequence[Path]) -> list[Run]:
    """Oldest first. A folder of streams stands for them all."""
    runs = []
    for given in dict.fromkeys(directory.resolve() for directory in directories):
        streams = [] if list_cycles(given) else sorted(given.glob(f"{STREAM}*"))
        for directory in streams or [given]:
            cycles = open_cycles(directory)
            runs.append(Run(directory, cycles, cycles[-1].record()))
    runs.sort(key=lambda run: run.cycles[0].time)
    for earlier, run in pairwise(runs):
        before, settings = earlier.record["settings"], run.record["settings"]
        if odd := [key for key in SAME if before[key] != settings[key]]:
            raise InputError(
                f"{earlier.directory} and {run.directory} differ in {', '.join(odd)}; "
                "reanalyse them into separate stores"
            )
        if run.cycles[-1].time <= earlier.cycles[-1].time:
            raise InputError(
                f"{earlier.directory} already covers every time of {run.directory}; leave one out"
            )
    return runs


def shares(runs: Sequence[Run], lag: timedelta) -> list[Sequence[StoredCycle]]:
    """Each run's cycles. The older run is the more settled, so it serves while it has the lag."""
    shared, last = list[Sequence[StoredCycle]](), runs[0].cycles[0].time - runs[0].step
    for run, following in zip(runs, [*runs[1:], None], strict=True):
        end = run.cycles[-1].time
        if following and following.start + SPIN_UP <= end - lag >= following.cycles[0].time:
            end -= lag
        shared.append([cycle for cycle in run.cycles if last < cycle.time <= end])
        last = max(last, end)
    return shared


def spans(run: Run, wanted: Sequence[StoredCycle], lag: timedelta) -> list[Span]:
    if not lag:
        return [Span(run, [cycle], [cycle]) for cycle in wanted]
    period, windows = _PUBLISHED * run.step, []
    for number, published in groupby(wanted, lambda cycle: (cycle.time - EPOCH) // period):
        first = EPOCH + number * period - _LEAD * run.step
        end = EPOCH + (number + 1) * period + lag
        cycles = [cycle for cycle in run.cycles if first <= cycle.time < end]
        for earlier, cycle in pairwise(cycles):
            if cycle.time - earlier.time != run.step:
                raise InputError(
                    f"{run.directory}: lacks the cycle {name_of(earlier.time + run.step)}, which "
                    "a window needs; put it back, or gather the other analyses with --lag 0"
                )
        windows.append(Span(run, cycles, list(published)))
    return windows
