"""The page's tables, as plain text. The first of a row's cells names it."""

from __future__ import annotations

from collections import Counter, defaultdict
from collections.abc import Sequence
from dataclasses import dataclass, field
from math import floor, isfinite, log10, nan
from statistics import median

import numpy as np

from firstguess.observing.names import listed
from firstguess.verify.comparison import Difference
from firstguess.verify.fit import FEWEST
from firstguess.verify.forecasts import Scores
from firstguess.verify.history import History
from firstguess.verify.impacts import UNIT, Impacts
from firstguess.verify.labels import (
    FATES,
    PLATFORMS,
    QUANTITIES,
    counted,
    field_label,
    platform_of,
    quantity_of,
    shown_fields,
    stamp,
)
from firstguess.verify.places import ZONES
from firstguess.verify.sums import USED, WITHHELD, Moments
from firstguess.verify.suspects import Suspects
from firstguess.verify.truth import Truth
from firstguess_obsproc import types
from firstguess_obsproc.channels import Channel
from firstguess_obsproc.qc import Fate

MAX_ROWS = 200
_LATEST = 8  # cycles that are listed even if all went well
# A record may also name the variables of a plug-in that is no longer installed.
_CODES = {variable.name: code for code, variable in types.variables().items()}


@dataclass(frozen=True)
class TextTable:
    head: list[str]
    rows: list[list[str]]
    words: tuple[int, ...] = (0,)  # the columns that are not numbers
    best: set[tuple[int, int]] = field(default_factory=set)  # (row, column)

    def __str__(self) -> str:
        """For a terminal."""
        columns = [
            [cell.ljust(width) if n in self.words else cell.rjust(width) for cell in column]
            for n, column in enumerate(zip(self.head, *self.rows, strict=True))
            if (width := max(map(len, column)))
        ]
        return "\n".join("  ".join(line).rstrip() for line in zip(*columns, strict=True))


def withheld(run: History) -> TextTable:
    moments, gross = run.statistics(), run.total("outliers")[WITHHELD]
    rows = []
    for n in np.flatnonzero(moments.count[WITHHELD] + gross):
        label, at = QUANTITIES[n], (WITHHELD, n)
        before, after = moments.omb[at], moments.oma[at]
        errors = [_figure(before), _figure(after), _change(before, after)]
        counts = [f"{moments.count[at]:,.0f}", f"{gross[n]:,.0f}"]
        rows.append(
            [label.name, label.unit, *errors, _figure(moments.mean_oma[at], after), *counts]
        )
    head = ["", "", "background", "analysis", "change", "mean O−A", "values", "gross"]
    return TextTable(head, rows, (0, 1))


def comparison(differences: Sequence[Difference], field: str) -> TextTable:
    """Of the analyses, or of the backgrounds. The winner, if there is one, is in bold."""
    shown = [one for one in differences if one.field == field]
    names = list(dict.fromkeys(name for one in shown for name in one.names))
    rows, best = [], set()
    for n, one in enumerate(shown):
        low, high = (_change(1, ratio, 1) for ratio in one.interval)
        interval = f"{low} to {high}" if np.isfinite(one.interval).all() else "too few"
        figures = [*map(_figure, one.errors), _change(1, one.ratio.value, 1), interval]
        name = f"{one.names[1]}: {one.label.name}" if names[2:] else one.label.name
        rows.append([name, one.label.unit, *figures, f"{one.count:,}"])
        if one.winner is not None:
            best.add((n, 2 + one.winner))
    pair = [names[0], "that run"] if names[2:] else names
    return TextTable(["", "", *pair, "change", "interval", "values"], rows, (0, 1), best)


def winners(differences: Sequence[Difference]) -> list[str]:
    """A sentence for each run, field and direction in which an interval shows a difference."""
    quantities: dict[str, list[str]] = defaultdict(list)
    for one in differences:
        if one.winner is not None:
            verdict = f"{'better' if one.winner else 'worse'} than that of {one.names[0]}"
            sentence = f"The {one.field} of {one.names[1]} is {verdict} in"
            quantities[sentence].append(f"{one.label.name} ({_change(1, one.ratio.value, 1)})")
    if not any(np.isfinite(one.interval).all() for one in differences):
        return ["The runs share too few places and days to tell them apart."]
    sentences = [f"{start} {listed(names)}." for start, names in quantities.items()]
    return sentences or ["No difference between the runs is beyond chance."]


def settings(runs: Sequence[History]) -> TextTable:
    """Those that are set or, between runs, those that differ."""
    recorded = [run.record["settings"] for run in runs]
    keys = dict.fromkeys(key for values in recorded for key in values)
    if len(runs) > 1:
        shown = [
            key
            for key in keys
            if any(values.get(key) != recorded[0].get(key) for values in recorded)
        ]
    else:
        shown = [key for key in keys if recorded[0][key] is not None]
    rows = [[key, *(_setting(values.get(key)) for values in recorded)] for key in shown]
    return TextTable(["key", *(run.name for run in runs)], rows, tuple(range(len(runs) + 1)))


def against_truth(runs: Sequence[History], truths: Sequence[Truth]) -> TextTable:
    rows = []
    for channel in dict.fromkeys(channel for truth in truths for channel in truth):
        label = field_label(channel)
        for run, truth in zip(runs, truths, strict=True):
            if channel in truth and (scores := truth[channel].over(run.scored_times)):
                before, after = scores["background"], scores["analysis"]
                errors = [_figure(before), _figure(after), _change(before, after)]
                others = [_figure(scores["analysis bias"], after), _figure(scores["spread"])]
                rows.append([label.name, label.unit, run.name, *errors, *others])
    head = ["", "", "run", "background RMSE", "analysis RMSE", "change", "analysis bias", "spread"]
    return TextTable(head, rows, (0, 1, 2))


def forecasts(scores: Scores, by_level: bool) -> TextTable:
    """Of each level aloft, or of all together. Each region has persistence in brackets."""
    rows, regions = [], ("globe", *ZONES)
    keys = [key for key in scores if key.region == "globe" and bool(key.level) == by_level]
    known = [key for key in keys if key.variable in _CODES]
    for quantity, key in sorted((_quantity(key.variable, key.surface), key) for key in known):
        label, globe = QUANTITIES[quantity], scores[key]
        bias, error, background = (
            label.scale * globe[x] for x in ("bias", "forecast", "background")
        )
        name = f"{key.level} hPa {label.name}" if by_level else label.name
        row = [name, label.unit, f"{key.hours:g} h", f"{globe['count']:,.0f}", _figure(bias, error)]
        for regional in (scores.get(key._replace(region=region), {}) for region in regions):
            errors = (label.scale * regional.get(x, nan) for x in ("forecast", "persistence"))
            row.append("{} ({})".format(*map(_figure, errors)) if regional else "–")
        rows.append([*row, _change(globe["persistence"], globe["forecast"]), _figure(background)])
    head = ["", "", "lead", "values", "bias", *regions, "against persistence", "background"]
    width = len(head) - all(row[-1] == "–" for row in rows)  # Only a run has a background.
    return TextTable(head[:width], [row[:width] for row in rows], (0, 1))


def impacts(summed: Impacts, axis: str) -> TextTable:
    """By network, variable or place, with the greatest gain first."""
    rows, cycles = [], len(summed.cycles)
    for name, sums in sorted(summed.sums[axis].items(), key=lambda item: item[1][1]):
        count, impact, helped, variance = sums
        chance = 2 * variance**0.5
        share = f"{impact / summed.total:z.1%}".replace("-", "−") if summed.total < 0 else "–"
        figures = [_figure(x / cycles, max(abs(impact), chance) / cycles) for x in (impact, chance)]
        counts = [f"{count / cycles:,.0f}", f"{helped / count:.0%}"]
        rows.append([name, *figures, share, *counts, "harmful" * (impact > chance)])
    return TextTable([axis, UNIT, "±", "share", "values", "helped", ""], rows, (0, 6))


def impact_note(summed: Impacts) -> str:
    cycles = len(summed.cycles)
    error, change, total = (
        _figure(x / cycles) for x in (summed.error, summed.change, summed.total)
    )
    return (
        f"Means over {counted(cycles, 'cycle')} up to {max(summed.cycles)}, for "
        f"forecasts of {summed.hours} h against {summed.reference}. A negative impact is a gain. "
        f"From the background the error was {error} {UNIT}. The analysis changed it by {change}, "
        f"and the impacts sum to {total}."
    )


def fates(run: History) -> TextTable:
    counts = run.sums["fates"].sum(0, dtype=np.int64).T  # (fate, platform)
    present = np.flatnonzero(counts.any(0))[::-1]

    def row(name: str, meaning: str, by_platform: Sequence[int]) -> list[str]:
        cells = [f"{count:,}" for count in (*(by_platform[n] for n in present), sum(by_platform))]
        return [name, meaning, *cells, f"{sum(by_platform) / counts.sum():.1%}"]

    rows = [row(f.name.lower(), FATES[f], counts[f]) for f in Fate if counts[f].any()]
    rows += [row("read", "", counts.sum(0))] if rows else []
    return TextTable(["fate", "", *(PLATFORMS[n] for n in present), "all", "share"], rows, (0, 1))


def observation_errors(run: History) -> TextTable:
    moments = Moments.of(run.total("by_platform")[USED])
    rows = []
    for at in map(tuple, np.argwhere(moments.count >= FEWEST)):
        label = QUANTITIES[at[0]]
        assumed, diagnosed = moments.assumed_error[at], moments.diagnosed_error[at]
        errors = [_figure(assumed), _figure(diagnosed), _figure(diagnosed / assumed, 1)]
        rows.append(
            [label.name, PLATFORMS[at[1]], label.unit, *errors, f"{moments.count[at]:,.0f}"]
        )
    return TextTable(["", "type", "", "assumed", "diagnosed", "ratio", "values"], rows, (0, 1, 2))


def thinned(run: History) -> TextTable:
    counts = sum((Counter(cycle.record.get("thinned", {})) for cycle in run.cycles), Counter[str]())
    return TextTable(["thinned away", "values"], [[name, f"{n:,}"] for name, n in counts.items()])


def background_errors(run: History) -> TextTable:
    """As the latest analysis assumed them, for the fields that have maps."""
    assumed = run.record.get("errors", {}).get("background", {})
    regions, rows = ["north", "tropics", "south"], []
    for channel in shown_fields(map(Channel.parse, assumed)):
        label, sigma = field_label(channel), assumed[channel.name]
        sizes = np.array([sigma.get(key) for key in (*regions, "length_km")], float)
        rows.append([label.name, label.unit, *map(_figure, [*label.scale * sizes[:-1], sizes[-1]])])
    return TextTable(["", "", *regions, "length, km"], rows, (0, 1))


def report_errors(run: History) -> TextTable:
    """Of the latest analysis, for each class of report that had enough values."""
    rows = []
    for entry in run.record.get("errors", {}).get("reports", []):
        if entry["count"] < FEWEST or entry["variable"] not in _CODES:
            continue
        variable = np.array([_CODES[entry["variable"]]])
        label = QUANTITIES[_quantity(entry["variable"], entry["layer"] == "surface")]
        name = label.name.replace("u wind", "wind")  # The components share their error.
        platform = PLATFORMS[platform_of(np.array([entry["type"]]), variable)[0]]
        kind = f"{platform}, {entry.get('channel') or entry.get('zone', entry['type'])}"
        prior, learned = label.scale * np.array([entry["prior"], entry["error"]], float)
        errors = [_figure(prior), _figure(learned), _figure(learned / prior, 1)]
        rows.append([kind, name, entry["layer"], label.unit, *errors, f"{entry['count']:,}"])
    head = ["type", "", "layer", "", "at the start", "learned", "ratio", "values"]
    return TextTable(head, rows, (0, 1, 2, 3))


def suspects(suspected: Suspects) -> TextTable:
    rows = []
    for suspect in suspected.ranked[:MAX_ROWS]:
        label = QUANTITIES[suspect.quantity]
        counts = [f"{suspect.rejected:,} of {suspect.checked:,}", f"{suspect.cycles:,}"]
        rows.append([suspect.station, label.name, *counts, _figure(suspect.mean_omb), label.unit])
    return TextTable(["station", "", "rejected", "cycles", "their mean O−B", ""], rows, (0, 1, 5))


def timings(run: History) -> TextTable:
    rows = []
    for stage, latest in run.record["timings"].items():
        seconds = [cycle.record["timings"].get(stage, 0) for cycle in run.cycles if cycle.record]
        rows.append([stage, *(f"{s:,.2f}" for s in (latest, median(seconds), max(seconds)))])
    return TextTable(["seconds", "latest", "median", "longest"], rows)


def cycles(run: History) -> TextTable:
    """The latest, and every other that had trouble. Newest first."""
    rows: list[list[str]] = []
    newest_first = zip(run.cycles[::-1], run.sums["fates"][::-1], strict=True)
    for age, (cycle, counts) in enumerate(newest_first):
        if len(rows) < MAX_ROWS and (age < _LATEST or cycle.warnings or cycle.status != "analysed"):
            figures = [f"{counts.sum():,}", f"{counts[:, Fate.USED].sum():,}"]
            warnings = "; ".join(cycle.warnings)[:1000]
            rows.append([stamp(cycle.time), cycle.status, *figures, warnings])
    return TextTable(["cycle", "status", "read", "used", "warnings"], rows, (0, 1, 4))


def _quantity(variable: str, surface: bool) -> int:
    return int(quantity_of(np.array([_CODES[variable]]), np.array([surface]))[0])


def _figure(value: float, like: float | None = None) -> str:
    """With the decimals that give three figures of `like`, or else of the value itself."""
    if not isfinite(value):
        return "–"
    size = abs(value if like is None else like)
    decimals = min(max(2 - floor(log10(size)), 0), 4) if size else 0
    return f"{value:z,.{decimals}f}".replace("-", "−")


def _change(before: float, after: float, decimals: int = 0) -> str:
    known = before > 0 and isfinite(after)
    return f"{after / before - 1:+z.{decimals}%}".replace("-", "−") if known else "–"


def _setting(value: object) -> str:
    if isinstance(value, list):
        return ", ".join(map(str, value))
    return "unset" if value is None else str(value)
