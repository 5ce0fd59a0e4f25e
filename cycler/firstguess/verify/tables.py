"""The page's tables, as plain text. The first of a row's cells names it."""

from __future__ import annotations

from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass, field
from math import floor, isfinite, log10
from statistics import median

import numpy as np

from firstguess.verify.fit import FEWEST
from firstguess.verify.forecasts import FIELDS, forecast_errors
from firstguess.verify.history import Run
from firstguess.verify.labels import (
    FATES,
    PLATFORMS,
    QUANTITIES,
    field_label,
    platform_of,
    quantity_of,
    shown_fields,
    stamp,
)
from firstguess.verify.sums import USED, WITHHELD, Statistics
from firstguess.verify.suspects import Suspects
from firstguess.verify.truth import Truth
from firstguess_obsproc.channels import Channel
from firstguess_obsproc.observations import Variable
from firstguess_obsproc.qc import Fate

MAX_ROWS = 200
_LATEST = 8  # cycles that are listed even if all went well


@dataclass(frozen=True)
class Table:
    head: list[str]
    rows: list[list[str]]
    words: tuple[int, ...] = (0,)  # the columns that are not numbers
    best: set[tuple[int, int]] = field(default_factory=set)  # (row, column)


def withheld(run: Run) -> Table:
    found, gross = run.statistics(), run.total("outliers")[WITHHELD]
    rows = []
    for n in np.flatnonzero(found.count[WITHHELD] + gross):
        label, at = QUANTITIES[n], (WITHHELD, n)
        before, after = found.omb[at], found.oma[at]
        errors = [_figure(before), _figure(after), _change(before, after)]
        counts = [f"{found.count[at]:,.0f}", f"{gross[n]:,.0f}"]
        rows.append([label.name, label.unit, *errors, _figure(found.mean_oma[at], after), *counts])
    head = ["", "", "background", "analysis", "change", "mean O−A", "values", "gross"]
    return Table(head, rows, (0, 1))


def comparison(runs: Sequence[Run], score: str, group: int) -> Table:
    """One of the statistics, with a column for each run."""
    scores = np.array([getattr(run.statistics(), score)[group] for run in runs]).T
    known = np.flatnonzero(np.isfinite(scores).any(1))
    rows = [[QUANTITIES[n].name, QUANTITIES[n].unit, *map(_figure, scores[n])] for n in known]
    best = {
        (row, 2 + column)
        for row, n in enumerate(known)
        for column, cell in enumerate(rows[row][2:])
        if cell == _figure(np.nanmin(scores[n])) and np.isfinite(scores[n]).sum() > 1
    }
    return Table(["", "", *(run.name for run in runs)], rows, (0, 1), best)


def settings(runs: Sequence[Run]) -> Table:
    """Those that are set or, between runs, those that differ."""
    own = [run.record["settings"] for run in runs]
    keys = dict.fromkeys(key for one in own for key in one)
    if len(runs) > 1:
        shown = [key for key in keys if any(one.get(key) != own[0].get(key) for one in own)]
    else:
        shown = [key for key in keys if own[0][key] is not None]
    rows = [[key, *(_setting(one.get(key)) for one in own)] for key in shown]
    return Table(["key", *(run.name for run in runs)], rows, tuple(range(len(runs) + 1)))


def against_truth(runs: Sequence[Run], truths: Sequence[Truth]) -> Table:
    rows = []
    for channel in dict.fromkeys(channel for truth in truths for channel in truth):
        label = field_label(channel)
        for run, truth in zip(runs, truths, strict=True):
            if channel in truth and (found := truth[channel].over(run.scored_times)):
                before, after = found["background"], found["analysis"]
                errors = [_figure(before), _figure(after), _change(before, after)]
                others = [_figure(found["analysis bias"], after), _figure(found["spread"])]
                rows.append([label.name, label.unit, run.name, *errors, *others])
    head = ["", "", "run", "background RMSE", "analysis RMSE", "change", "analysis bias", "spread"]
    return Table(head, rows, (0, 1, 2))


def forecasts(run: Run) -> Table:
    rows = []
    for (quantity, hours), (count, errors) in forecast_errors(run).items():
        label, change = QUANTITIES[quantity], _change(errors[1], errors[0])
        figures = [*map(_figure, errors), change, f"{count:,}"]
        rows.append([label.name, label.unit, f"{hours} h", *figures])
    return Table(["", "", "lead", *FIELDS, "against persistence", "values"], rows, (0, 1))


def fates(run: Run) -> Table:
    counts = run.sums["fates"].sum(0, dtype=np.int64).T  # (fate, platform)
    present = np.flatnonzero(counts.any(0))[::-1]

    def row(name: str, meaning: str, own: Sequence[int]) -> list[str]:
        cells = [f"{count:,}" for count in (*(own[n] for n in present), sum(own))]
        return [name, meaning, *cells, f"{sum(own) / counts.sum():.1%}"]

    rows = [row(f.name.lower(), FATES[f], counts[f]) for f in Fate if counts[f].any()]
    rows += [row("read", "", counts.sum(0))] if rows else []
    return Table(["fate", "", *(PLATFORMS[n] for n in present), "all", "share"], rows, (0, 1))


def observation_errors(run: Run) -> Table:
    found = Statistics.of(run.total("by_platform")[USED])
    rows = []
    for at in map(tuple, np.argwhere(found.count >= FEWEST)):
        label = QUANTITIES[at[0]]
        assumed, diagnosed = found.assumed_error[at], found.diagnosed_error[at]
        errors = [_figure(assumed), _figure(diagnosed), _figure(diagnosed / assumed, 1)]
        rows.append([label.name, PLATFORMS[at[1]], label.unit, *errors, f"{found.count[at]:,.0f}"])
    return Table(["", "type", "", "assumed", "diagnosed", "ratio", "values"], rows, (0, 1, 2))


def thinned(run: Run) -> Table:
    counts = sum((Counter(cycle.record.get("thinned", {})) for cycle in run.cycles), Counter[str]())
    return Table(["thinned away", "values"], [[name, f"{n:,}"] for name, n in counts.items()])


def background_errors(run: Run) -> Table:
    """As the latest analysis assumed them, for the fields that have maps."""
    found = run.record.get("errors", {}).get("background", {})
    regions, rows = ["north", "tropics", "south"], []
    for channel in shown_fields(map(Channel.parse, found)):
        label, own = field_label(channel), found[channel.name]
        sizes = np.array([own.get(key) for key in (*regions, "length_km")], float)
        rows.append([label.name, label.unit, *map(_figure, [*label.scale * sizes[:-1], sizes[-1]])])
    return Table(["", "", *regions, "length, km"], rows, (0, 1))


def report_errors(run: Run) -> Table:
    """Of the latest analysis, for each class of report that had enough values."""
    rows = []
    for own in run.record.get("errors", {}).get("reports", []):
        if own["count"] < FEWEST:
            continue
        variable = np.array([Variable[own["variable"].upper()]])
        label = QUANTITIES[quantity_of(variable, np.array([own["layer"] == "surface"]))[0]]
        name = label.name.replace("u wind", "wind")  # The components share their error.
        platform = PLATFORMS[platform_of(np.array([own["type"]]), variable)[0]]
        kind = f"{platform}, {own.get('zone', own['type'])}"
        prior, learned = label.scale * np.array([own["prior"], own["error"]], float)
        errors = [_figure(prior), _figure(learned), _figure(learned / prior, 1)]
        rows.append([kind, name, own["layer"], label.unit, *errors, f"{own['count']:,}"])
    head = ["type", "", "layer", "", "at the start", "learned", "ratio", "values"]
    return Table(head, rows, (0, 1, 2, 3))


def suspects(found: Suspects) -> Table:
    rows = []
    for one in found.found[:MAX_ROWS]:
        label = QUANTITIES[one.quantity]
        counts = [f"{one.rejected:,} of {one.checked:,}", f"{one.cycles:,}"]
        rows.append([one.station, label.name, *counts, _figure(one.mean_omb), label.unit])
    return Table(["station", "", "rejected", "cycles", "their mean O−B", ""], rows, (0, 1, 5))


def timings(run: Run) -> Table:
    rows = []
    for stage, latest in run.record["timings"].items():
        seconds = [cycle.record["timings"].get(stage, 0) for cycle in run.cycles if cycle.record]
        rows.append([stage, *(f"{s:,.2f}" for s in (latest, median(seconds), max(seconds)))])
    return Table(["seconds", "latest", "median", "longest"], rows)


def cycles(run: Run) -> Table:
    """The latest, and every other that had trouble. Newest first."""
    rows: list[list[str]] = []
    newest_first = zip(run.cycles[::-1], run.sums["fates"][::-1], strict=True)
    for age, (cycle, counts) in enumerate(newest_first):
        if len(rows) < MAX_ROWS and (age < _LATEST or cycle.warnings or cycle.status != "analysed"):
            figures = [f"{counts.sum():,}", f"{counts[:, Fate.USED].sum():,}"]
            warnings = "; ".join(cycle.warnings)[:1000]
            rows.append([stamp(cycle.time), cycle.status, *figures, warnings])
    return Table(["cycle", "status", "read", "used", "warnings"], rows, (0, 1, 4))


def _figure(value: float, like: float | None = None) -> str:
    """With the decimals that give three figures of `like`, or else of the value itself."""
    if not isfinite(value):
        return "–"
    size = abs(value if like is None else like)
    decimals = min(max(2 - floor(log10(size)), 0), 4) if size else 0
    return f"{value:z,.{decimals}f}".replace("-", "−")


def _change(before: float, after: float) -> str:
    return f"{after / before - 1:+z.0%}".replace("-", "−") if before > 0 else "–"


def _setting(value: object) -> str:
    if isinstance(value, list):
        return ", ".join(map(str, value))
    return "unset" if value is None else str(value)
