"""What a cycle starts from."""

from __future__ import annotations

from dataclasses import dataclass, field

from torch import Tensor

from firstguess.core.state import State
from firstguess.core.terrain import Terrain


@dataclass(frozen=True)
class Guess:
    """The start of a run: states on the system's grid, oldest first; none means climatology."""

    states: tuple[State, ...]
    cold: bool  # the guess may be of any date, so its errors are those of the climate
    terrain: Terrain | None = None  # if its files hold one


@dataclass(frozen=True)
class Restart:
    """All that one cycle leaves to the next. States are one model step apart, oldest first."""

    ensemble: tuple[State, ...]
    control: tuple[State, ...] = ()  # where another model forecasts the members
    memory: dict[str, Tensor] = field(default_factory=dict)
