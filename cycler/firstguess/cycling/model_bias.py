"""The model's systematic error, learned from the increments (Danforth, Kalnay and Miyoshi 2007).

A correction is added to each forecast, and a share of each increment to the correction. It stops
changing when the increments at that place and hour average to nothing.
"""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass
from datetime import datetime, timedelta

import torch
from torch import Tensor

from firstguess.core.regrid import regrid
from firstguess.core.state import State

_FIELDS, _COUNT = "model_bias/fields", "model_bias/count"  # in a restart's memory
_HOURS = 4  # of analyses in a day, at the most
# The n-th increment counts 1 / (n + lag), like a mean that starts from `lag` zeros; then `least`.
_STEADY_LAG, _STEADY_LEAST = 5, 0.03
_DAILY_LAG, _DAILY_LEAST = 10, 0.04
_KEPT = 0.997  # from one cycle to the next, so that it fades where reports have ceased


@dataclass(frozen=True)
class ModelBias:
    """The correction for one interval, on the ensemble's grid and in its channels."""

    fields: Tensor | None = None  # (1 + hour, channel, lat, lon): for all hours, and for each
    count: int = 0  # of the increments learned from

    def after(self, increment: State, share: float) -> ModelBias:
        """`share` is how far this increment is trusted."""
        values, count = increment.values[0], self.count + 1
        fields = values.new_zeros(1 + _HOURS, *values.shape)
        if self.fields is not None:
            fields += _KEPT * self.fields.to(values)
        fields[0] += share * max(1 / (count + _STEADY_LAG), _STEADY_LEAST) * values
        gain = max(1 / (count / _HOURS + _DAILY_LAG), _DAILY_LEAST)
        fields[_slot(increment.time)] += share * gain * values
        fields[1:] -= fields[1:].mean(0)
        return ModelBias(fields, count)

    def removed(self, state: State, step: timedelta, interval: timedelta, like: State) -> State:
        """From a state that one `step` has made. `like` has the ensemble's grid and channels."""
        if self.fields is None:
            return state
        end = state.time + (state.time.replace(hour=0) - state.time) % interval
        values = (self.fields[0] + self.fields[_slot(end)]).to(state.values) * (step / interval)
        correction = regrid(like.with_values(values[None]), state.grid).select(state.channels)
        return state.with_values(state.values + correction.values)

    def to_memory(self) -> dict[str, Tensor]:
        if self.fields is None:
            return {}
        return {_FIELDS: self.fields, _COUNT: torch.tensor([self.count])}

    @classmethod
    def from_memory(cls, memory: Mapping[str, Tensor]) -> ModelBias:
        return cls(memory[_FIELDS], int(memory[_COUNT])) if _FIELDS in memory else cls()


def _slot(time: datetime) -> int:
    return 1 + time.hour * _HOURS // 24
