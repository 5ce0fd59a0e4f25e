"""The keys of radiances."""

import re

from pydantic import Field, field_validator

from firstguess.config.settings import Settings

ENTRY = re.compile(
    r"(?P<instrument>[a-z0-9]{1,8})"
    r"(/(?P<satellite>[0-9]{1,4}|all)(/(?P<first>[0-9]{1,4})(-(?P<last>[0-9]{1,4}))?)?)?"
)


class RadianceSettings(Settings):
    box_km: float | None = Field(None, ge=50, le=2000)
    """Width of the boxes that spots are averaged in. Unset: 1.25 times the state's spacing, and
    at least 145 km."""
    use: tuple[str, ...] = ()
    """Channels to use although they are left out by default, each as INSTRUMENT/SATELLITE/CHANNELS,
    such as `[amsua/3/1-7, atms/all/5]`. Later parts may be left off, as in `mhs/223`."""
    monitor: tuple[str, ...] = ()
    """Channels to compare with the background and leave out of the analysis. This overrides
    `use`."""
    ignore: tuple[str, ...] = ()
    """Channels that are not even compared. This overrides both."""

    @field_validator("use", "monitor", "ignore", mode="before")
    @classmethod
    def _channels(cls, entries: object) -> tuple[str, ...]:
        given = entries if isinstance(entries, list | tuple) else [entries]
        texts = tuple(re.sub(r"\s|(?<=[a-z])-", "", str(text).lower()) for text in given)
        for text in texts:
            parts = ENTRY.fullmatch(text)
            if not parts or (parts["last"] and int(parts["last"]) < int(parts["first"])):
                raise ValueError(
                    f"write {text!r} as INSTRUMENT/SATELLITE/CHANNELS, as in amsua/3/1-7"
                )
        return texts
