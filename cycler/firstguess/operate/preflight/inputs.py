"""The first guess, the observations and the archives, as a run would find them."""

from __future__ import annotations

from collections import Counter
from contextlib import closing
from dataclasses import dataclass
from datetime import datetime, timedelta

import numpy as np

from firstguess.config.timetable import Timetable, between
from firstguess.core import health
from firstguess.cycling.system import System
from firstguess.forecast.carried import required_channels
from firstguess.forecast.inputs import input_times
from firstguess.inputs.carried import BOUNDARY, latest_fields
from firstguess.inputs.download import inventory
from firstguess.inputs.download.gdas import Gdas
from firstguess.inputs.inbox import Delivery, Inbox
from firstguess.operate.origin import outside_channels, read_guess
from firstguess.operate.position import Position
from firstguess.operate.preflight.finding import Level, Lines
from firstguess.store.layout import iso, name_of
from firstguess_obsproc import qc, types
from firstguess_obsproc.fields import open_archive
from firstguess_obsproc.fields.archive import describe
from firstguess_obsproc.station_lists import count_stations

DECODED_CYCLES = 4  # the later ones are checked by their files' times alone
SURVEYED_CYCLES = 1500  # a year
_LISTED = 10  # files of a cycle, and faults


@dataclass(frozen=True)
class Backlog:
    position: Position
    timetable: Timetable
    first: datetime  # the next cycle
    due: int  # cycles

    def severity(self, time: datetime) -> Level:
        """Of a fault in this cycle's observations."""
        fails = self.position.config.on_missing == "fail" and not self.timetable.settled(time)
        return "error" if fails else "warning"

    @property
    def origin(self) -> datetime:
        """When the state that the next cycle starts from is valid."""
        return self.position.previous.time if self.position.previous else self.first

    @property
    def needs_guess(self) -> bool:
        config = self.position.config
        return not (self.position.previous or config.first_guess or config.cold_start)


def first_guess(backlog: Backlog, system: System | None) -> Lines:
    position, config = backlog.position, backlog.position.config
    if position.previous:
        yield "ok", f"the restart in {position.previous.path} is intact"
    elif backlog.needs_guess:
        if not config.gdas:
            yield "warning", "none is named, so the run starts from climatology"
    elif system is None:  # The channels are unknown, but the file can still be opened.
        archive = open_archive(config.cold_start or config.first_guess)
        yield "ok", f"{archive.name} opens; its channels are checked once the model loads"
    else:
        guess = read_guess(config, system, backlog.first, None)
        name = config.cold_start or ", ".join(map(str, config.first_guess))
        for state in guess.states:
            if faults := health.faults(state):
                yield "error", f"{name}: {faults[0]}, which no weather does; check its units"
            else:
                yield "ok", f"{name} has every analysed channel for {iso(state.time)}"


def carried_fields(backlog: Backlog, system: System) -> Lines:
    config, model = backlog.position.config, system.model
    if not outside_channels(model, system.channels):
        if config.carried:
            yield "warning", f"{config.model} carries no sea or land, so `carried` is not used"
        return
    held = model.channels
    if not backlog.position.previous:
        states = read_guess(config, system, backlog.first, None).states
        held = states[-1].channels if states else system.channels

    wanted, warnings = outside_channels(model, held), list[str]()
    max_age = timedelta(days=config.carried_days)
    fields = latest_fields(
        config.carried, wanted, backlog.origin, system.grid, max_age, warnings.append
    )
    yield from (("warning", text) for text in warnings)
    for channel, field in fields.items():
        yield "ok", f"{channel} of {iso(field.time)} is in {field.origin}"
    rest = [channel for channel in wanted if channel not in fields]
    if config.gdas and config.gdas.carried:
        if fetched := [channel for channel in rest if channel.variable in inventory.CARRIED]:
            yield "ok", f"GDAS is asked for {describe(fetched)}"
        rest = [channel for channel in rest if channel not in fetched]
    if missing := [c for c in rest if c in required_channels(model) and c not in held]:
        yield "error", f"the first guess lacks {describe(missing)}; name files in `carried`"
    elif drifting := [channel for channel in rest if channel in BOUNDARY]:
        yield "warning", f"nothing refreshes {describe(drifting)}; name files in `carried`"


def observations(backlog: Backlog, inbox: Inbox, system: System | None, counts: list[int]) -> Lines:
    """Adds to `counts` the number of values of each cycle that it decodes."""
    config = backlog.position.config
    if not config.obs:
        if not config.gdas:
            level: Level = "error" if config.on_missing == "fail" else "warning"
            yield level, "none are named: give --obs, or run the gdas preset"
        return
    cycles = min(max(backlog.due, 1), SURVEYED_CYCLES)
    withheld = system.withheld if system else frozenset()
    problems: dict[str, Level] = {}
    served, matched = 0, False
    for number in range(cycles):
        time = backlog.first + number * config.step
        decoded = number < DECODED_CYCLES
        earlier = between(time, config.step) if number or backlog.position.previous else ()
        delivery = inbox.receive(time, None, None, earlier) if decoded else inbox.survey(time)
        served += not delivery.faults
        for fault in delivery.faults:
            if not (config.gdas and fault is delivery.absence):  # The downloads come as well.
                problems.setdefault(str(fault), backlog.severity(time))
        for text in [*delivery.doubts, *delivery.lacks, *delivery.strays]:
            problems.setdefault(text, "warning")
        if delivery.tables:
            counts.append(sum(map(len, delivery.tables)))
            matched |= any(qc.from_stations(table, withheld).any() for table in delivery.tables)
            yield from _contents(delivery)
        inbox.release(time)
    if cycles > DECODED_CYCLES:
        yield "ok", f"{served:,} of the next {cycles:,} cycles have whole files"
    if withheld and counts and not matched:
        size = count_stations(withheld)
        yield "warning", f"none of the {size:,} stations in {config.withhold} reports"
    ranked = sorted(problems.items(), key=lambda problem: problem[1])  # errors first
    yield from ((level, text) for text, level in ranked[:_LISTED])
    if ranked[_LISTED:]:
        yield ranked[_LISTED][1], f"and {len(ranked) - _LISTED:,} more"


def _contents(delivery: Delivery) -> Lines:
    totals = Counter[str]()
    for table in delivery.tables:
        for code, count in zip(*np.unique(table.variable, return_counts=True), strict=True):
            totals[types.variables()[code].name] += int(count)
    listed = ", ".join(f"{name} {count:,}" for name, count in totals.items())
    yield "ok", f"{name_of(delivery.time)}: {totals.total():,} values ({listed})"
    spans = {str(entry.path): entry.span for entry in delivery.files}
    for entry in delivery.inputs[:_LISTED]:
        if isinstance(span := spans[entry["path"]], tuple):
            times = f"{iso(span[0])} to {iso(span[1])}"
            yield "ok", f"  {entry['values']:,} from {entry['path']}, which spans {times}"
    if delivery.inputs[_LISTED:]:
        yield "ok", f"  and {len(delivery.inputs) - _LISTED:,} more files"


def archives(backlog: Backlog, system: System | None) -> Lines:
    config, time = backlog.position.config, backlog.first
    if config.gdas is None:
        return
    times = (input_times(system.model, time) if system else [time]) if backlog.needs_guess else []
    with closing(Gdas(config.gdas, config.out, backlog.timetable.now)) as gdas:
        carries = system and config.gdas.carried and outside_channels(system.model, system.channels)
        sightings = list(gdas.survey(time, times, [backlog.origin] if carries else []))
    prepbufr = [one for one in sightings if one.kind in ("prepbufr", "aircraft")]
    for failure in dict.fromkeys(text for one in sightings for text in one.failures):
        yield "warning", failure
    for one in sightings:
        answers = "; ".join(one.denials) or "its archives failed"
        if one.found:
            yield "ok", f"{one.what}: {one.found}"
        elif not (one.denials or one.failures):
            instead = ", so the run starts from climatology" if one.kind == "first guess" else ""
            yield "warning", f"{one.what}: no archive in use covers that time{instead}"
        else:
            fatal = one.kind == "first guess" and (
                one.failures or not backlog.timetable.settled(time)
            )
            yield "error" if fatal else "warning", f"{one.what}: not found ({answers})"
    if not any(one.found for one in prepbufr):
        outage = any(one.failures for one in prepbufr)
        yield "error" if outage else backlog.severity(time), f"no prepbufr for {name_of(time)}"
