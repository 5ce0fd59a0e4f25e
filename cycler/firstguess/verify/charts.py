"""The page's charts, as numbers and labels. page/charts.js draws them."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from datetime import datetime
from itertools import product
from math import isfinite
from typing import Any

import numpy as np
from numpy.typing import ArrayLike, NDArray

from firstguess.verify.columns import LAYERS
from firstguess.verify.history import Run
from firstguess.verify.labels import ALOFT, PLATFORMS, QUANTITIES, field_label
from firstguess.verify.sums import GROUPS, USED, Statistics
from firstguess.verify.truth import SCORES, Truth
from firstguess_obsproc.grid import Floats
from firstguess_obsproc.qc import Fate

Json = dict[str, Any]

_FEWEST = 10  # values in a layer, before it is drawn
_DAY = 24

# Section, title, and the statistics that are its lines.
_RMS = ("departures", "Root mean square", {"omb": "O−B", "oma": "O−A"})
_MEAN = ("departures", "Mean", {"mean_omb": "O−B", "mean_oma": "O−A"})
_SPREAD = (
    "spread",
    "Spread against error",
    {"omb": "O−B", "expected": "expected O−B", "spread": "background spread"},
)
_CRPS = ("spread", "CRPS of the background", {"crps": "CRPS"})
_ERROR = (
    "desroziers",
    "Observation error",
    {"assumed_error": "assumed", "diagnosed_error": "diagnosed"},
)


@dataclass(frozen=True)
class _Periods:
    """Single cycles or, in a long run, whole days."""

    hours: list[int]  # at which each begins, since 1970
    first: NDArray[np.intp]  # each one's first cycle
    sizes: NDArray[np.intp]

    @classmethod
    def of(cls, run: Run, days: int) -> _Periods:
        hours = np.array(_hours(run.times))
        starts = hours - hours % (days * _DAY or 1)
        unique, first, sizes = np.unique(starts, return_index=True, return_counts=True)
        return cls(unique.tolist(), first, sizes)

    def sum(self, values: NDArray[Any]) -> Floats:
        return np.add.reduceat(values.astype(float), self.first)

    def mean(self, values: NDArray[Any]) -> Floats:
        return np.asarray((self.sum(values).T / self.sizes).T)


def days_averaged(runs: Sequence[Run]) -> int:
    """How many days make one point of a chart; zero for a point a cycle."""
    days = max((run.times[-1] - run.times[0]).days for run in runs)
    return 0 if days <= 31 else 1 + days // 400


def all_charts(runs: Sequence[Run], truths: Sequence[Truth]) -> list[Json]:
    """Each is shown in its `section` while the page's controls agree with its `when`."""
    periods = [_Periods.of(run, days_averaged(runs)) for run in runs]
    charts = [*_departures(runs, periods), *_against_truth(truths)]
    for number, (run, own) in enumerate(zip(runs, periods, strict=True)):
        charts += [chart | {"when": {"run": number}} for chart in _operation(run, own)]
    return [chart for chart in charts if chart["lines"]]


def gaps(run: Run) -> list[int]:
    """The hours of the cycles that have no analysis."""
    return _hours([cycle.time for cycle in run.cycles if cycle.status != "analysed"])


def _departures(runs: Sequence[Run], periods: Sequence[_Periods]) -> Iterator[Json]:
    by_time = [
        Statistics.of(own.sum(run.sums["by_platform"].sum(-2)))
        for run, own in zip(runs, periods, strict=True)
    ]
    by_layer = [Statistics.of(run.total("by_layer"), _FEWEST) for run in runs]
    ranks = [run.total("ranks") for run in runs]
    for group, quantity in product(range(len(GROUPS)), range(len(QUANTITIES))):
        if not any(found.count[:, group, quantity].any() for found in by_time):
            continue
        label, when = QUANTITIES[quantity], {"group": group, "quantity": quantity}
        for section, title, names in (_RMS, _MEAN, _SPREAD, _CRPS):
            lines = [
                _line(name, own.hours, getattr(found, key)[:, group, quantity], run)
                for run, (found, own) in enumerate(zip(by_time, periods, strict=True))
                for key, name in names.items()
            ]
            yield _chart(section, "time", f"{title}, {label.name}", label.unit, lines, when)
        profiles = (_RMS, _MEAN, _SPREAD, _ERROR) if group == USED else (_RMS, _MEAN, _SPREAD)
        for section, title, names in profiles if ALOFT[quantity] else ():
            lines = [
                _profile(name, getattr(found, key)[group, quantity], run)
                for run, found in enumerate(by_layer)
                for key, name in names.items()
            ]
            shown = {"quantity": quantity} if section == "desroziers" else when
            yield _chart(
                section, "level", f"{title} by level, {label.name}", label.unit, lines, shown
            )
        lines = [_histogram(counts[group, quantity], run) for run, counts in enumerate(ranks)]
        yield _chart("spread", "rank", f"Rank histogram, {label.name}", "1 is flat", lines, when)


def _against_truth(truths: Sequence[Truth]) -> Iterator[Json]:
    titles = {"RMSE": [0, 1, 4], "Bias": [2, 3]}
    for channel in dict.fromkeys(channel for truth in truths for channel in truth):
        label = field_label(channel)
        for title, columns in titles.items():
            lines = [
                _line(SCORES[column], _hours(errors.times), errors.scores[:, column], run)
                for run, truth in enumerate(truths)
                if (errors := truth.get(channel))
                for column in columns
            ]
            when = {"scored": channel.name}
            yield _chart("truth", "time", f"{title}, {label.name}", label.unit, lines, when)


def _operation(run: Run, periods: _Periods) -> Iterator[Json]:
    fates = periods.mean(run.sums["fates"])  # (period, platform, fate)
    lines = [
        _line(name, periods.hours, fates[:, number, Fate.USED]) | {"colour": number}
        for number, name in enumerate(PLATFORMS)
        if fates[:, number, Fate.USED].any()
    ]
    yield _chart("coverage", "stack", "Values used", "per cycle", lines)

    counts = fates.sum(1)
    shares = 100 * counts / np.where(counts.any(1), counts.sum(1), np.nan)[:, None]
    rejections = [fate for fate in Fate if fate > Fate.WITHHELD and counts[:, fate].any()]
    lines = [_line(fate.name.lower(), periods.hours, shares[:, fate]) for fate in rejections]
    yield _chart("coverage", "stack", "Values not used", "% of those read", lines)

    timings = [cycle.record.get("timings", {}) for cycle in run.cycles]
    lines = [
        _line(stage, periods.hours, periods.mean(np.array([t.get(stage, 0) for t in timings])))
        for stage in run.record["timings"]
        if stage != "total"
    ]
    yield _chart("time", "stack", "Time per stage", "s", lines)


def _chart(
    section: str, kind: str, title: str, unit: str, lines: list[Json], when: Json | None = None
) -> Json:
    drawn = [line for line in lines if any(value is not None for value in line["values"])]
    labels = {"section": section, "kind": kind, "title": title, "unit": unit}
    return labels | {"when": when, "lines": drawn}


def _line(name: str, at: Sequence[float], values: ArrayLike, run: int | None = None) -> Json:
    short = [float(f"{v:.4g}") if isfinite(v) else None for v in np.asarray(values).tolist()]
    return {"name": name, "run": run, "at": at, "values": short}


def _profile(name: str, values: Floats, run: int) -> Json:
    known = np.isfinite(values)
    return _line(name, np.array(LAYERS)[known].tolist(), values[known], run)


def _histogram(counts: Floats, run: int) -> Json:
    centres = (100 * (np.arange(len(counts)) + 0.5) / len(counts)).round(2).tolist()
    return _line("frequency", centres, counts / (counts.mean() or np.nan), run)


def _hours(times: Sequence[datetime]) -> list[int]:
    return [int(time.timestamp()) // 3600 for time in times]
