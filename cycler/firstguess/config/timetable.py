"""When cycles are due, in UTC. The only place that asks what time it is."""

from __future__ import annotations

from collections.abc import Callable
from datetime import UTC, datetime, timedelta

from firstguess.config.run import Config

HOUR = timedelta(hours=1)
REACH = 3 * HOUR  # a cycle's window is [time - REACH, time + REACH)
EPOCH = datetime(1970, 1, 1, tzinfo=UTC)

Clock = Callable[[], datetime]


def utc_now() -> datetime:
    return datetime.now(UTC)


def floor(time: datetime, period: timedelta) -> datetime:
    return time - (time - EPOCH) % period


def between(time: datetime, step: timedelta) -> tuple[datetime, ...]:
    """The six-hourly times after the analysis before this one, and before this one."""
    return tuple(time - n * 2 * REACH for n in range(step // (2 * REACH) - 1, 0, -1))


class Timetable:
    def __init__(self, config: Config, clock: Clock) -> None:
        self._clock, self._end, self._schedule = clock, config.end, config.schedule
        # A run that ends in the past expects nothing more to arrive, and so never waits.
        self.is_replay = config.end is not None and config.end <= self.now()

    def now(self) -> datetime:
        return self._clock().astimezone(UTC)

    def due_at(self, time: datetime) -> datetime:
        return time + self._schedule.delay_hours * HOUR

    def cutoff(self, time: datetime) -> datetime:
        return time + self._schedule.cutoff_hours * HOUR

    def horizon(self) -> datetime:
        """Cycles up to this time are due."""
        if self._end and self.is_replay:
            return self._end
        by_clock = self.now() - self._schedule.delay_hours * HOUR
        return min(by_clock, self._end or by_clock)

    def settled(self, time: datetime) -> datetime | None:
        """Files changed after this may still be growing. None once the cycle waits no longer."""
        now = self.now()
        if self.is_replay or now >= self.cutoff(time):
            return None
        return now - timedelta(seconds=self._schedule.settle_seconds)
