"""How a run is doing, for people and for monitors."""

from __future__ import annotations

from datetime import datetime
from pathlib import Path
from statistics import median
from typing import Any

from firstguess.config.run import ScheduleSettings
from firstguess.config.timetable import HOUR
from firstguess.store.layout import iso, name_of
from firstguess.store.reading import CHECKED, DamagedError, StoredCycle, open_cycles, read_note

FORMAT = 1

_GRACE = HOUR  # after the cut-off, for the cycle to be made
_THIN = 0.5  # of the usual number of observations at that hour


def run_status(directory: Path, now: datetime) -> dict[str, Any]:
    """What `status --json` prints. `problems` is empty when all is well."""
    cycles = open_cycles(directory)
    last, word = cycles[-1], read_note(directory, "status")
    status: dict[str, Any] = {"format": FORMAT, "cycles": len(cycles), "last": iso(last.time)}
    status["lag_hours"] = round((now - last.time) / HOUR, 2)
    problems = [f"the last attempt failed: {word['failure']}"] if word.get("failure") else []
    record: dict[str, Any] = {}
    try:
        record = last.record()
        last.check_restart()
    except DamagedError:
        problems.append(f"the restart of {name_of(last.time)} is damaged; the next run remakes it")

    for cycle in cycles[-CHECKED:]:
        problems += [f"{cycle.path.name}/{name} is damaged" for name in cycle.damaged()]

    following = last.time + record.get("settings", {}).get("interval", 6) * HOUR
    finished = bool(word.get("end")) and following > datetime.fromisoformat(word["end"])
    cutoff = following + word.get("cutoff_hours", ScheduleSettings().cutoff_hours) * HOUR
    if not finished and not word.get("replay") and now > cutoff + _GRACE:
        problems.append(f"{name_of(following)} is overdue: its cut-off was {iso(cutoff)}")
    if record.get("status") == "forecast-only":
        problems.append(f"{name_of(last.time)} is forecast-only")
    elif record:
        problems += _thin(record, [c for c in cycles[-29:-1] if c.time.hour == last.time.hour])
    problems += record.get("warnings", [])
    hook = read_note(directory, "hook")
    if hook.get("failure") and hook.get("cycle") == name_of(last.time):
        problems.append(hook["failure"])

    return status | {
        "status": record.get("status"),
        "next": None if finished else iso(following),
        "counts": record.get("counts", {}),
        "departures": record.get("departures", {}),
        "problems": problems,
        "ok": not problems,
    }


def as_text(status: dict[str, Any]) -> str:
    counts = ", ".join(f"{count:,} {fate}" for fate, count in status["counts"].items() if count)
    lag = status["lag_hours"]
    ago = f"{lag:.1f} h" if lag < 72 else f"{lag / 24:,.0f} days"
    lines = [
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
    return "\n".join([*lines, "", *verdicts])


def _thin(record: dict[str, Any], earlier: list[StoredCycle]) -> list[str]:
    """A feed can shrink, or lose a kind of report, while its files still arrive."""
    try:
        counts = [cycle.record()["counts"].get("used", 0) for cycle in earlier]
    except DamagedError:
        return []
    used = record["counts"]["used"]
    if len(counts) < 3 or used >= _THIN * median(counts):
        return []
    return [f"only {used:,} observations were used; {median(counts):,.0f} are usual at this hour"]


def _row(name: str, *cells: str) -> str:
    return name.ljust(13) + "".join(cell.rjust(11) for cell in cells)


def _number(value: float | None) -> str:
    return "-" if value is None else f"{value:.4g}"
