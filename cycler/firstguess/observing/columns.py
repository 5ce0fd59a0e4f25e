"""The state's columns at the observations, and the operator of any torch function of them."""

from __future__ import annotations

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass

import numpy as np
import torch
from numpy.typing import ArrayLike
from scipy.sparse import csr_array
from torch import Tensor
from torch.nn import functional as F

from firstguess.core.sparse import bilinear, compact
from firstguess.core.state import State
from firstguess.observing.instrument import Instrument
from firstguess_kernels.transfers import uploaded
from firstguess_obsproc.channels import Channel, Channels
from firstguess_obsproc.errors import InputError
from firstguess_obsproc.grid import Grid
from firstguess_obsproc.observations import Observations
from firstguess_obsproc.qc import Mask
from firstguess_obsproc.thermo import Array

_AT_ONCE = 1 << 22  # values in the columns of the members that are taken together


@dataclass(frozen=True)
class Columns:
    """`columns["t"]` is (member, row, level), and `columns["msl"]` (member, row). Units are SI."""

    pressure: Tensor  # (level,), Pa, lowest level first
    fields: Mapping[str, Tensor]

    def __getitem__(self, name: str) -> Tensor:
        return self.fields[name]

    def tensor(self, array: ArrayLike) -> Tensor:
        """Such as a column of the table, beside the fields."""
        return torch.tensor(np.asarray(array)).to(self.pressure)


def channels_of(fields: Sequence[str], channels: Channels) -> dict[str, list[Channel]]:
    """Each field's, at the levels that all of them have, lowest first. Empty if one has none."""
    aloft = [name for name in fields if Channel(name) not in channels]
    shared = [{c.level for c in channels if c.level and c.variable == name} for name in aloft]
    levels = sorted(set.intersection(*shared), reverse=True) if aloft else []
    if aloft and not levels:
        return {}
    return {
        name: [Channel(name, level) for level in levels] if name in aloft else [Channel(name)]
        for name in fields
    }


class Sampler:
    """Interpolates some of a state's channels to places. `fields` has them by variable."""

    def __init__(
        self,
        fields: Mapping[str, Sequence[Channel]],
        lat: Array,
        lon: Array,
        grid: Grid,
        channels: Channels,
        device: str,
    ) -> None:
        self._channels, self._width = fields, len(channels)
        wanted = [channel for field in self._channels.values() for channel in field]
        self._index = np.array([channels.index(channel) for channel in wanted], np.int32)
        levels = sorted({100.0 * c.level for c in wanted if c.level}, reverse=True)
        corners, points = compact(bilinear(grid, lat, lon))
        around = corners.indices.reshape(-1, 4), corners.data.reshape(-1, 4)
        self._pressure, self._chosen, self._points, self._corners, self._weights = uploaded(
            torch.empty(0, dtype=torch.float32, device=device), levels, self._index, points, *around
        )

    def __call__(self, values: Tensor) -> Tensor:
        """From states (member, channel, lat, lon) to (member, place, sampled channel)."""
        around = values.index_select(1, self._chosen).flatten(2).index_select(2, self._points)
        around = around.flatten(0, 1).T.contiguous()
        sampled = F.embedding_bag(
            self._corners, around, mode="sum", per_sample_weights=self._weights
        )
        return sampled.view(len(sampled), len(values), len(self._index)).transpose(0, 1)

    def columns(self, state: State) -> Columns:
        return self.named(self(state.values))

    def named(self, sampled: Tensor) -> Columns:
        parts = sampled.split([len(field) for field in self._channels.values()], -1)
        fields = {
            name: part if field[0].level else part[..., 0]
            for (name, field), part in zip(self._channels.items(), parts, strict=True)
        }
        return Columns(self._pressure, fields)

    def through(self, function: Callable[[Columns], Tensor], values: Tensor) -> Tensor:
        """A function's values (member, ...), for a few members at a time."""
        count = max(_AT_ONCE // max(len(self._corners) * len(self._index), 1), 1)
        return torch.cat([function(self.named(self(members))) for members in values.split(count)])

    def gradient(self, function: Callable[[Columns], Tensor], sampled: Tensor) -> Tensor:
        """(row, sampled channel), of a function of each row's column in one state."""
        with torch.enable_grad():
            sampled = sampled.detach().requires_grad_()
            return torch.autograd.grad(function(self.named(sampled)).sum(), sampled)[0][0]

    def matrix(self, gradient: Tensor) -> csr_array:
        """(row, channel)"""
        compressed = csr_array(gradient.nan_to_num(0, 0, 0).cpu().numpy())
        parts = compressed.data, self._index[compressed.indices], compressed.indptr
        return csr_array(parts, shape=(len(gradient), self._width)).sorted_indices()


@dataclass(frozen=True)
class ColumnOperator:
    instrument: Instrument
    table: Observations
    sampler: Sampler

    def __call__(self, values: Tensor) -> Tensor:
        return self.sampler.through(self._equivalents, values).nan_to_num(0, 0, 0)

    def valid(self, values: Tensor) -> Mask:
        return self.sampler.through(self._equivalents, values)[0].isfinite().cpu().numpy()

    def jacobian(self, values: Tensor) -> csr_array:
        return self.sampler.matrix(self.sampler.gradient(self._equivalents, self.sampler(values)))

    def _equivalents(self, columns: Columns) -> Tensor:
        result = self.instrument.equivalents(self.table, columns)
        field = next(iter(columns.fields.values()))
        whose = f"the equivalents of {self.instrument.type.name}"
        if not isinstance(result, Tensor) or result.shape != field.shape[:2]:
            raise InputError(
                f"{whose} must be a tensor (member, row), here {tuple(field.shape[:2])}"
            )
        if field.requires_grad and not result.requires_grad:
            raise InputError(f"{whose} have no gradient; compute them from the columns in torch")
        return result.float()
