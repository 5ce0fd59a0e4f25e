"""The model's systematic error, learned from the increments (Danforth, Kalnay and Miyoshi 2007).

A correction is added to each forecast, and a share of each increment to the correction. It stops
changing when the increments at that place and hour average to nothing. Errors that come with the
weather last only for a cycle or two, so a learned share of the last one is expected again.
"""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass, replace
from datetime import datetime, timedelta

import torch
from torch import Tensor

from firstguess.core.regrid import regrid
from firstguess.core.state import State
from firstguess.forecast.carried import with_analysis
from firstguess_kernels.transfers import constant

_PREFIX = "model_bias/"  # in a restart's memory
_HOURS = 4  # of analyses in a day, at the most
# The n-th increment counts 1 / (n + lag), like a mean that starts from `lag` zeros; then `least`.
_STEADY_LAG, _STEADY_LEAST = 5, 0.03
_DAILY_LAG, _DAILY_LEAST = 10, 0.04
_KEPT = 0.997  # from one cycle to the next, so that it fades where reports have ceased
_LARGEST = 3.0  # increment that counts, in the background's errors
_RECUR_LAG, _RECUR_LEAST = 0.5, 0.15
_RECUR_MOST = 0.3  # More would help the background, but carry the reports' noise into the analysis.


@dataclass(frozen=True)
class ModelBias:
    """The correction for one interval, on the ensemble's grid and in its channels."""

    fields: Tensor  # (1 + hour, channel, lat, lon): for all hours, and for each
    passing: Tensor  # (channel, lat, lon): the last forecast's error beyond those
    recurs: Tensor  # (channel, 1, 1): the share of it that the next one has too
    count: Tensor  # (1,): of the increments learned from

    @classmethod
    def none(cls, like: State) -> ModelBias:
        zero = torch.zeros_like(like.values[0])
        fields = zero.expand(1 + _HOURS, -1, -1, -1)
        return cls(fields, zero, zero[:, :1, :1], torch.zeros(1))

    def after(self, increment: State, confidence: float, spread: State | None = None) -> ModelBias:
        """An increment far beyond `spread`, the background's error, is no sample of a bias."""
        values, count = increment.values[0], float(self.count) + confidence
        if spread:
            values = values.clamp(-_LARGEST * spread.values[0], _LARGEST * spread.values[0])
        values = confidence * values
        fields, last, recurs = (x.to(values) for x in (self.fields, self.passing, self.recurs))
        fields = _KEPT * fields
        fields[0] += max(1 / (count + _STEADY_LAG), _STEADY_LEAST) * values
        fields[_slot(increment.time)] += (
            max(1 / (count / _HOURS + _DAILY_LAG), _DAILY_LEAST) * values
        )
        fields[1:] -= fields[1:].mean(0)

        area = constant(increment.grid.row_weights, values)[:, None]
        again, before, now = (
            (area * a * b).sum((1, 2), keepdim=True)
            for a, b in ((values, last), (last, last), (values, values))
        )
        gain = max(1 / (count + _RECUR_LAG), _RECUR_LEAST)
        share = recurs + gain * again / before.maximum(now).clamp(min=1e-30)
        return ModelBias(
            fields, recurs * last + values, share.clamp(0, _RECUR_MOST), self.count + confidence
        )

    def later(self, intervals: int) -> ModelBias:
        """For a forecast that has run this long already. The passing error fades as it recurs."""
        return replace(self, passing=self.recurs**intervals * self.passing)

    def removed(self, state: State, step: timedelta, interval: timedelta, like: State) -> State:
        """From a state that one `step` has made, which is overwritten.

        `like` has the ensemble's grid and channels.
        """
        end = state.time + (state.time.replace(hour=0) - state.time) % interval
        values = self.fields[0] + self.fields[_slot(end)] + self.recurs * self.passing
        values = values.to(state.values) * (step / interval)
        correction = regrid(like.with_values(values[None]), state.grid)
        analysed = state.select(like.channels)
        analysed.values.add_(correction.values)
        return with_analysis(state, analysed)

    def to_memory(self) -> dict[str, Tensor]:
        return {_PREFIX + name: tensor for name, tensor in vars(self).items()}

    @classmethod
    def from_memory(cls, memory: Mapping[str, Tensor]) -> ModelBias | None:
        parts = {k.removeprefix(_PREFIX): x for k, x in memory.items() if k.startswith(_PREFIX)}
        return cls(**parts) if parts else None


def _slot(time: datetime) -> int:
    return 1 + time.hour * _HOURS // 24
