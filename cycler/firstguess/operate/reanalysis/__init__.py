"""`reanalyse`: finished runs, smoothed with their later observations, as one store."""

from __future__ import annotations

import logging
import multiprocessing
from collections.abc import Iterator, Mapping, Sequence
from concurrent.futures import ProcessPoolExecutor
from contextlib import closing, contextmanager
from dataclasses import replace
from datetime import datetime, timedelta
from itertools import pairwise
from pathlib import Path
from typing import Any

import numpy as np

import firstguess
from firstguess.config.loading import keys, load_settings
from firstguess.config.run import Config
from firstguess.core.fields import as_fields
from firstguess.core.mapping import Map
from firstguess.core.progress import Task
from firstguess.operate.cluster import Cluster
from firstguess.operate.reanalysis import smoothing
from firstguess.operate.reanalysis.plan import SAME, SPIN_UP, Run, Span, open_runs, shares, spans
from firstguess.store.layout import ANALYSIS, SPREAD, iso, name_of
from firstguess.store.reading import StoredCycle
from firstguess.store.reanalysis import Entry, Store, open_store
from firstguess_obsproc.errors import InputError

log = logging.getLogger(__name__)

_FILES = ("weights", "terrain", "analysis.decoder")  # which may have moved since the run
_SETTABLE = ("window.loops", "window.iterations", "cluster", "device", *_FILES)
_HELD = 2**25  # values that wait to be written together


def reanalyse(
    directories: Sequence[Path],
    out: Path,
    start: datetime | None,
    end: datetime | None,
    lag_hours: int,
    overrides: Mapping[str, Any],
    workers: int = 1,
) -> None:
    """Write the times that `out` lacks, and those that the runs can now give a longer lag."""
    runs, lag = open_runs(directories), timedelta(hours=lag_hours)
    settings = {run.directory: _settings(run, overrides) for run in runs}
    latest = settings[runs[-1].directory]
    if lag % latest.step:
        raise InputError(
            f"--lag is {lag_hours}: give a multiple of the {latest.interval} h interval"
        )
    supplied, planned = shares(runs, lag), list[Span]()
    for run, cycles in zip(runs, supplied, strict=True):
        wanted = [c for c in cycles if (start or c.time) <= c.time <= (end or c.time)]
        planned += spans(run, wanted, lag)
    if not planned:
        first, last = name_of(runs[0].cycles[0].time), name_of(runs[-1].cycles[-1].time)
        raise InputError(f"the cycles run from {first} to {last}; change --start or --end")

    recipe = {"lag_hours": lag_hours} | {key: runs[-1].record["settings"][key] for key in SAME}
    with open_store(out.absolute()) as store:
        if odd := [
            key for key, value in store.attrs.get("recipe", {}).items() if recipe[key] != value
        ]:
            raise InputError(f"{out}: was made with another {odd[0]}; choose another --out")
        if not (due := _due(store, planned)):
            log.info("%s: nothing to do, for it has every time", out)
            return
        attrs = _provenance(store, runs, settings) | {"recipe": recipe}
        attrs["seams"] = store.attrs.get("seams", {}) | _seams(runs, supplied)
        with _mapper(latest.cluster, min(workers, len(due)) if lag else 1) as mapper:
            _fill(store, due, settings, attrs, mapper)
        log.info("%s: has %d times, up to %s", out, len(store.entries), iso(store.entries[-1].time))


def _settings(run: Run, overrides: Mapping[str, Any]) -> Config:
    # The window's defaults are this release's, whichever made the run.
    known = [k for k in keys(Config) if not k.startswith("window.") or k in run.record["chosen"]]
    if odd := [key for key in overrides if key not in _SETTABLE]:
        raise InputError(f"--set {odd[0]}: a reanalysis takes only {', '.join(_SETTABLE)}")
    recorded = {key: value for key, value in run.record["settings"].items() if key in known}
    recorded["device"] = "cpu"  # The run's may be on another machine.
    return load_settings(Config, None, recorded | dict(overrides))


def _entry(span: Span, cycle: StoredCycle) -> Entry:
    source = int(cycle.record()["files"][ANALYSIS][:12], 16)
    return Entry(cycle.time, cycle.time < span.run.start + SPIN_UP, source, span.lag(cycle))


def _due(store: Store, planned: Sequence[Span]) -> list[Span]:
    """Only a time that lacks some of its lag may be replaced by another analysis."""
    stored = {entry.time: entry for entry in store.entries}

    def is_due(new: Entry) -> bool:
        if (old := stored.get(new.time)) is None:
            if stored and new.time < store.entries[-1].time:
                raise InputError(
                    f"{store.path}: lacks {name_of(new.time)}, and can only grow at its end; "
                    "give a later --start, or choose another --out"
                )
            return True
        if old.source != new.source and old.lag_hours >= store.attrs["recipe"]["lag_hours"]:
            raise InputError(
                f"{store.path}: its {name_of(new.time)} was made from another analysis; "
                "give a later --start, or choose another --out"
            )
        return old.source != new.source or old.lag_hours < new.lag_hours

    due = (
        replace(span, published=[c for c in span.published if is_due(_entry(span, c))])
        for span in planned
    )
    return [span for span in due if span.published]


def _fill(
    store: Store,
    due: Sequence[Span],
    settings: Mapping[Path, Config],
    attrs: Mapping[str, Any],
    mapper: Map,
) -> None:
    windows = [span for span in due if len(span.cycles) > 1]
    tasks = [settings[span.run.directory] for span in windows], [span.cycles for span in windows]
    results, rows = iter(mapper(smoothing.smoothed, *tasks)), []
    total = sum(len(span.published) for span in due)
    with Task("reanalysing", total) as task, smoothing.single_threaded():
        for span in due:
            is_window = len(span.cycles) > 1
            corrections = dict(zip(span.cycles, next(results), strict=True)) if is_window else {}
            for cycle in span.published:
                state, spread = smoothing.published(cycle, corrections.get(cycle))
                rows.append((_entry(span, cycle), as_fields(state), as_fields(spread)))
                is_last = cycle is span.published[-1] and (is_window or span is due[-1])
                if is_last or len(rows) * state.values.numel() > _HELD:
                    store.write(rows, attrs)
                    task.advance(len(rows))
                    rows.clear()


def _provenance(
    store: Store, runs: Sequence[Run], settings: Mapping[Path, Config]
) -> dict[str, Any]:
    described = {
        f"{run.directory.name} from {iso(run.start)}": {
            "version": run.record["version"],
            "settings": run.record["settings"],
            "digests": run.record["digests"],
            "window": settings[run.directory].window.model_dump(exclude={"hours"}),
        }
        for run in runs
    }
    return {
        "title": runs[-1].record.get("label") or "A firstguess reanalysis",
        "source": f"firstguess {firstguess.__version__}",
        "runs": store.attrs.get("runs", {}) | described,
    }


def _seams(runs: Sequence[Run], supplied: Sequence[Sequence[StoredCycle]]) -> dict[str, Any]:
    """By the first time after each: how far apart the runs' analyses were at the time before."""
    seams = {}
    for (_, before), (run, after) in pairwise(zip(runs, supplied, strict=True)):
        if not (before and after):
            continue
        last, seam = before[-1], iso(after[0].time)
        if not (same := [cycle for cycle in run.cycles if cycle.time == last.time]):
            log.warning("seam at %s: the runs do not overlap, so they cannot be compared", seam)
            continue
        spread = smoothing.read_state(last, SPREAD)
        one, other = (
            smoothing.read_state(c, ANALYSIS).select(spread.channels) for c in (last, *same)
        )
        apart, usual = (
            np.sqrt(np.average(x[0].square().mean(2), 1, spread.grid.row_weights))
            for x in (one.values - other.values, spread.values)
        )
        seams[seam] = {
            c.name: float(f"{x:.3g}") for c, x in zip(spread.channels, apart, strict=True)
        }
        ratio = np.median(apart / usual.clip(min=1e-30))
        log.info("seam at %s: the runs were typically %.2f spreads apart", seam, ratio)
    return seams


@contextmanager
def _mapper(cluster: str | None, workers: int) -> Iterator[Map]:
    if cluster:
        with closing(Cluster(cluster)) as mapper:
            yield mapper
    elif workers == 1:
        yield map
    else:
        pool = ProcessPoolExecutor(workers, multiprocessing.get_context("spawn"))
        try:
            yield pool.map
        finally:
            pool.shutdown(cancel_futures=True)
