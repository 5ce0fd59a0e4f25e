"""How a run is doing, for people and for monitors."""

from __future__ import annotations

from datetime import datetime
from pathlib import Path
from typing import Any

from firstguess.config.timetable import HOUR
from firstguess.store.layout import iso, name_of
from firstguess.store.reading import CHECKED, open_cycles, read_note
from firstguess.store.writer import Writer
from firstguess.verify.findings import Severity
from firstguess.verify.history import record_or_empty
from firstguess.verify.verdict import judge

FORMAT = 1


def run_status(directory: Path, now: datetime, *, all_files: bool = False) -> dict[str, Any]:
    """What `status --json` prints. `problems` is empty when all is well."""
    cycles = open_cycles(directory)
    verdict = judge(cycles, now, checked=len(cycles) if all_files else CHECKED)
    last, record = cycles[-1], record_or_empty(cycles[-1])
    return {
        "format": FORMAT,
        "cycles": len(cycles),
        "last": iso(last.time),
        "lag_hours": round((now - last.time) / HOUR, 2),
        "status": record.get("status"),
        "next": verdict.next_cycle and iso(verdict.next_cycle),
        "counts": record.get("counts", {}),
        "departures": record.get("departures", {}),
        "verdict": verdict.headline,
        "problems": verdict.problems,
        "notes": [finding.text for finding in verdict.findings if finding.level == Severity.NOTE],
        "ok": not verdict.problems,
    }


def accept_outages(directory: Path) -> list[str]:
    """Have later cycles forget the usual size of each feed that is now out. Returns those."""
    last = open_cycles(directory)[-1]
    feeds = list(last.record().get("feeds", {}).get("outages", ()))
    accepted = read_note(directory, "accepted") | dict.fromkeys(feeds, name_of(last.time))
    Writer(directory).note("accepted", accepted)  # No lock is needed, for a run only reads it.
    return feeds


def as_text(status: dict[str, Any]) -> str:
    counts = ", ".join(f"{count:,} {fate}" for fate, count in status["counts"].items() if count)
    lag = status["lag_hours"]
    ago = f"{lag:.1f} h" if lag < 72 else f"{lag / 24:,.0f} days"
    lines = [
        f"verdict       {status['verdict']}",
        f"last cycle    {status['last']}, {status['status'] or 'damaged'}, {ago} ago",
        f"next cycle    {status['next'] or 'none: the end has been reached'}",
        f"cycles kept   {status['cycles']:,}",
        f"observations  {counts or 'none'}",
    ]
    if status["departures"]:
        lines += ["", _row("rms", "count", "O-B", "expected", "ratio", "O-A")]
    for variable, row in status["departures"].items():
        ratio = f"{row['omb'] / row['expected']:.2f}" if row["omb"] and row["expected"] else "-"
        omb, expected, oma = (_number(row[key]) for key in ("omb", "expected", "oma"))
        lines.append(_row(variable, f"{row['count']:,}", omb, expected, ratio, oma))
    verdicts = [f"warning: {problem}" for problem in status["problems"]] or ["ok"]
    notes = [f"note: {note}" for note in status["notes"]]
    return "\n".join([*lines, "", *notes, *verdicts])


def _row(name: str, *cells: str) -> str:
    return name.ljust(13) + "".join(cell.rjust(11) for cell in cells)


def _number(value: float | None) -> str:
    return "-" if value is None else f"{value:.4g}"
