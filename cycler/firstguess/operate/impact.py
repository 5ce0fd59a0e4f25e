"""The impacts of a stored run's observations, cycle by cycle.

A cycle is analysed again from the restart before it, with its own feedback for observations. Where
that restart is no longer kept, the run is first made again from the last one that is.
"""

from __future__ import annotations

import logging
from collections.abc import Iterator, Sequence
from datetime import datetime, timedelta
from functools import cache
from pathlib import Path
from tempfile import TemporaryDirectory

import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq

from firstguess.config.cycle import CycleSettings
from firstguess.core.fields import as_state
from firstguess.core.progress import track
from firstguess.core.restart import Restart
from firstguess.cycling.cycle import run_cycle
from firstguess.cycling.system import System, build_system
from firstguess.operate.position import model_identity
from firstguess.operate.replay import observations_of, settings_of, with_lists_of
from firstguess.operate.sensitivity import Impact, energy, impact_of, in_norm
from firstguess.store.layout import ANALYSIS, BACKGROUND, RESTART
from firstguess.store.reading import StoredCycle, open_cycles
from firstguess.verify.impacts import Impacts
from firstguess.verify.labels import PLATFORMS, counted, platform_of, span
from firstguess_kernels.backend import reproducible
from firstguess_obsproc.atomic import replacing
from firstguess_obsproc.errors import InputError
from firstguess_obsproc.fields import Archive, open_archive
from firstguess_obsproc.qc import from_stations
from firstguess_obsproc.station_lists import read_station_list
from firstguess_obsproc.writers.table import check_destination

log = logging.getLogger(__name__)

_HOURS = 24
_DRIFT = 0.1  # of the increment's energy, by which a background that is made again may differ

Period = tuple[datetime | None, datetime | None]


def write_impacts(
    directory: Path,
    out: Path,
    hours: int | None = None,
    period: Period = (None, None),
    truth: Sequence[Path] = (),
    stations: Path | None = None,
) -> Impacts:
    """`out` appears whole or not at all. The listed `stations` count as a network of their own."""
    cycles = open_cycles(directory)
    folders = {cycle.path.resolve() for cycle in cycles}
    if out.suffix.lower() != ".parquet" or out.resolve().parent in folders:
        raise InputError(f"{out}: give --out a name that ends in .parquet, outside the cycles")
    check_destination(out)
    listed = read_station_list(stations) if stations else frozenset()
    reference = open_archive(truth) if truth else None
    hours, chosen = _plan(cycles, hours, period, reference)

    impacts = Impacts(hours, reference.name if reference else "the run's own later analyses")
    with TemporaryDirectory(dir=out.parent, prefix=".") as scratch:
        for cycle, result in _impacts(cycles, chosen, timedelta(hours=hours), reference):
            table = result.table
            network = np.take(PLATFORMS, platform_of(table.report_type, table.variable))
            network = np.where(from_stations(table, listed), "listed stations", network)
            impacts.add(cycle, table, network, result.impact)
            impacts.error += result.errors[0]
            impacts.change += result.errors[1] - result.errors[0]
            columns = {"cycle": pa.repeat(cycle.time, len(table)), "network": network}
            columns |= {"omb": result.innovation.astype("f"), "impact": result.impact}
            rows = table.to_arrow()
            for name, column in columns.items():
                rows = rows.append_column(name, pa.array(column))
            pq.write_table(rows, Path(scratch, cycle.path.name))
        _join(sorted(Path(scratch).iterdir()), out)
    if stations and "listed stations" not in impacts.maps:
        log.warning("%s: none of its stations was used in these cycles", stations)
    try:
        impacts.save(directory)
    except OSError as error:
        log.warning("%s: its report will not show the impacts: %s", directory, error.strerror)
    return impacts


def _plan(
    cycles: list[StoredCycle], hours: int | None, period: Period, truth: Archive | None
) -> tuple[int, list[int]]:
    """The lead, and the places of the cycles that can be done."""
    directory, interval = cycles[0].path.parent, _system(cycles[-1]).settings.interval
    if hours and hours % interval:
        raise InputError(f"--hours is {hours}: give a multiple of the interval of {interval} h")
    analysed = {cycle.time for cycle in cycles if cycle.is_analysed()}
    first, last = period[0] or cycles[0].time, period[1] or cycles[-1].time
    wanted = [n for n, c in enumerate(cycles) if first <= c.time <= last and c.time in analysed]
    oldest = min(_with_restarts(cycles), default=len(cycles))
    begun, verified = [n for n in wanted if n > oldest], set(truth.times) if truth else analysed

    # Unless a lead is asked for, a short run gets the longest one that it has room for.
    leads = [hours] if hours else range(_HOURS, 0, -interval)
    for lead in leads:
        if chosen := [n for n in begun if cycles[n].time + timedelta(hours=lead) in verified]:
            break
    lacks = {"no earlier restart": len(wanted) - len(begun)}
    lacks[f"nothing to verify against {lead} h later"] = len(begun) - len(chosen)
    reasons = "".join(f"; {counted(n, 'cycle')} with {lack}" for lack, n in lacks.items() if n)
    if not chosen:
        raise InputError(
            f"{directory}: no impacts can be found for {span(first, last)}"
            f"{reasons or '; no cycle was analysed then'}. Give another --start, --end or --hours"
        )
    times = span(cycles[chosen[0]].time, cycles[chosen[-1]].time)
    done = f"{counted(len(chosen), 'cycle')}, {times}"
    log.info("impacts on forecasts of %d h for %s%s", lead, done, reasons.replace(";", "; not for"))
    return lead, chosen


def _with_restarts(cycles: list[StoredCycle]) -> list[int]:
    return [n for n, cycle in enumerate(cycles) if (cycle.path / RESTART).is_file()]


def _impacts(
    cycles: list[StoredCycle], chosen: list[int], lead: timedelta, truth: Archive | None
) -> Iterator[tuple[StoredCycle, Impact]]:
    by_time, drifted = {cycle.time: cycle for cycle in cycles}, []
    for cycle, restart in track(_restarts(cycles, chosen), "finding impacts", len(chosen)):
        system, time = _system(cycle), cycle.time + lead
        archive = truth or open_archive(by_time[time].file(ANALYSIS))
        channels = in_norm(tuple(c for c in system.channels if c in archive.channels_at(time)))
        if not channels:
            raise InputError(
                f"{archive.name}: shares no wind, temperature or sea-level pressure with the run, "
                "and errors are measured in those"
            )
        reference = as_state(archive.read(time, channels, system.grid))
        with reproducible(system.settings.device):
            result = impact_of(system, cycle.time, restart, *observations_of(cycle), reference)
        stored = open_archive(cycle.file(BACKGROUND)).read(None, system.channels, system.grid)
        drift = result.background.values.cpu() - as_state(stored).values
        if energy(result.increment.with_values(drift)) > _DRIFT * energy(result.increment).cpu():
            drifted.append(cycle.time)
        yield cycle, result
    if drifted:
        log.warning(
            "%s in %s did not come out as before, which another release can cause. "
            "The impacts are those in the analyses that were made now",
            *(counted(len(drifted), "cycle"), span(drifted[0], drifted[-1])),
        )


def _restarts(
    cycles: list[StoredCycle], chosen: list[int]
) -> Iterator[tuple[StoredCycle, Restart]]:
    """Each chosen cycle, with the restart that it began from."""
    kept, reached = _with_restarts(cycles), -1
    if lost := len(set(chosen) - {n + 1 for n in kept}):
        log.info("restarts that are no longer kept are made again, for %d of them", lost)
    for n in chosen:
        if (latest := max(k for k in kept if k < n)) > reached:
            restart = cycles[reached := latest].restart()
        for cycle in cycles[reached + 1 : n]:
            system = _system(cycle)
            with reproducible(system.settings.device):
                restart = run_cycle(system, cycle.time, restart, *observations_of(cycle)).restart
        reached = n - 1
        yield cycles[n], restart


def _system(cycle: StoredCycle) -> System:
    return with_lists_of(cycle, _built(settings_of(cycle), model_identity(cycle.record())))


@cache
def _built(settings: CycleSettings, identity: str) -> System:
    if settings.model not in ("bundled", "persistence"):
        raise InputError(
            f"impacts need the model's adjoint, and {settings.model} has none here; "
            "use a run of the bundled model"
        )
    system = build_system(settings, identity=identity)
    if system.method.gain or system.method.dynamics or system.channels != system.model.channels:
        raise InputError(
            "impacts need the analysis's adjoint, which this run's method or carried channels "
            "rule out; use a run of ensf or letkf without such channels"
        )
    return system


def _join(parts: Sequence[Path], out: Path) -> None:
    """One part at a time. Each has only the columns that its own observations fill."""
    schema = pa.unify_schemas([pq.read_schema(part) for part in parts])
    with replacing(out) as partial, pq.ParquetWriter(partial, schema, compression="zstd") as writer:
        for part in parts:
            tables = [schema.empty_table(), pq.read_table(part)]
            writer.write_table(pa.concat_tables(tables, promote_options="default"))
