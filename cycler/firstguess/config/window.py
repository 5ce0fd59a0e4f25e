"""The keys of the long window."""

from firstguess.config.settings import Settings


class WindowSettings(Settings):
    pass
