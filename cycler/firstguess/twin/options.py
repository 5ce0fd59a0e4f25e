"""The options of `firstguess twin`."""

from dataclasses import dataclass
from pathlib import Path
from typing import Literal


@dataclass(frozen=True)
class Options:
    """What the user asked for. None takes the experiment's own."""

    dimension: int | None = None
    members: int | None = None
    cycles: int | None = None
    preset: Literal["quick", "default", "paper"] = "default"
    truths: int | None = None
    scattered: bool = False
    archive: tuple[Path, ...] = ()
    cache: Path | None = None
    out: Path | None = None
    updates: int | None = None
