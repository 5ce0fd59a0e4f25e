"""One line of the verdict."""

from __future__ import annotations

from collections.abc import Iterable, Iterator
from dataclasses import dataclass
from typing import Literal

from firstguess.core.errors import describe

Level = Literal["ok", "warning", "error"]  # an error would stop the run
Lines = Iterator[tuple[Level, str]]


@dataclass(frozen=True)
class Diagnosis:
    level: Level
    topic: str
    text: str


def about(topic: str, lines: Iterable[tuple[Level, str]]) -> Iterator[Diagnosis]:
    """A failure ends its own topic, and leaves the others to be checked."""
    try:
        yield from (Diagnosis(level, topic, text) for level, text in lines)
    except Exception as error:
        yield Diagnosis("error", topic, describe(error))
