"""From noise (node, mode) to errors (place, plane): one band of a covariance's square root.

At each node the modes are *mixed* into columns. The columns are then *spread* over the places
nearby. A scalar plane takes the kernel's value of one column. A wind takes the kernel's eastward
slope of one column and its northward slope of another. Rows are laid out as

    columns: [scalars | winds by the eastward slope | winds by the northward slope]
    errors:  [scalars | winds]

and each part is padded to a multiple of `ALIGN`. Sums come in a fixed order on every backend.
"""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import torch
from torch import Tensor

from firstguess_kernels.backend import implementation
from firstguess_kernels.lanes import LANES

ALIGN = 2 * LANES


def aligned(count: int) -> int:
    return -(-count // ALIGN) * ALIGN


class Rows(NamedTuple):
    """Three sparse matrices with one pattern: the kernel's value, and its two slopes."""

    starts: Tensor  # (row + 1,) int32
    columns: Tensor  # (entry,) int32
    weights: Tensor  # (3, entry)

    def to(self, device: torch.device) -> Rows:
        return Rows._make(tensor.to(device) for tensor in self)


@dataclass(frozen=True, eq=False)
class Mixing:
    """columns = noise @ plain + sine × noise @ turning, with matrices (mode, column)."""

    plain: Tensor
    turning: Tensor
    scalars: int  # columns. They may be fewer than the errors have, and are then their first.
    winds: int  # columns for each slope: none, or as many as the errors have

    @cached_property
    def T(self) -> Mixing:
        return Mixing(self.plain.T, self.turning.T, self.scalars, self.winds)

    def parts(self, planes: int) -> list[tuple[int, int, int]]:
        """For the value and each slope: its first column, its first plane, and its width."""
        s, w = self.scalars, self.winds
        return [(0, 0, s), (s, planes - w, w), (s + w, planes - w, w)]


@dataclass(frozen=True, eq=False)
class Synthesis:
    """All tensors are contiguous float32, and a `deviation` (node, mode) multiplies the noise."""

    mixing: Mixing
    rows: Rows  # (place, node)
    sine: Tensor  # (node,): of the latitude

    @property
    def shape(self) -> tuple[int, int]:
        """Of the noise."""
        return len(self.sine), len(self.mixing.plain)

    @cached_property
    def transposed(self) -> Rows:
        """(node, place)"""
        starts, index, weights = self.rows
        entries = index.argsort(stable=True)
        place = torch.repeat_interleave(starts.diff())
        first = torch.bincount(index + 1, minlength=len(self.sine) + 1).cumsum(0)
        return Rows(first.int(), place[entries], weights[:, entries])

    def add(self, noise: Tensor, errors: Tensor, deviation: Tensor | None = None) -> None:
        self._check(errors, noise, deviation)
        implementation(__name__, errors).add(self, noise, errors, deviation)

    def adjoint(self, errors: Tensor, noise: Tensor) -> None:
        """Writes into `noise`."""
        self._check(errors, noise)
        implementation(__name__, errors).adjoint(self, errors, noise)

    def add_covariance(self, dual: Tensor, errors: Tensor, deviation: Tensor) -> None:
        """The adjoint of `dual` (place, plane), times the variance, added back to `errors`."""
        self._check(errors, deviation)
        self._check(dual)
        implementation(__name__, errors).add_covariance(self, dual, errors, deviation)

    def _check(self, errors: Tensor, *noises: Tensor | None) -> None:
        """The kernels do not check bounds."""
        least = (len(self.rows.starts) - 1, self.mixing.scalars + self.mixing.winds)
        if len(errors) != least[0] or errors.shape[1] < least[1]:
            raise ValueError(f"a synthesis needs errors of {least}, not {tuple(errors.shape)}")
        if any(noise is not None and noise.shape != self.shape for noise in noises):
            raise ValueError(f"a synthesis needs noise of the shape {self.shape}")
