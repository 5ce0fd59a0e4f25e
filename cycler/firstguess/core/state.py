"""An ensemble of gridded fields at one time."""

from __future__ import annotations

from dataclasses import dataclass, replace
from datetime import datetime

import torch
from torch import Tensor

from firstguess_obsproc.channels import Channels
from firstguess_obsproc.grid import Grid

_CACHED = 2**18  # values that stay in the second-level caches from one operation to the next


@dataclass(frozen=True, eq=False)
class State:
    values: Tensor  # (member, channel, lat, lon), float32, SI units
    grid: Grid
    channels: Channels
    time: datetime  # UTC, with its zone

    def __post_init__(self) -> None:
        expected = (len(self.channels), *self.grid.shape)
        if self.values.shape[1:] != expected or self.values.dtype != torch.float32:
            raise ValueError(
                f"a state needs float32 values of shape (member, *{expected}), "
                f"not {self.values.dtype} of shape {tuple(self.values.shape)}"
            )
        if self.time.tzinfo is None:
            raise ValueError("a state's time needs a zone")

    @property
    def members(self) -> int:
        return len(self.values)

    def with_values(self, values: Tensor) -> State:
        return replace(self, values=values)

    def select(self, channels: Channels) -> State:
        """These channels, in this order."""
        if channels == self.channels:
            return self
        index = [self.channels.index(channel) for channel in channels]
        return replace(self, values=self.values[:, index], channels=channels)

    def mean(self) -> State:
        return self if self.members == 1 else self.with_values(self.values.mean(0, keepdim=True))

    def spread(self) -> State:
        """The members' standard deviation."""
        flat, freedom = self.values.flatten(1), max(self.members - 1, 1)
        total = flat.new_empty(flat.shape[1])
        # Several times faster than Tensor.std along the first axis, and with little memory.
        size = (_CACHED if flat.is_cpu else len(total)) // self.members + 1
        for first in range(0, len(total), size):
            part = flat[:, first : first + size]
            total[first : first + size] = (part - part.mean(0)).square_().sum(0)
        return self.with_values(total.div_(freedom).sqrt_().view(1, *self.values.shape[1:]))
