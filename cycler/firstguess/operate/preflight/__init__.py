"""What a run would find, and what is wrong. Nothing is written, and no cycle is made."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import replace
from datetime import datetime

from firstguess.config.run import Config
from firstguess.config.timetable import Clock, Timetable, floor, utc_now
from firstguess.core.errors import describe
from firstguess.cycling.system import System, build_system
from firstguess.inputs.catalogue import Catalogue
from firstguess.inputs.inbox import Inbox
from firstguess.operate.hook import check_hook
from firstguess.operate.position import Position, find_position
from firstguess.operate.preflight import inputs, machine
from firstguess.operate.preflight.finding import Diagnosis, Lines, about
from firstguess.store.layout import iso, name_of
from firstguess.store.reading import read_note
from firstguess_obsproc.errors import InputError


def preflight(
    config: Config, redo_from: datetime | None = None, clock: Clock = utc_now
) -> Iterator[Diagnosis]:
    timetable = Timetable(config, clock)
    inbox = Inbox(config, Catalogue(read_note(config.out, "catalogue"), map), map)
    position = Position(config, None, config.start, {}, redo=False)
    try:
        position = find_position(config, redo_from)
    except Exception as error:  # The rest is then checked as for a new run.
        yield Diagnosis("error", "run", describe(error))
    first = position.previous.time + config.step if position.previous else position.start
    try:
        first = first or (None if config.gdas else inbox.earliest_cycle())
    except InputError as error:
        yield Diagnosis("error", "observations", str(error))
    first = first or floor(timetable.horizon(), config.step)
    due = max((timetable.horizon() - first) // config.step + 1, 0)
    finished = config.end is not None and first > config.end
    yield from about("run", _run(position, timetable, first, due, finished))

    system = None
    try:
        system = _system(position.config)
        yield Diagnosis("ok", "model", _described(system))
    except Exception as error:
        yield Diagnosis("error", "model", describe(error))

    backlog = inputs.Backlog(
        replace(position, start=position.start or first), timetable, first, due
    )
    counts: list[int] = []
    if not finished:
        yield from about("first guess", inputs.first_guess(backlog, system))
        if system:
            yield from about("carried", inputs.carried_fields(backlog, system))
        yield from about("observations", inputs.observations(backlog, inbox, system, counts))
        yield from about("archives", inputs.archives(backlog, system))
    yield from about("device", machine.device(config.device))
    if system:
        values = max(counts, default=0) + (machine.GDAS_VALUES if config.gdas else 0)
        yield from about("memory", machine.memory(config, system, values))
        yield from about("disk", machine.disk(config, system, values, due))


def _run(
    position: Position, timetable: Timetable, first: datetime, due: int, finished: bool
) -> Lines:
    config = position.config
    state = f"goes on from {name_of(position.previous.time)}" if position.previous else "is new"
    if due:
        last = name_of(first + (due - 1) * config.step)
        work = f"cycles due: {due:,}, from {name_of(first)} to {last}"
    elif finished:
        work = "it has reached its end"
    else:
        work = f"{name_of(first)} is due at {iso(timetable.due_at(first))}"
    yield "ok", f"{config.out} {state}; {work}"
    yield from machine.writable(config.out)
    if config.cluster:
        yield "warning", f"the cluster at {config.cluster} and its workers are not checked"
    check_hook(config.hook)


def _system(config: Config) -> System:
    """A missing device is reported on its own, and must not hide what else is wrong."""
    usable = config.device if machine.is_there(config.device) else "cpu"
    return build_system(config.model_copy(update={"device": usable}))


def _described(system: System) -> str:
    settings = system.settings
    weights = f" with the weights {settings.weights}" if settings.weights else ""
    ensemble = f" on a {system.ensemble_model.grid}" if system.has_control else ""
    return (
        f"{settings.model}{weights}; channels: {len(system.channels)}, on a {system.grid}; "
        f"{settings.method} with {settings.ensemble.members} members{ensemble}"
    )
