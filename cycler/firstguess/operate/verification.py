"""Any model's forecast files, against files of observations."""

from __future__ import annotations

import logging
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from datetime import datetime, timedelta
from itertools import pairwise
from pathlib import Path

import numpy as np

from firstguess.config.run import Config
from firstguess.config.timetable import HOUR
from firstguess.core.fields import as_state
from firstguess.core.progress import track
from firstguess.core.terrain import load_terrain
from firstguess.inputs import patterns
from firstguess.inputs.catalogue import Catalogue
from firstguess.inputs.inbox import Inbox
from firstguess.observing.biases import Biases
from firstguess.observing.departures import compare
from firstguess.observing.satellite_winds import screened
from firstguess.verify.forecast_files import open_forecasts
from firstguess.verify.forecasts import Row, Scores, parts_of, pool, score
from firstguess.verify.labels import counted, span
from firstguess.verify.places import Scope
from firstguess.verify.sums import GROSS
from firstguess_obsproc import qc
from firstguess_obsproc.errors import InputError
from firstguess_obsproc.fields import Archive
from firstguess_obsproc.grid import Floats
from firstguess_obsproc.observations import Observations
from firstguess_obsproc.usage import Usage, usage_of

log = logging.getLogger(__name__)

_REACH = timedelta(minutes=90)  # Balloons are launched up to an hour before their nominal time.
_MEDIAN_SIZE = 0.6745  # of a normal number


@dataclass(frozen=True)
class Verification:
    starts: list[datetime]  # of the forecasts that met observations
    scores: Scores
    gross: int  # values that were left out


def verify(
    paths: Sequence[Path], config: Config, scope: Scope, start: datetime | None = None
) -> Verification:
    """`config` names the observations."""
    forecasts = open_forecasts(paths, start)
    for began, archive in forecasts.items():
        if archive.times[0] < began:
            raise InputError(f"{archive.name}: holds fields from before its start; check --start")
    # An analysis that begins no forecast is scored only if there is nothing else.
    forecasts = {t: one for t, one in forecasts.items() if one.times[-1] > t} or forecasts
    if bare := [began for began, archive in forecasts.items() if began not in archive.times]:
        log.warning(
            "no persistence for %s: name the analysis that each forecast began from as well",
            span(bare[0], bare[-1]),
        )

    # Naming the forecasts as first guesses keeps the inbox from reading them as observations.
    files = tuple(file for path in paths for file in patterns.expand(path.absolute(), []))
    inbox = Inbox(config.model_copy(update={"first_guess": files}), Catalogue({}, map), map)
    times = sorted({time for archive in forecasts.values() for time in archive.times})
    rows, gross, scored = list[Row](), 0, set[tuple[datetime, datetime]]()
    for time in track(times, "verifying", len(times)):
        reports = _reports(inbox, config, time, scope)
        for began, archive in forecasts.items():
            if time not in archive.times:
                continue
            reach = min([_REACH, *((b - a) / 2 for a, b in pairwise(archive.times))])
            table = reports[qc.within(reports, (time - reach, time + reach))]
            scores, dropped = _score(archive, began, time, table)
            rows += scores
            gross += dropped
            if scores:
                scored.add((began, time))
    if not scored:
        raise InputError(
            f"no observation {scope.words or 'in --obs'} can be compared with the forecasts, "
            f"which are valid at {span(times[0], times[-1])}"
        )
    if missed := sorted(set(times) - {time for _, time in scored}):
        count, when = counted(len(missed), "valid time"), span(missed[0], missed[-1])
        log.warning("no observations for %s in %s", count, when)
    return Verification(sorted({began for began, _ in scored}), pool(rows), gross)


def _reports(inbox: Inbox, config: Config, time: datetime, scope: Scope) -> Observations:
    """Those around this time that pass the checks which need no background."""
    delivery = inbox.receive(time, None, None)
    if faults := [fault for fault in delivery.faults if fault is not delivery.absence]:
        raise faults[0]
    for warning in delivery.lacks:
        log.warning("%s", warning)
    table = screened(Observations.concatenate(delivery.tables))
    unused = usage_of(table, (), (), ()) != Usage.USE
    fate = qc.screen(table, delivery.window, config.qc.worst_mark, (), unused)
    return table[np.flatnonzero((fate == qc.Fate.USED) & scope.holds(table))]


def _score(
    archive: Archive, began: datetime, time: datetime, table: Observations
) -> tuple[list[Row], int]:
    """With the number of gross values."""
    if not len(table):
        return [], 0
    forecast, error = _departures(archive, time, table)
    departures = {"forecast": forecast}
    if began in archive.times:
        departures["persistence"] = _departures(archive, began, table)[0]
    known = np.isfinite(forecast)
    table, departures = table[known], {name: x[known] for name, x in departures.items()}
    sound = ~_gross(table, departures, error[known])
    departures = {name: x[sound] for name, x in departures.items()}
    hours = (time - began) / HOUR
    lead = int(hours) if hours.is_integer() else hours
    return score(lead, table[sound], departures), int((~sound).sum())


def _departures(archive: Archive, time: datetime, table: Observations) -> Floats:
    """(departure and error, observation). NaN where the fields have nothing to compare with."""
    channels = archive.stored_at(time)
    archive.require_moments(channels)
    state = as_state(archive.read(time, channels))
    grid, inside = state.grid, np.ones(len(table), bool)
    if not grid.periodic:
        inside &= grid.position(table.lat, table.lon)[1] <= grid.lon.size - 1
    rim = grid.spacing * grid.periodic  # A global grid need not have a row at the pole.
    inside &= (table.lat <= grid.lat[0] + rim) & (table.lat >= grid.lat[-1] - rim)

    fate = np.where(inside, qc.Fate.USED, qc.Fate.UNMODELLED).astype(np.uint8)
    terrain, unbiased = load_terrain().on(grid), Biases.from_memory({})
    compared, _ = compare(table, fate, np.ones(len(table), bool), [state], state, terrain, unbiased)
    result = np.full((2, len(table)), np.nan)
    result[:, compared.rows] = compared.table.value, compared.table.error
    return result


def _gross(table: Observations, departures: Mapping[str, Floats], error: Floats) -> qc.Mask:
    """Far from both fields. The limit grows with the forecast's usual miss, or it would hide it."""
    limit = GROSS * error
    for _, rows in parts_of(table):
        usual = np.median(np.abs(departures["forecast"][rows])) / _MEDIAN_SIZE
        limit[rows] = limit[rows].clip(min=GROSS * usual)
    return np.asarray(np.nanmin(np.abs(list(departures.values())), 0) > limit)
