"""The keys of radiances."""

from firstguess.config.settings import Settings


class RadianceSettings(Settings):
    pass
