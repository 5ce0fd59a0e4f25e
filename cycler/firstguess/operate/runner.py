"""Make every cycle that is due and not yet done. The run directory is the only memory."""

from __future__ import annotations

import logging
import os
from collections.abc import Callable, Iterator
from contextlib import ExitStack, closing, contextmanager, suppress
from dataclasses import replace
from datetime import datetime
from functools import partial
from pathlib import Path
from time import perf_counter
from typing import TYPE_CHECKING, Any

from firstguess.config.loading import load_settings
from firstguess.config.run import Config, as_time
from firstguess.config.timetable import Clock, Timetable, between, floor, utc_now
from firstguess.core.errors import describe
from firstguess.core.mapping import Map
from firstguess.inputs.catalogue import Catalogue
from firstguess.inputs.inbox import Delivery, Inbox
from firstguess.inputs.provider import Provider, UnpublishedError
from firstguess.operate.cluster import Cluster
from firstguess.operate.hook import check_hook, run_hook
from firstguess.operate.position import Position, find_position, model_identity
from firstguess.operate.repair import repair
from firstguess.store.layout import iso, name_of
from firstguess.store.reading import DamagedError, StoredCycle, list_cycles, read_note
from firstguess.store.writer import Writer, lock
from firstguess.verify.refresh import Refresher
from firstguess_obsproc.errors import IncompleteError, InputError

if TYPE_CHECKING:
    from firstguess.cycling.system import System
    from firstguess.operate.products import Draft

log = logging.getLogger(__name__)

Progress = Callable[[int, int, str], None]  # cycles made, cycles due, and the work in hand


def run(
    config: str | os.PathLike[str] | None = None,
    /,
    *,
    redo_from: str | datetime | None = None,
    **keys: Any,
) -> list[Path]:
    """Do what `firstguess run` does, and return the folders of the cycles that were made.

    `config` is a YAML file or a preset's name. `keys` override it, with sections as dictionaries.
    """
    with open_runner(load_settings(Config, config, keys)) as runner:
        return runner.catch_up(None if redo_from is None else as_time(redo_from))


@contextmanager
def open_runner(config: Config, clock: Clock = utc_now) -> Iterator[Runner]:
    """The run directory's one writer, for as long as the block lasts."""
    check_hook(config.hook)
    if not config.obs and not config.gdas and config.on_missing == "fail":
        raise InputError("no observations are named: give --obs, or run the gdas preset")
    with lock(config.out) as writer:
        yield Runner(config, writer, Timetable(config, clock))


def _provider(config: Config, clock: Clock) -> Provider | None:
    if config.gdas is None:
        return None
    from firstguess.inputs.download.gdas import Gdas

    return Gdas(config.gdas, config.out, clock)


class Runner:
    def __init__(self, config: Config, writer: Writer, timetable: Timetable) -> None:
        self.config = config
        self.progress: Progress = lambda made, due, work: None
        self.stopping = False  # set by a signal: the cycle in hand is the last
        self.finished = False  # whether `end` has been reached
        self._writer, self._timetable = writer, timetable
        self._mapper: Map = Cluster(config.cluster) if config.cluster else map
        self._catalogue = Catalogue(read_note(config.out, "catalogue"), self._mapper)
        self._inbox = Inbox(config, self._catalogue, self._mapper)
        self._report = Refresher(config.out) if config.report else None
        self._built: tuple[dict[str, Any], System] | None = None
        self._followed: StoredCycle | None = None  # the last whose hook and retention are done
        self._last_message = ""

    def check(self) -> None:
        """Raise now whatever the settings would raise at the next cycle."""
        self._system(find_position(self.config, None))

    def catch_up(self, redo_from: datetime | None = None) -> list[Path]:
        position = find_position(self.config, redo_from)
        with ExitStack() as stack:
            if isinstance(self._mapper, Cluster):
                stack.callback(self._mapper.close)
            if provider := _provider(self.config, self._timetable.now):
                stack.enter_context(closing(provider))
            try:
                made = self._advance(position, provider)
            except Exception as error:
                self._finish(failure=describe(error))
                raise
        self._finish(failure=None)
        return made

    def _advance(self, position: Position, provider: Provider | None) -> list[Path]:
        step, end = self.config.step, self.config.end
        if position.previous and position.previous != self._followed and not position.redo:
            self._follow_up(position.previous)  # A kill may have come just after it was published.
        time = position.previous.time + step if position.previous else position.start
        time = time or self._default_start(provider)
        position = replace(position, start=position.start or time)
        if not position.redo:
            repair(self._writer, position, partial(self._remake, provider))
        elif provider is None:
            self._check_redo(time)

        made: list[Path] = []
        while time <= (horizon := self._timetable.horizon()) and not self.stopping:
            count = len(made), len(made) + (horizon - time) // step + 1
            cycle = self._attempt(position, time, provider, count)
            if cycle is None:
                break
            self._follow_up(cycle)
            self._note_status(failure=None)
            if self._report and self._report.is_due:
                self._report.now()
            made.append(cycle.path)
            position, time = replace(position, previous=cycle, redo=False, retuned=()), time + step
            self._last_message = ""

        self.finished = end is not None and time > end
        if position.previous is None:
            self._system(position)  # A mistake should not lie hidden until the files come.
        if self.finished and not made:
            self._say(f"nothing to do: the next cycle, {name_of(time)}, is after the end")
        elif time > horizon and not self.finished:
            self._say(f"{name_of(time)} is due at {iso(self._timetable.due_at(time))}")
        return made

    def _attempt(
        self, position: Position, time: datetime, provider: Provider | None, count: tuple[int, int]
    ) -> StoredCycle | None:
        """Make and publish one cycle, or return None while its inputs are worth waiting for."""
        began = perf_counter()
        self.progress(*count, f"{name_of(time)} reading")
        settled = self._timetable.settled(time)
        step = self.config.step
        earlier = between(time, step) if position.previous else ()  # none in a run's first cycle
        delivery = self._inbox.receive(time, provider, settled, earlier)
        with suppress(OSError):
            self._writer.note("catalogue", self._catalogue.as_note())
        if settled and (reasons := [*delivery.faults, *delivery.doubts]):
            self._wait(time, reasons[0])
            return None
        if delivery.faults and self.config.on_missing == "fail":
            raise self._explained(delivery)
        if provider and count[0] + 1 < count[1]:
            provider.prefetch(time + step, between(time + step, step))

        from firstguess.operate import origin, products  # Only now is torch needed.

        system = self._system(position)
        try:
            previous = origin.starting_point(
                position, system, time, provider, delivery.lacks.append
            )
        except IncompleteError as error:
            if not (settled and provider):
                raise
            self._wait(time, error)
            return None
        if position.retuned:
            log.warning("the run takes this release's defaults: %s", "; ".join(position.retuned))
        self.progress(*count, f"{name_of(time)} analysing")
        if self.config.hook:
            self._writer.note("hook", {"pending": name_of(time)})
        self._inbox.release(time)
        draft = products.make_cycle(position, system, previous, delivery, began)
        del previous  # Its ensemble is freed before the next is written.
        return products.publish(self._writer, draft)

    def _check_redo(self, first: datetime) -> None:
        """Refuse, while nothing has been touched, a redo that has lost some observations."""
        config, horizon = self.config, self._timetable.horizon()
        for cycle in list_cycles(config.out):
            is_due = first <= cycle.time <= horizon and not (cycle.time - first) % config.step
            if not (is_due and cycle.is_analysed()):
                continue
            delivery = self._inbox.survey(cycle.time, between(cycle.time, config.step))
            has_files = any(delivery.is_meant(file, delivery.period) for file in delivery.files)
            if delivery.faults and (config.on_missing == "fail" or not has_files):
                raise IncompleteError(
                    f"{delivery.faults[0]}. A redo would lose the analysis in {cycle.path}; "
                    "put its observations back, or move that folder away to give it up"
                )

    def _remake(self, provider: Provider | None, position: Position, cycle: StoredCycle) -> Draft:
        """A stored cycle from the files that it had, without any that came late."""
        from firstguess.operate import origin, products

        began, system = perf_counter(), self._system(position)
        previous = origin.starting_point(position, system, cycle.time, provider)
        earlier = between(cycle.time, self.config.step) if position.previous else ()
        delivery = self._inbox.receive(cycle.time, provider, None, earlier)
        with suppress(DamagedError):
            inputs = {entry["sha256"]: entry["path"] for entry in cycle.record()["inputs"]}
            delivery.keep_only(inputs)
            if gone := inputs.keys() - {entry["sha256"] for entry in delivery.inputs}:
                raise IncompleteError(f"{inputs[min(gone)]} is gone or has changed")
        return products.make_cycle(position, system, previous, delivery, began)

    def _follow_up(self, cycle: StoredCycle) -> None:
        """The hook and retention. Both may be done again."""
        config = self.config
        if config.hook and read_note(config.out, "hook").get("pending") == name_of(cycle.time):
            if failure := run_hook(config.hook, cycle, config.hook_seconds):
                log.warning("%s", failure)
            self._writer.note("hook", {"cycle": name_of(cycle.time), "failure": failure})
        self._writer.prune(cycle.time, config.step, config.keep)
        self._followed = cycle

    def _system(self, position: Position) -> System:
        """Built when first needed, and again if a file that it reads has changed."""
        from firstguess.cycling.system import build_system

        key = position.setup["settings"] | position.setup["digests"]
        if self._built is None or self._built[0] != key:
            identity = model_identity(position.setup)
            self._built = key, build_system(position.config, self._mapper, identity)
        return self._built[1]

    def _default_start(self, provider: Provider | None) -> datetime:
        earliest = None if provider else self._inbox.earliest_cycle()
        return earliest or floor(self._timetable.horizon(), self.config.step)

    def _explained(self, delivery: Delivery) -> InputError:
        """A reader's message has its own remedy; an absence needs one."""
        error = delivery.faults[0]
        if error is not delivery.absence:
            return error
        stop = "" if self.config.end else ", stop before it with --end"
        return IncompleteError(f"{error}; supply them{stop}, or --set on_missing=forecast-only")

    def _finish(self, failure: str | None) -> None:
        self._note_status(failure)
        if self._report:
            self._report.now()

    def _note_status(self, failure: str | None) -> None:
        """What the verdict cannot learn from the cycles themselves."""
        config = self.config
        note = {"cutoff_hours": config.schedule.cutoff_hours, "failure": failure}
        note |= {"end": iso(config.end) if config.end else None}
        with suppress(OSError):
            self._writer.note("status", note | {"replay": self._timetable.is_replay})

    def _wait(self, time: datetime, reason: object) -> None:
        # If an archive has renamed its files, waiting will not help, and someone should know.
        level = logging.WARNING if isinstance(reason, UnpublishedError) else logging.INFO
        cutoff = iso(self._timetable.cutoff(time))
        self._say(f"{name_of(time)} waits until {cutoff}: {reason}", level)

    def _say(self, message: str, level: int = logging.INFO) -> None:
        """`serve` would otherwise repeat itself at every wake-up."""
        if message != self._last_message:
            log.log(level, "%s", message)
        self._last_message = message
