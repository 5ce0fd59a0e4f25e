"""Whether to trust a run's latest analysis: the one verdict of `status` and of the report."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from contextlib import suppress
from dataclasses import dataclass
from datetime import datetime
from itertools import compress
from typing import TYPE_CHECKING, Any

import numpy as np

from firstguess.config.run import ScheduleSettings
from firstguess.config.timetable import HOUR
from firstguess.store.layout import iso, name_of
from firstguess.store.reading import CHECKED, DamagedError, StoredCycle, read_note
from firstguess.verify import fit
from firstguess.verify.columns import read_columns
from firstguess.verify.findings import Finding, Severity
from firstguess.verify.history import SPIN_UP, after_spin_up, record_or_empty
from firstguess.verify.labels import counted, field_label, span

if TYPE_CHECKING:
    from firstguess.verify.truth import Truth

_RECENT = 4  # cycles
_GRACE = HOUR  # after the cut-off, for the cycle to be made
_HEADLINES = {
    Severity.GOOD: "Trust it, where there are observations",
    Severity.CAUTION: "Use it with caution",
    Severity.BAD: "Do not trust it",
}

Record = dict[str, Any]


@dataclass(frozen=True)
class Verdict:
    findings: list[Finding]  # the worst first
    period: str
    next_cycle: datetime | None  # None once the run has reached its end

    @property
    def problems(self) -> list[str]:
        return [finding.text for finding in self.findings if finding.level >= Severity.CAUTION]

    @property
    def level(self) -> Severity:
        return self.findings[0].level if self.problems else Severity.GOOD

    @property
    def headline(self) -> str:
        return _HEADLINES[self.level]


def judge(
    cycles: Sequence[StoredCycle], now: datetime, truth: Truth | None = None, checked: int = CHECKED
) -> Verdict:
    """`cycles` are all of a run's. The files of the last `checked` are tested for damage."""
    last, records = cycles[-1], {cycle: record_or_empty(cycle) for cycle in cycles[-_RECENT:]}
    latest = next(filter(None, reversed(records.values())), {})
    settings = latest.get("settings", {})
    start = datetime.fromisoformat(latest["start"]) if latest else cycles[0].time
    settled = after_spin_up([cycle.time for cycle in cycles], start)[-_RECENT:]
    recent = list(compress(records, settled))

    note = read_note(last.path.parent, "status")
    following = last.time + settings.get("interval", 6) * HOUR
    finished = bool(note.get("end")) and following > datetime.fromisoformat(note["end"])
    next_cycle = None if finished else following
    findings = [
        *_schedule(last, note, next_cycle, now),
        *_damage(cycles[-checked:]),
        *_warnings([records[cycle] for cycle in recent], last),
        *_departures(recent, bool(settings.get("withhold"))),
        *_against_reference(truth or {}, [cycle.time for cycle in recent]),
    ]
    if last.time < start + SPIN_UP:
        findings += [Finding(Severity.NOTE, "the run is under a day old, and leans on its start")]
    if settings.get("model") == "persistence":
        text = "the model is persistence, so away from observations the weather does not move"
        findings += [Finding(Severity.NOTE, text)]
    findings.sort(key=lambda finding: -finding.level)
    return Verdict(findings, span(recent[0].time, last.time), next_cycle)


def _schedule(
    last: StoredCycle, note: Record, next_cycle: datetime | None, now: datetime
) -> Iterator[Finding]:
    if note.get("failure"):
        yield Finding(Severity.CAUTION, f"the last attempt failed: {note['failure']}")
    if next_cycle and not note.get("replay"):
        cutoff = next_cycle + note.get("cutoff_hours", ScheduleSettings().cutoff_hours) * HOUR
        if now > cutoff + _GRACE:
            text = f"{name_of(next_cycle)} is overdue: its cut-off was {iso(cutoff)}"
            yield Finding(Severity.CAUTION, text)
    hook = read_note(last.path.parent, "hook")
    if hook.get("failure") and hook.get("cycle") == name_of(last.time):
        yield Finding(Severity.CAUTION, hook["failure"])


def _damage(cycles: Sequence[StoredCycle]) -> Iterator[Finding]:
    last = cycles[-1]
    try:
        last.check_restart()
    except DamagedError:
        text = f"the restart of {name_of(last.time)} is damaged; the next run remakes it"
        yield Finding(Severity.CAUTION, text)
    failures = read_note(last.path.parent, "repairs")
    for cycle in cycles:
        name = name_of(cycle.time)
        if name in failures:
            remedy = f"it cannot be made again: {failures[name]}"
        elif cycle in cycles[-CHECKED:]:
            remedy = "the next run tries to make it again"
        else:
            remedy = f"restore it from a backup, or redo the run from {name}"
        for file in cycle.damaged():
            level = Severity.BAD if cycle == last else Severity.CAUTION
            yield Finding(level, f"{name}/{file} is damaged; {remedy}")


def _warnings(records: Sequence[Record], last: StoredCycle) -> Iterator[Finding]:
    *earlier, latest = records
    if latest.get("status") == "forecast-only":
        yield Finding(
            Severity.BAD, f"{name_of(last.time)} is forecast-only: it used no observations"
        )
    yield from (Finding(Severity.CAUTION, warning) for warning in latest.get("warnings", []))
    if troubled := sum(r.get("status") != "analysed" or bool(r.get("warnings")) for r in earlier):
        before = counted(len(earlier), "cycle")
        yield Finding(Severity.NOTE, f"{troubled} of the {before} before the latest had trouble")


def _departures(recent: Sequence[StoredCycle], withholds: bool) -> Iterator[Finding]:
    tables = {}
    for cycle in recent:
        with suppress(DamagedError):  # which has a finding of its own
            tables[cycle] = read_columns(cycle.path, fit.COLUMNS)
    if recent[-1] in tables:
        yield fit.coverage_finding(tables[recent[-1]])
    if tables:
        yield from fit.fit_findings(list(tables.values()), withholds)


def _against_reference(truth: Truth, times: Sequence[datetime]) -> Iterator[Finding]:
    scores = {field_label(channel).name: errors.over(times) for channel, errors in truth.items()}
    scores = {name: rmse for name, rmse in scores.items() if rmse}
    with np.errstate(divide="ignore", invalid="ignore"):
        ratios = np.array([np.divide(s["analysis"], s["background"]) for s in scores.values()])
    return fit.REFERENCE(ratios, ratios, list(scores))  # Whole fields have no sampling noise.
