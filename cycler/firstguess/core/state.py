"""An ensemble of gridded fields at one time."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass, replace
from datetime import datetime

import numpy as np
import torch
from torch import Tensor

from firstguess_kernels.transfers import constant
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
        index = np.array([self.channels.index(channel) for channel in channels], np.int64)
        values = self.values.index_select(1, constant(index, self.values))
        return replace(self, values=values, channels=channels)

    def mean(self) -> State:
        return self if self.members == 1 else self.with_values(self.values.mean(0, keepdim=True))

    def spread(self) -> State:
        """The members' standard deviation."""
        # Tensor.std is several times slower.
        squares = [(x - x.mean(0)).square().sum(0, keepdim=True) for (x,) in self.in_parts()]
        return self.with_values((torch.cat(squares, 1) / max(self.members - 1, 1)).sqrt())

    def in_parts(self, *others: Tensor) -> Iterator[tuple[Tensor, ...]]:
        """Views of a few channels, of the values and of tensors like them, that fit the cache."""
        size = _CACHED // self.values[:, 0].numel() if self.values.is_cpu else len(self.channels)
        return zip(*(x.split(max(size, 1), 1) for x in (self.values, *others)), strict=True)
