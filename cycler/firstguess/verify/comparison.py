"""Runs against the first of them, the control, at the observations that they have in common."""

from __future__ import annotations

from collections import Counter, defaultdict
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from datetime import datetime, timedelta
from itertools import compress
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq

from firstguess.core.progress import track
from firstguess.store.layout import FEEDBACK
from firstguess.store.reading import StoredCycle
from firstguess.verify.columns import Columns, read_columns
from firstguess.verify.history import CycleEntry, History
from firstguess.verify.intervals import Ratio, count_periods
from firstguess.verify.labels import AT_SURFACE, QUANTITIES, Label
from firstguess.verify.places import BOXES, Scope, box_map, box_of
from firstguess.verify.sums import sort_rows
from firstguess_obsproc.errors import InputError
from firstguess_obsproc.grid import Floats
from firstguess_obsproc.groups import group_numbers
from firstguess_obsproc.observations import Observations

_IDENTITY = ("time", "lat", "lon", "pressure", "variable", "value")  # with the station
_SUMMARIES = Label("everything aloft", "relative"), Label("everything at the surface", "relative")


@dataclass(frozen=True)
class Difference:
    """Of one run from the control, in one quantity. Errors are in the units of its label."""

    names: tuple[str, str]  # the control's, and the run's
    field: str  # analysis or background
    label: Label
    sums: Floats  # (box, count and each one's sum of squares)
    ratio: Ratio
    comparisons: int = 1  # by which the page's chance of a false alarm is divided

    @property
    def count(self) -> int:
        return int(self.sums[:, 0].sum())

    @property
    def errors(self) -> Floats:
        return np.asarray(np.sqrt(self.sums[:, 1:].sum(0) / self.count))

    @property
    def interval(self) -> Floats:
        return self.ratio.interval(self.comparisons)

    @property
    def winner(self) -> int | None:
        """The better run's place in `names`, if the interval shows one."""
        low, high = self.interval
        return 0 if low > 1 else 1 if high < 1 else None

    def map(self) -> dict[str, Any]:
        count = np.where(self.sums[:, 0], self.sums[:, 0], np.nan)
        control, run = np.sqrt(self.sums[:, 1:].T / count)
        name = f"{self.names[1]}: {self.field}, {self.label.name}"
        title = f"Error of the {self.field}, {self.names[1]} − {self.names[0]}: {self.label.name}"
        return box_map(name, title, self.label.unit, run - control)


def compare_runs(runs: Sequence[History], scope: Scope) -> list[Difference]:
    differences = [one for run in runs[1:] for one in _differences(runs[0], run, scope)]
    if scope.words and not differences:
        raise InputError(
            f"the runs share no observation {scope.words} after their spin-up"
            if runs[1:]
            else "--region and --stations say where runs are compared; name two runs or more"
        )
    # The few summaries, which have the most power, share half of the chance of a false alarm.
    tested = Counter(
        one.label in _SUMMARIES for one in differences if np.isfinite(one.ratio.freedom)
    )
    shares = {kind: len(tested) * count for kind, count in tested.items()}
    return [replace(one, comparisons=shares.get(one.label in _SUMMARIES, 1)) for one in differences]


def _differences(control: History, run: History, scope: Scope) -> list[Difference]:
    first, second = (_scored_cycles(one) for one in (control, run))
    if not (times := sorted(first.keys() & second.keys())):
        return []
    span = times[-1] - times[0] + timedelta(hours=6)
    periods = count_periods(span)
    sums: dict[tuple[str, int], Floats] = defaultdict(lambda: np.zeros((periods, BOXES, 3)))
    for time in track(times, f"pairing {run.name} with {control.name}", len(times)):
        period = (time - times[0]) * periods // span
        for field, (quantity, box, misses) in _paired(first[time], second[time], scope).items():
            for number in np.unique(quantity).tolist():
                rows = quantity == number
                squares = np.square(QUANTITIES[number].scale * misses[:, rows], dtype=float)
                terms = [np.bincount(box[rows], term, BOXES) for term in (None, *squares)]
                sums[field, number][period] += np.transpose(terms)
    return [
        Difference((control.name, run.name), field, label, blocks.sum(0), Ratio.of(blocks))
        for field in ("analysis", "background")
        for label, blocks in _with_summaries({n: x for (f, n), x in sums.items() if f == field})
    ]


def _with_summaries(sums: dict[int, Floats]) -> Iterator[tuple[Label, Floats]]:
    """In a summary, each quantity's errors count in units of the two runs' root mean square."""
    for surface, label in enumerate(_SUMMARIES):
        parts = [x for n, x in sums.items() if AT_SURFACE[n] == surface and x[..., 1:].any()]
        if len(parts) > 1:
            weights = (2 * x[..., 0].sum() / x[..., 1:].sum() for x in parts)
            yield label, np.sum([x * [1, w, w] for x, w in zip(parts, weights, strict=True)], 0)
    yield from ((QUANTITIES[number], sums[number]) for number in sorted(sums))


def _scored_cycles(run: History) -> dict[datetime, CycleEntry]:
    scored = compress(run.cycles, run.scored)
    return {cycle.time: cycle for cycle in scored if cycle.status != "unreadable"}


def _paired(control: CycleEntry, run: CycleEntry, scope: Scope) -> dict[str, tuple[Any, ...]]:
    """For each field: the pairs' quantities, their boxes, and their departures (run, pair)."""
    tables = _compared(control), _compared(run)
    both = {name: np.concatenate([table[name] for table in tables]) for name in _IDENTITY}
    stations = pa.concat_arrays([table["station"] for table in tables])
    reports = Observations.of(station=stations, error=1, **both)
    keys = (column.view(np.int64) if name == "time" else column for name, column in both.items())
    number = group_numbers(np.asarray(stations.dictionary_encode().indices), *keys)
    ours, theirs = np.split(number, [len(tables[0]["omb"])])
    _, *rows = np.intersect1d(ours, theirs, return_indices=True)

    def paired(name: str) -> Any:
        return np.array([table[name][shared] for table, shared in zip(tables, rows, strict=True)])

    # Both runs are scored at one value: less their mean bias if both removed one, or else as read.
    bias, reports = paired("bias"), reports[rows[0]]
    omb = paired("omb") + bias - bias.mean(0) * bias.all(0)
    # Keeping to what one run accepted would favour that run's background.
    sound = paired("scored").any(0) & scope.holds(reports)
    fields = {"analysis": (paired("oma"), sound & paired("withheld").all(0))}
    fields["background"] = omb, sound
    quantity, box = paired("quantity")[0], box_of(reports)
    return {name: (quantity[at], box[at], x[:, at]) for name, (x, at) in fields.items()}


def _compared(cycle: CycleEntry) -> Columns:
    """The rows that have departures."""
    names = "time station lat lon pressure value omb oma spread expected"
    stored = pq.read_schema(StoredCycle(cycle.path, cycle.time).file(FEEDBACK)).names
    table = read_columns(cycle.path, names.split() + ["bias"] * ("bias" in stored))
    table["withheld"], table["scored"], _ = sort_rows(table)
    table.setdefault("bias", np.zeros_like(table["omb"]))  # as in the earliest runs
    rows = np.flatnonzero(np.isfinite(table["omb"]))
    return {name: column.take(rows) for name, column in table.items()}
