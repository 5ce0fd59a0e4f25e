"""A plug-in model that starts from two times."""

from dataclasses import replace
from datetime import timedelta


class Trend:
    """Repeats the last change."""

    step, history = timedelta(hours=6), 2

    def __init__(self, grid, channels, **_):
        self.grid, self.channels = grid, channels

    def __call__(self, states):
        before, now = states
        return replace(now, values=2 * now.values - before.values, time=now.time + self.step)
