"""Linear interpolation from a gridded state to observations, and its adjoint."""

from __future__ import annotations

import math
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import torch
from torch import Tensor

from firstguess_kernels.backend import implementation
from firstguess_kernels.transfers import moved

_KERNELS = "firstguess_kernels.variational"


@dataclass(frozen=True, eq=False)
class Stencil:
    """Eight corners for each observation: a bilinear cell in each of two channels.

    Observations are kept sorted by row, so that neighbours in the table are neighbours in memory
    and threads can own whole rows. The functions below take and give the caller's order.
    """

    shape: tuple[int, int, int]  # of the state: (channel, lat, lon)
    index: Tensor  # (3, observation) int32: the cell's start in each channel, and the step east
    weight: Tensor  # (3, observation) float32: of the upper channel, the next row, the next column
    order: Tensor  # (observation,) int64: the caller's number for each
    row_starts: Tensor  # (lat + 1,) int64: where each row's observations begin

    @classmethod
    def build(
        cls,
        lower_channel: Tensor,
        upper_channel: Tensor,
        upper_weight: Tensor,
        row: Tensor,
        row_weight: Tensor,
        column: Tensor,
        column_weight: Tensor,
        shape: tuple[int, int, int],
    ) -> Stencil:
        """From tensors (observation,). The other corners are row + 1 and (column + 1) % width.

        Each weight is that of the second of its pair; one outside 0 to 1 extrapolates. The last row
        has no next one, so its weight is ignored there.
        """
        channels, height, width = shape
        if math.prod(shape) >= 2**31:
            raise ValueError(f"a state of shape {shape} is past the limit of 2**31 values")
        for name, given, size in (
            ("lower_channel", lower_channel, channels),
            ("upper_channel", upper_channel, channels),
            ("row", row, height),
            ("column", column, width),
        ):
            # The kernels do not check bounds.
            least, most = given.aminmax() if len(given) else (0, 0)
            if given.is_floating_point() or least < 0 or most >= size:
                raise ValueError(f"a stencil's {name} needs integers from 0 to {size - 1}")
        row_weight = torch.where(row == height - 1, 1.0, row_weight)
        row, column = row.int().clamp(max=max(height - 2, 0)), column.int()
        lower, upper = lower_channel.int(), upper_channel.int()
        order = ((row * channels + lower) * width + column).argsort(stable=True)
        cell, plane = row * width + column, height * width
        east = torch.where(column == width - 1, -column, 1)
        index = torch.stack([lower * plane + cell, upper * plane + cell, east])
        weight = torch.stack([upper_weight, row_weight, column_weight]).float()
        row_starts = torch.bincount(row + 1, minlength=height + 1).cumsum(0)
        index, weight = (x.gather(1, order.expand(3, -1)) for x in (index, weight))
        return cls(shape, index, weight, order, row_starts)

    @classmethod
    def at(cls, index: Tensor, shape: tuple[int, int, int]) -> Stencil:
        """Picks values (observation,) of the flattened state."""
        channel, row, column = torch.unravel_index(index, shape)
        none = torch.zeros(len(index), device=index.device)
        return cls.build(channel, channel, none, row, none, column, none, shape)

    def __getitem__(self, chosen: Tensor) -> Stencil:
        """The observations where a mask in the caller's order is true."""
        kept = chosen[self.order].nonzero()[:, 0]
        order = (chosen.cumsum(0) - 1)[self.order[kept]]
        row_starts = torch.searchsorted(kept, self.row_starts)
        return Stencil(self.shape, self.index[:, kept], self.weight[:, kept], order, row_starts)

    def renumbered(self, channels: Tensor) -> Stencil:
        """For states that hold each channel k at `channels[k]`."""
        plane, index = self.shape[1] * self.shape[2], self.index.clone()
        index[:2] = channels.to(index)[index[:2] // plane] * plane + index[:2] % plane
        return replace(self, index=index)

    def nearest(self) -> Tensor:
        """Each observation's heaviest corner in the flattened state, in the caller's order."""
        lower, upper, east = self.index.long()
        up, down, right = self.weight > 0.5
        corner = torch.where(up, upper, lower) + down * self.south + right * east
        return torch.empty_like(corner).index_copy_(0, self.order, corner)

    def __len__(self) -> int:
        return len(self.order)

    def to(self, device: torch.device | str) -> Stencil:
        tensors = (self.index, self.weight, self.order, self.row_starts)
        return Stencil(self.shape, *moved(tensors, device))

    @property
    def south(self) -> int:
        """The step to the next row."""
        return self.shape[2] if self.shape[1] > 1 else 0

    def corners(self) -> tuple[Tensor, Tensor]:
        """Flat indices and weights, both (8, observation), in the stencil's order."""
        lower, upper, east = self.index.long()
        up, down, right = self.weight
        corners = [
            (start + row + column, level_weight * row_weight * column_weight)
            for start, level_weight in ((lower, 1 - up), (upper, up))
            for row, row_weight in ((0, 1 - down), (self.south, down))
            for column, column_weight in ((0, 1 - right), (east, right))
        ]
        indices, weights = zip(*corners, strict=True)
        return torch.stack(indices), torch.stack(weights)

    @cached_property
    def transposed(self) -> tuple[Tensor, Tensor, Tensor]:
        """The adjoint in compressed rows: each grid value's start, observations, weights."""
        index, weight = (corner.flatten() for corner in self.corners())
        index, entries = index.sort(stable=True)
        values = torch.arange(math.prod(self.shape) + 1, device=index.device)
        starts = torch.searchsorted(index, values)
        return starts, (entries % max(len(self), 1)).int(), weight[entries]

    def flatten(self, values: Tensor) -> Tensor:
        """States as the kernels read them: (member, grid value), contiguous."""
        if values.shape[1:] != self.shape:
            raise ValueError(
                f"the stencil is for states of shape (member, *{self.shape}), "
                f"not {tuple(values.shape)}"
            )
        return values.flatten(1).contiguous()


def interpolate(values: Tensor, stencil: Stencil) -> Tensor:
    """(member, channel, lat, lon) to (member, observation). Differentiable to any order."""
    result: Tensor = _Linear.apply(stencil.flatten(values), stencil, False)  # type: ignore[no-untyped-call]
    return result


class _Linear(torch.autograd.Function):
    """Interpolation or its adjoint. Each is the other's derivative."""

    @staticmethod
    def forward(ctx: Any, vectors: Tensor, stencil: Stencil, transpose: bool) -> Any:
        ctx.stencil, ctx.transpose = stencil, transpose
        kernels = implementation(_KERNELS, vectors)
        kernel = kernels.adjoint if transpose else kernels.interpolate
        return kernel(vectors.contiguous(), stencil)

    @staticmethod
    def backward(ctx: Any, gradient: Tensor) -> Any:
        return _Linear.apply(gradient, ctx.stencil, not ctx.transpose), None, None  # type: ignore[no-untyped-call]
