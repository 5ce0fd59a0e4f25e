"""What a reader returns."""

from __future__ import annotations

from collections import Counter
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from datetime import UTC, datetime
from logging import Logger

import numpy as np
from numpy.typing import NDArray

from firstguess_obsproc.groups import Mask
from firstguess_obsproc.observations import Observations

MAX_ROWS = 10_000_000  # of a table, of WMO reports' levels, or sampled from fields

Times = NDArray[np.datetime64]  # UTC, in whole seconds
Span = tuple[datetime, datetime]  # first and last, both included
Window = tuple[datetime, datetime]  # start and end; the end belongs to the next window


@dataclass(frozen=True)
class Counts:
    """Messages by type, each used or skipped, and what was dropped from the used, by reason."""

    used: Counter[str] = field(default_factory=Counter)
    skipped: Counter[str] = field(default_factory=Counter)
    dropped: Counter[str] = field(default_factory=Counter)

    def __add__(self, other: Counts) -> Counts:
        return Counts(**{name: count + vars(other)[name] for name, count in vars(self).items()})

    def drop(self, reason: str, which: Mask) -> None:
        if number := int(np.count_nonzero(which)):
            self.dropped[reason] += number

    def sift(self, rows: Mask, tests: Mapping[str, Mask]) -> Mask:
        """Those of `rows` that pass every test. Others are counted under the first they fail."""
        for reason, passed in tests.items():
            self.drop(reason, rows & ~passed)
            rows = rows & passed
        return rows

    def reasons(self) -> str:
        """What was dropped, in brackets after a blank; nothing if nothing was."""
        listed = ", ".join(f"{number:,} {reason}" for reason, number in self.dropped.items())
        return listed and f" ({listed})"

    def as_dict(self) -> dict[str, dict[str, int]]:
        return {name: dict(sorted(count.items())) for name, count in vars(self).items()}


@dataclass(frozen=True)
class Decoded:
    observations: Observations
    messages: Counts
    columns: tuple[tuple[str, str], ...] = ()  # of tables: each heading, and how it was understood
    warnings: tuple[str, ...] = ()  # each names its file

    @classmethod
    def empty(cls, counts: Counts | None = None) -> Decoded:
        return cls(Observations.concatenate([]), counts or Counts())

    @classmethod
    def concatenate(cls, parts: Sequence[Decoded]) -> Decoded:
        if len(parts) == 1:
            return parts[0]
        tables = [part.observations for part in parts if len(part.observations)]
        return cls(
            tables[0] if len(tables) == 1 else Observations.concatenate(tables),
            sum((part.messages for part in parts), Counts()),
            tuple(dict.fromkeys(column for part in parts for column in part.columns)),
            tuple(warning for part in parts for warning in part.warnings),
        )

    def warn(self, log: Logger) -> None:
        for warning in self.warnings:
            log.warning("%s", warning)

    def within(self, window: Window | None) -> Decoded:
        if window is None:
            return self
        start, end = (to_numpy(time) for time in window)
        time = self.observations.time
        inside = (start <= time) & (time < end)
        return self if inside.all() else replace(self, observations=self.observations[inside])


def touches(span: Span | None, window: Window | None) -> bool:
    """An unknown span may touch any window."""
    return span is None or window is None or (span[0] < window[1] and span[1] >= window[0])


def to_numpy(time: datetime) -> np.datetime64:
    return np.datetime64(round(time.timestamp()), "s")


def span_of(times: Times) -> set[Span]:
    """The first and last of them; nothing if none of them is a time."""
    if not len(known := times[~np.isnat(times)]):
        return set()
    return {(known.min().item().replace(tzinfo=UTC), known.max().item().replace(tzinfo=UTC))}
