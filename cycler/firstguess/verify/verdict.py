"""Whether to trust the latest analysis. The limits are rules of thumb, and all of them are here."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass
from enum import IntEnum

import numpy as np

from firstguess.verify.history import SPIN_UP, Mask, Run
from firstguess.verify.labels import QUANTITIES, counted, field_label, span, stamp
from firstguess.verify.sums import USED, WITHHELD
from firstguess.verify.truth import Truth
from firstguess_obsproc.grid import Floats

FEWEST = 30  # values of a quantity, before it is judged
_RECENT = 4  # cycles
_QUANTITY_NAMES = [quantity.name for quantity in QUANTITIES]


class Level(IntEnum):
    GOOD = 0
    CAUTION = 1
    BAD = 2


_HEADLINES = {
    Level.GOOD: "Trust it, where there are observations",
    Level.CAUTION: "Use it with caution",
    Level.BAD: "Do not trust it",
}


@dataclass(frozen=True)
class Finding:
    level: Level
    text: str


@dataclass(frozen=True)
class Verdict:
    findings: list[Finding]  # the worst first
    period: str

    @property
    def level(self) -> Level:
        return self.findings[0].level

    @property
    def headline(self) -> str:
        return _HEADLINES[self.level]


@dataclass(frozen=True)
class _Check:
    """A figure for each quantity, which should stay low."""

    caution: float
    bad: float
    failed: str
    passed: str = ""
    form: str = "{:.2f} times"

    def __call__(self, figures: Floats, names: list[str] = _QUANTITY_NAMES) -> Iterator[Finding]:
        known = sorted((f, name) for f, name in zip(figures, names, strict=True) if not np.isnan(f))
        over = [(figure, name) for figure, name in reversed(known) if figure > self.caution]
        if over:
            worst = ", ".join(f"{name} {self.form.format(figure)}" for figure, name in over[:3])
            more = f", and {len(over) - 3} more" if over[3:] else ""
            level = Level.BAD if over[0][0] > self.bad else Level.CAUTION
            yield Finding(level, f"{self.failed}: {worst}{more}.")
        elif known and self.passed:
            yield Finding(Level.GOOD, f"{self.passed}.")


_GAIN = _Check(
    1.02,
    1.25,
    "At withheld stations the analysis is worse than the background",
    "At withheld stations the analysis is no worse than the background, to within 2%",
)
_DISTANCE = _Check(
    2.5,
    5,
    "The analysis misses withheld stations by far more than their own error",
    "The analysis is within 2.5 observation errors of the withheld stations",
    "{:.1f} times",
)
_GROSS = _Check(0.05, 0.25, "Many withheld values are too far off to be scored", form="{:.0%}")
_FIT = _Check(1.02, 1.25, "The analysis moved away from the observations that it used")
_CONFIDENT = _Check(
    1.5,
    2,
    "The filter is overconfident. O−B is larger than it expects",
    "O−B is no more than 1.5 times the size that the filter expects",
    "{:.1f} times",
)
_TIMID = _Check(2, np.inf, "The filter expects a far larger O−B than it finds", form="{:.1f} times")
_REJECTED = _Check(
    0.1,
    0.25,
    "Many observations fail the departure checks",
    "The departure checks reject under 10% of each quantity",
    "{:.0%}",
)
_REFERENCE = _Check(
    1.02,
    1.25,
    "Against the reference the analysis is worse than the background",
    "Against the reference the analysis is no worse than the background, to within 2%",
)


def judge(run: Run, truth: Truth) -> Verdict:
    recent = run.settled & (np.arange(len(run.cycles)) >= len(run.cycles) - _RECENT)
    times = [time for time, chosen in zip(run.times, recent, strict=True) if chosen]
    scores = {field_label(name).name: s for name, e in truth.items() if (s := e.over(times))}
    with np.errstate(divide="ignore", invalid="ignore"):
        ratios = np.array([np.divide(s["analysis"], s["background"]) for s in scores.values()])
        findings = [*_operation(run, recent), *_departures(run, recent)]
    findings += _REFERENCE(ratios, list(scores))
    return Verdict(sorted(findings, key=lambda one: -one.level), span(times[0], times[-1]))


def _departures(run: Run, recent: Mask) -> Iterator[Finding]:
    found, outliers = run.statistics(recent, FEWEST), run.total("outliers", recent)
    checked = found.count + outliers
    lost = outliers / np.where(checked >= FEWEST, checked, np.nan)
    if np.isnan(found.oma[WITHHELD]).all():
        cause = "Too few withheld stations reported"
        if not run.record["settings"].get("withhold"):
            cause = "No stations are withheld"
        yield Finding(Level.CAUTION, f"{cause}, so no independent observation checks the analysis.")
    yield from _GAIN(found.oma[WITHHELD] / found.omb[WITHHELD])
    yield from _DISTANCE(found.oma[WITHHELD] / found.assumed_error[WITHHELD])
    yield from _GROSS(lost[WITHHELD])
    yield from _FIT(found.oma[USED] / found.omb[USED])
    yield from _CONFIDENT(found.omb[USED] / found.expected[USED])
    yield from _TIMID(found.expected[USED] / found.omb[USED])
    yield from _REJECTED(lost[USED])


def _operation(run: Run, recent: Mask) -> Iterator[Finding]:
    *earlier, last = (cycle for cycle, chosen in zip(run.cycles, recent, strict=True) if chosen)
    if last.status == "forecast-only":
        yield Finding(Level.BAD, "The latest cycle used no observations. It is only a forecast.")
    elif last.status == "unreadable":
        yield Finding(Level.BAD, "The latest cycle's files cannot be read.")
    else:
        coverage = float(run.sums["coverage"][-1])
        level = Level(int(coverage < 0.5) + int(coverage < 0.01))
        share = f"{int(100 * coverage)}%" if coverage >= 0.01 else "under 1%"
        yield Finding(level, f"The latest cycle has observations in {share} of 1,300 km boxes.")
    for warning in last.warnings[:3]:
        yield Finding(Level.CAUTION, f"{stamp(last.time)}: {warning}.")
    if troubled := sum(cycle.status != "analysed" or bool(cycle.warnings) for cycle in earlier):
        before = counted(len(earlier), "cycle")
        yield Finding(Level.CAUTION, f"{troubled} of the {before} before had trouble: see Cycles.")
    if last.time < run.start + SPIN_UP:
        yield Finding(Level.CAUTION, "The run is under a day old, and still leans on its start.")
    if run.record["settings"].get("model") == "persistence":
        text = "The model is persistence, so away from observations the weather does not move."
        yield Finding(Level.CAUTION, text)
