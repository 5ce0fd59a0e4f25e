"""Making one cycle, and publishing its files in the run directory."""

from __future__ import annotations

import logging
from collections import Counter
from collections.abc import Sequence
from contextlib import suppress
from dataclasses import dataclass
from datetime import timedelta
from pathlib import Path
from time import perf_counter
from typing import Any

import firstguess
from firstguess.core.errors import RunError
from firstguess.core.health import UnhealthyError
from firstguess.core.restart import Guess, Restart
from firstguess.cycling.cycle import Cycle, run_cycle
from firstguess.cycling.system import System
from firstguess.inputs.inbox import Delivery
from firstguess.operate.hindsight import score_forecasts
from firstguess.operate.outlook import write_forecasts
from firstguess.operate.position import Position
from firstguess.store.cycle_files import write_products, write_record
from firstguess.store.layout import FORECAST, FORMAT, iso, name_of
from firstguess.store.reading import DamagedError, StoredCycle, list_cycles
from firstguess.store.writer import Writer, create
from firstguess.verify.outages import outage_warnings, take_census
from firstguess_kernels.backend import reproducible
from firstguess_obsproc.observations import Observations
from firstguess_obsproc.station_lists import list_warnings

log = logging.getLogger(__name__)


@dataclass(frozen=True)
class Draft:
    """A cycle that is computed and not yet published."""

    position: Position
    system: System
    cycle: Cycle
    record: dict[str, Any]  # without what only the writing can tell
    values: int  # how many observations were read
    timings: dict[str, float]


def make_cycle(
    position: Position, system: System, previous: Restart | Guess, delivery: Delivery, began: float
) -> Draft:
    """`began` is the performance counter before the reading."""
    time, observations = delivery.time, Observations.concatenate(delivery.tables)
    files = [
        (entry["path"], len(table))
        for entry, table in zip(delivery.inputs, delivery.tables, strict=True)
    ]
    delivery.tables.clear()
    timings = {"reading": perf_counter() - began}
    with reproducible(system.settings.device):
        cycle = run_cycle(system, time, previous, observations, files)

    used = cycle.summary["counts"].get("used", 0)
    warnings = [*map(str, delivery.faults), *delivery.doubts, *delivery.lacks, *cycle.warnings]
    warnings += list_warnings(observations, system.withheld)
    if len(observations) and not used:
        warnings.append(f"none of the {len(observations):,} observations could be used")
    config, start = position.config, position.start or time
    census = take_census(cycle.feedback, config.out, time, config.step, start)
    warnings += outage_warnings(census) if used else []
    record = {"format": FORMAT, "version": firstguess.__version__, "time": iso(time)}
    record |= {"start": iso(start), "label": config.label}
    record |= {"status": "analysed" if used else "forecast-only", "warnings": warnings}
    record |= cycle.summary | {"inputs": delivery.inputs, "passed_over": delivery.strays[:100]}
    record |= position.setup | {"members_model": system.members_model, "feeds": vars(census)}
    timings |= cycle.timings | {"total": perf_counter() - began}
    return Draft(position, system, cycle, record, len(observations), timings)


def write_cycle(folder: Path, draft: Draft, replaced: StoredCycle | None = None) -> dict[str, Any]:
    """Fill a folder and return its record. It should have the same files as `replaced`."""
    position, system, cycle, record = draft.position, draft.system, draft.cycle, draft.record
    warnings, timings = record["warnings"], dict(draft.timings)
    began = perf_counter() - timings.pop("total")
    if position.config.forecast_hours:
        start = perf_counter()
        record["forecasts"] = score_forecasts(position.config, system, cycle, warnings)
        warnings += _write_forecast(folder, system, cycle, position.config.forecast_hours)
        timings["long forecast"] = perf_counter() - start
    writing = perf_counter()
    lead = position.config.step if position.previous else timedelta(0)
    record["files"] = write_products(folder, cycle, lead)
    with suppress(DamagedError):
        if replaced and replaced.record()["files"] != record["files"]:
            warnings.append("made again for a damaged restart, and differs from the first time")
    timings |= {"writing": perf_counter() - writing, "total": perf_counter() - began}
    record["timings"] = {stage: round(seconds, 3) for stage, seconds in timings.items()}
    write_record(folder, record)
    return record


def publish(writer: Writer, draft: Draft) -> StoredCycle:
    position, time = draft.position, draft.cycle.analysis.time
    old = writer.predecessor(time)
    if draft.record["status"] != "analysed" and old.is_analysed():
        raise RunError(
            f"{old.path}: its observations are gone, so only a forecast could replace its "
            "analysis; put them back, or move that folder away to give it up"
        )
    with writer.staging() as folder:
        record = write_cycle(folder, draft, None if position.redo else writer.place_of(time))
        if position.redo:
            # Only now that there is something to put in their place. Newest first, so that a
            # kill leaves a shorter run and no gap.
            for later in reversed(list_cycles(writer.directory)):
                if position.previous is None or later.time >= time:
                    writer.supersede(later)
        stored = writer.publish(folder, time)

    _log_dropped(name_of(time), record["inputs"])
    for warning in record["warnings"]:
        log.warning("%s: %s", name_of(time), warning)
    log.info(
        f"{name_of(time)} {record['status']}: used {record['counts'].get('used', 0):,} "
        f"of {draft.values:,} observations in {record['timings']['total']:.1f} s"
    )
    return stored


def _log_dropped(name: str, inputs: list[dict[str, Any]]) -> None:
    dropped = sum((Counter(entry["messages"]["dropped"]) for entry in inputs), Counter[str]())
    if dropped:
        listed = ", ".join(f"{number:,} {reason}" for reason, number in dropped.most_common())
        log.info("%s: read and not kept: %s", name, listed)


def _write_forecast(folder: Path, system: System, cycle: Cycle, hours: Sequence[int]) -> list[str]:
    """An analysis is published even if the forecast from it blows up days later."""
    try:
        with reproducible(system.settings.device), create(folder / FORECAST) as file:
            write_forecasts(file, system.model, cycle.restart, hours, system.settings)
    except UnhealthyError as error:
        (folder / FORECAST).unlink()
        return [f"no {FORECAST} was written: {error}"]
    return []
