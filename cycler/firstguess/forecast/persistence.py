"""The forecast that nothing changes: the baseline for every other model."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from datetime import timedelta

from firstguess.core.state import State
from firstguess.forecast.inputs import check_inputs, empty_forecast
from firstguess_obsproc.channels import Channels
from firstguess_obsproc.grid import Grid


@dataclass(frozen=True)
class Persistence:
    grid: Grid
    channels: Channels
    step: timedelta = timedelta(hours=6)
    history = 1

    def __call__(self, states: Sequence[State]) -> State:
        check_inputs(self, states)
        # A copy, since the caller may perturb a forecast in place.
        forecast = empty_forecast(self, states[0])
        forecast.values.copy_(states[0].select(self.channels).values)
        return forecast
