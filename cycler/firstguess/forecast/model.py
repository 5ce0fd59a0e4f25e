"""What the cycle asks of a forecast model."""

from __future__ import annotations

from collections.abc import Sequence
from datetime import timedelta
from typing import Protocol

from firstguess.core.state import State
from firstguess_obsproc.channels import Channels
from firstguess_obsproc.grid import Grid

DEFAULT_GRID = Grid.regular(2.5)


class Model(Protocol):
    @property
    def grid(self) -> Grid: ...

    @property
    def channels(self) -> Channels: ...

    @property
    def step(self) -> timedelta: ...

    @property
    def history(self) -> int:
        """How many states, one step apart, a forecast starts from."""

    def __call__(self, states: Sequence[State]) -> State:
        """Advance every member by one step from `history` states, given oldest first."""
