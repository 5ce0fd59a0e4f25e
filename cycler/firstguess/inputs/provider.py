"""What the runner asks of an archive that it downloads from."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from datetime import datetime
from pathlib import Path
from typing import Protocol

from firstguess_obsproc.channels import Channels
from firstguess_obsproc.errors import IncompleteError


class UnpublishedError(IncompleteError):
    """Every archive answered, and none has the file: it is late, or it has a new name."""


@dataclass(frozen=True)
class Downloads:
    required: tuple[Path, ...] = ()
    optional: tuple[Path, ...] = ()  # a fault in one of these is only a warning
    warnings: tuple[str, ...] = ()  # what the cycle has to do without

    @property
    def paths(self) -> tuple[Path, ...]:
        return self.required + self.optional


class Provider(Protocol):
    """Gives whole local files.

    It raises UnpublishedError for what is not published (yet), so that the cut-off applies, and
    RunError when it cannot tell, so that an outage never becomes a forecast-only cycle.
    """

    def observations(self, time: datetime, between: Sequence[datetime] = ()) -> Downloads:
        """The files of this cycle and, as optional ones, any that the times `between` have.

        Those of earlier cycles are no longer needed.
        """

    def first_guess(self, times: Sequence[datetime], channels: Channels) -> Sequence[Path]:
        """Files that between them hold these channels, valid at each of these times."""

    def carried(self, time: datetime, channels: Channels, optional: bool) -> Sequence[Path]:
        """Files with as many of these carried channels as it has, valid at this time.

        `optional` ones are not worth waiting again for an archive that has just failed.
        """

    def prefetch(self, time: datetime, between: Sequence[datetime] = ()) -> None:
        """Begin to fetch this cycle's observations. Returns at once and never raises."""

    def close(self) -> None:
        """Abandon any download."""
