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

from firstguess.verify.channels import TERMS, channel_sums
from firstguess.verify.columns import HEIGHTS, LAYERS
from firstguess.verify.history import History
from firstguess.verify.labels import ALOFT, PLATFORMS, QUANTITIES, TYPICAL, field_label
from firstguess.verify.sums import GROUPS, USED, Moments
from firstguess.verify.truth import BIAS_SCORES, RMS_SCORES, SCORES, Truth
from firstguess_obsproc import types
from firstguess_obsproc.grid import Floats
from firstguess_obsproc.qc import Fate

Json = dict[str, Any]

_FEWEST = 10  # values in a layer, before it is drawn
_DAY = 24

# Section, title, and the statistics that are its lines.
_Kind = tuple[str, str, dict[str, str]]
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
    def of(cls, run: History, days: int) -> _Periods:
        hours = np.array(_hours(run.times))
        starts = hours - hours % (days * _DAY or 1)
        unique, first, sizes = np.unique(starts, return_index=True, return_counts=True)
        return cls(unique.tolist(), first, sizes)

    def sum(self, values: ArrayLike) -> Floats:
        """From (cycle, ...) to (period, ...). None counts as NaN."""
        return np.add.reduceat(np.array(values, float), self.first)

    def mean(self, values: ArrayLike) -> Floats:
        return np.asarray((self.sum(values).T / self.sizes).T)


def days_averaged(runs: Sequence[History]) -> int:
    """How many days make one point of a chart; zero for a point a cycle."""
    days = max((run.times[-1] - run.times[0]).days for run in runs)
    return 0 if days <= 31 else 1 + days // 400


def all_charts(runs: Sequence[History], truths: Sequence[Truth]) -> list[Json]:
    """Each is shown in its `section` while the page's controls agree with its `when`."""
    periods = [_Periods.of(run, days_averaged(runs)) for run in runs]
    charts = [*_departures(runs, periods), *_against_truth(truths)]
    for number, run in enumerate(runs):
        charts += [chart | {"when": {"run": number}} for chart in _operation(run, periods[number])]
        charts += _channels(run, periods[number], number)
    return [chart for chart in charts if chart["lines"]]


def gaps(run: History) -> list[int]:
    """The hours of the cycles that have no analysis."""
    return _hours([cycle.time for cycle in run.cycles if cycle.status != "analysed"])


def _departures(runs: Sequence[History], periods: Sequence[_Periods]) -> Iterator[Json]:
    by_time = [
        Moments.of(periods[n].sum(run.sums["by_platform"].sum(-2))) for n, run in enumerate(runs)
    ]
    ranks = [run.total("ranks") for run in runs]
    for group, quantity in product(range(len(GROUPS)), range(len(QUANTITIES))):
        if not any(moments.count[:, group, quantity].any() for moments in by_time):
            continue
        label, when = QUANTITIES[quantity], {"group": group, "quantity": quantity}
        for section, title, names in (_RMS, _MEAN, _SPREAD, _CRPS):
            lines = [
                _line(name, periods[run].hours, getattr(moments, key)[:, group, quantity], run)
                for run, moments in enumerate(by_time)
                for key, name in names.items()
            ]
            yield _chart(section, "time", f"{title}, {label.name}", label.unit, lines, when)
        if ALOFT[quantity]:
            yield from _profiles(runs, group, quantity)
        lines = [_histogram(counts[group, quantity], run) for run, counts in enumerate(ranks)]
        yield _chart("spread", "rank", f"Rank histogram, {label.name}", "1 is flat", lines, when)


def _profiles(runs: Sequence[History], group: int, quantity: int) -> Iterator[Json]:
    label = QUANTITIES[quantity]
    kinds = (_RMS, _MEAN, _SPREAD, _ERROR) if group == USED else (_RMS, _MEAN, _SPREAD)

    def charts(
        sums: str, index: int, axis: str, subject: str, unit: str, shown: Sequence[_Kind]
    ) -> Iterator[Json]:
        profiles = [Moments.of(run.total(sums)[group, index], _FEWEST) for run in runs]
        for section, title, names in shown:
            lines = [
                _profile(name, HEIGHTS if axis == "height" else LAYERS, getattr(moments, key), run)
                for run, moments in enumerate(profiles)
                for key, name in names.items()
            ]
            when = {"quantity": quantity} | ({} if section == "desroziers" else {"group": group})
            yield _chart(section, axis, f"{title} by {axis}, {subject}", unit, lines, when)

    if quantity in TYPICAL:
        index = list(TYPICAL).index(quantity)
        yield from charts("by_height", index, "height", label.name, "% of typical", kinds)
        return
    yield from charts("by_layer", quantity, "level", label.name, label.unit, kinds)
    subject = f"{label.name} from satellites"
    yield from charts("satellite_winds", quantity, "level", subject, label.unit, kinds[:2])


def _channels(run: History, periods: _Periods, number: int) -> Iterator[Json]:
    if (table := channel_sums(run)) is None:
        return
    names = table["channel"].combine_chunks().dictionary_encode()
    cycle, position = (table[key].to_numpy() for key in ("cycle", "position"))
    terms = np.column_stack([table[term].to_numpy() for term in TERMS])
    for index, name in enumerate(names.dictionary.to_pylist()):
        rows = np.flatnonzero(names.indices.to_numpy() == index)
        scanned = rows[run.scored[cycle[rows]] & (position[rows] >= 0)]
        positions, place = np.unique(position[scanned], return_inverse=True)
        by_cycle, by_scan = (np.zeros((n, len(TERMS))) for n in (len(run.cycles), len(positions)))
        np.add.at(by_cycle, cycle[rows], terms[rows])
        np.add.at(by_scan, place, terms[scanned])
        unit = types.variables()[types.code_of(name.split()[0])].unit
        when = {"run": number, "channel": name}
        for kind, at, sums, by in (
            ("scan", positions.tolist(), by_scan, " by scan position"),
            ("time", periods.hours, periods.sum(by_cycle), ""),
        ):
            raw, omb, oma, *squares = sums[:, 1:].T / np.where(sums[:, 0], sums[:, 0], np.nan)
            means = {"uncorrected O−B": raw, "O−B": omb, "O−A": oma}
            roots = dict(zip(("O−B", "O−A"), np.sqrt(squares), strict=True))
            for title, figures in ("Mean", means), ("Root mean square", roots):
                lines = [_line(label, at, values) for label, values in figures.items()]
                yield _chart("channels", kind, title + by, unit, lines, when)


def _against_truth(truths: Sequence[Truth]) -> Iterator[Json]:
    titles = {"RMSE": RMS_SCORES, "Bias": BIAS_SCORES}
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


def _operation(run: History, periods: _Periods) -> Iterator[Json]:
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

    records = [cycle.record for cycle in run.cycles]
    sizes = [record["model_error"] if "errors" in record else np.nan for record in records]
    weights = [record.get("errors", {}).get("ensemble_weight") for record in records]
    for title, unit, name, values in (
        ("Error that a forecast adds", "1 is the built-in size", "size", sizes),
        ("Weight of the ensemble's covariance", "from 0 to 1", "weight", weights),
    ):
        lines = [_line(name, periods.hours, periods.mean(values))]
        yield _chart("learned", "time", title, unit, lines)

    timings = [record.get("timings", {}) for record in records]
    lines = [
        _line(stage, periods.hours, periods.mean([seconds.get(stage, 0) for seconds in timings]))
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


def _profile(name: str, at: Sequence[int], values: Floats, run: int) -> Json:
    known = np.isfinite(values)
    return _line(name, np.array(at)[known].tolist(), values[known], run)


def _histogram(counts: Floats, run: int) -> Json:
    centres = (100 * (np.arange(len(counts)) + 0.5) / len(counts)).round(2).tolist()
    return _line("frequency", centres, counts / (counts.mean() or np.nan), run)


def _hours(times: Sequence[datetime]) -> list[int]:
    return [int(time.timestamp()) // 3600 for time in times]
