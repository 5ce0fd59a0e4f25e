"""`run --streams`: a long replay as overlapping runs, each in a process of its own."""

from __future__ import annotations

import logging
import multiprocessing
import os
import signal
from collections.abc import Iterator
from contextlib import contextmanager
from datetime import timedelta
from logging.handlers import QueueHandler
from queue import Empty
from typing import Any

from firstguess.config.run import Config
from firstguess.core.errors import RunError, describe
from firstguess.operate.runner import open_runner
from firstguess.operate.schedule import stop_on_signals
from firstguess.store.layout import STREAM, name_of
from firstguess.store.reading import list_cycles
from firstguess_obsproc.errors import InputError

log = logging.getLogger(__name__)


def split(config: Config, count: int, overlap: timedelta) -> list[Config]:
    """Runs of equal length. All but the first begin `overlap` before the last one's end."""
    start, end, step = config.start, config.end, config.step
    if not (start and end):
        raise InputError("--streams splits a replay: give --start and --end")
    if config.keep.days:
        raise InputError("keep.days would remove cycles before they are joined: unset it")
    shared = overlap // step
    if (rest := (end - start) // step + 1 - shared) < count:
        raise InputError(
            f"the replay is too short for {count} streams that overlap by {overlap.days} days: "
            "lower --streams or --overlap"
        )
    streams = []
    for number in range(count):
        first, last = number * rest // count, (number + 1) * rest // count + shared - 1
        changes: dict[str, Any] = {"start": start + first * step, "end": start + last * step}
        changes["out"] = config.out / f"{STREAM}{number + 1:02}"
        if number:  # A first guess is valid only at the replay's start.
            changes["first_guess"] = ()
        streams.append(config.model_copy(update=changes))
    return streams


def run_streams(config: Config, count: int, overlap: timedelta) -> None:
    """The same command goes on after a failure or a kill. One stream's failure stops no other."""
    streams = split(config, count, overlap)
    _check_folder(config, streams)
    context = multiprocessing.get_context("spawn")
    records, threads = context.Queue(), max((os.cpu_count() or 1) // count, 1)
    level = log.getEffectiveLevel()
    processes = [context.Process(target=_run, args=(s, records, threads, level)) for s in streams]
    with _stopping(processes):
        for process in processes:
            process.start()
        while any(process.is_alive() for process in processes) or not records.empty():
            try:
                log.handle(records.get(timeout=0.2))
            except Empty:
                continue
    failed = {s.out.name: p.exitcode for s, p in zip(streams, processes, strict=True) if p.exitcode}
    if failed:
        error = InputError if set(failed.values()) == {2} else RunError
        raise error(f"{', '.join(failed)} did not finish; run the same command to go on")


def _check_folder(config: Config, streams: list[Config]) -> None:
    if list_cycles(config.out):
        raise InputError(f"{config.out}: holds a run without streams; choose another --out")
    starts = {stream.out: stream.start for stream in streams}
    for folder in sorted(config.out.glob(f"{STREAM}*")):
        if (cycles := list_cycles(folder)) and cycles[0].time != starts.get(folder):
            raise InputError(
                f"{folder}: began at {name_of(cycles[0].time)}, as part of another split; restore "
                "--start, --end, --streams and --overlap, or choose another --out"
            )


@contextmanager
def _stopping(processes: list[Any]) -> Iterator[None]:
    """SIGTERM is handed on, so each stream finishes the cycle in hand."""

    def stop(*_: object) -> None:
        for process in processes:
            if process.is_alive():
                process.terminate()

    before = signal.signal(signal.SIGTERM, stop)
    try:
        yield
    finally:
        signal.signal(signal.SIGTERM, before)
        stop()


def _run(config: Config, records: Any, threads: int, level: int) -> None:
    os.environ.setdefault("OMP_NUM_THREADS", str(threads))  # torch is not imported yet.
    handler = QueueHandler(records)
    handler.setFormatter(logging.Formatter(f"{config.out.name}: %(message)s"))
    for logger in map(logging.getLogger, ("firstguess", "firstguess_obsproc")):
        logger.setLevel(level)
        logger.addHandler(handler)
    try:
        with open_runner(config) as runner, stop_on_signals(runner):
            runner.catch_up()
    except Exception as error:
        log.error("%s", describe(error), exc_info=level <= logging.DEBUG)
        raise SystemExit(2 if isinstance(error, InputError) else 1) from None
    raise SystemExit(not runner.finished)
