"""`serve`: wake up regularly and do what `run` would do.

The scheduler only rings a bell. What is due follows from the run directory, so a wake-up that is
late, missed or repeated changes nothing.
"""

from __future__ import annotations

import logging
import signal
from collections.abc import Callable, Iterable, Iterator
from contextlib import contextmanager
from datetime import UTC
from queue import SimpleQueue
from typing import Any

from firstguess.config.run import Config
from firstguess.config.timetable import EPOCH
from firstguess.core.errors import describe
from firstguess.operate.runner import Runner, open_runner

log = logging.getLogger(__name__)


def serve(config: Config) -> None:
    from apscheduler.schedulers.background import BackgroundScheduler

    bell: SimpleQueue[bool] = SimpleQueue()  # The one queue that a signal handler may use.

    def ring() -> None:
        if bell.empty():
            bell.put(True)

    with open_runner(config) as runner, stop_on_signals(runner, ring, signal.SIGINT):
        runner.check()
        scheduler = BackgroundScheduler(timezone=UTC)
        scheduler.add_job(ring, trigger(config), coalesce=True, misfire_grace_time=None)
        scheduler.start()
        log.info("serving %s", config.out)
        try:
            ring()
            attend(runner, iter(bell.get, False))
        finally:
            scheduler.shutdown()
    log.info("reached the end" if runner.finished else "stopped")


def trigger(config: Config) -> Any:
    """Counted from midnight UTC, so that with a round period a wake-up falls on each cut-off."""
    from apscheduler.triggers.interval import IntervalTrigger

    return IntervalTrigger(seconds=config.schedule.poll_seconds, start_date=EPOCH, timezone=UTC)


def attend(runner: Runner, wake_ups: Iterable[object]) -> None:
    """A failure is logged once and tried again at every wake-up, until its cause is mended."""
    failure = ""
    for _ in wake_ups:
        if not runner.stopping:
            try:
                runner.catch_up()
                failure = ""
            except Exception as error:
                if describe(error) != failure:
                    log.error("%s", describe(error), exc_info=log.isEnabledFor(logging.DEBUG))
                failure = describe(error)
        if runner.stopping or runner.finished:
            return


@contextmanager
def stop_on_signals(
    runner: Runner, wake: Callable[[], None] = lambda: None, *others: signal.Signals
) -> Iterator[None]:
    """SIGTERM lets the cycle in hand finish. A second one kills, which is safe too."""

    def stop(number: int, _: object) -> None:
        runner.stopping = True
        signal.signal(number, signal.SIG_DFL)
        wake()

    before = {number: signal.signal(number, stop) for number in (signal.SIGTERM, *others)}
    try:
        yield
    finally:
        for number, handler in before.items():
            signal.signal(number, handler)
