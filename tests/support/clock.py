"""`serve` under a simulated clock, woken by the scheduler's real trigger."""

from datetime import UTC, timedelta
from zoneinfo import ZoneInfo

from firstguess.config.loading import load_settings
from firstguess.config.run import Config
from firstguess.operate.runner import open_runner
from firstguess.operate.schedule import attend, trigger

HELSINKI = ZoneInfo("Europe/Helsinki")


class Clock:
    """Tells the time as a wall clock in Helsinki does. `time` is in UTC."""

    def __init__(self, time):
        self.time = time

    def __call__(self):
        return self.time.astimezone(HELSINKI)

    def serve(self, keys, until, before_waking=lambda: None, lateness=timedelta(0)):
        config = load_settings(Config, None, keys)
        alarm = trigger(config)

        def wake_ups():
            while self.time <= until:
                before_waking()
                yield
                after = (self.time + timedelta(seconds=1)).astimezone(HELSINKI)
                self.time = alarm.get_next_fire_time(None, after).astimezone(UTC) + lateness

        with open_runner(config, self) as runner:
            attend(runner, wake_ups())
