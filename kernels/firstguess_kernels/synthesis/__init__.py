"""From noise on a pyramid of lattices to errors at some places: a covariance's square root.

At each node the modes are *mixed* into columns. A coarse lattice's columns are *spread* onto the
next one's, and the finest's over the places, so the costly last step is taken once for all of them.
Rows of columns are [scalars | velocity potential | streamfunction], and rows of errors are
[scalars | u | v]. The lattices' nodes come in blocks, and noise has the shape (block, mode, BLOCK).
Random signs may be given as one bit each, in int64 (block, mode).
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property, partial

import torch
from torch import Tensor

from firstguess_kernels.backend import implementation, per_thread
from firstguess_kernels.sparse import Sparse, aligned
from firstguess_kernels.transposing import transposed

BLOCK = 64


@dataclass(frozen=True, eq=False)
class Mixing:
    """columns = modes @ plain + sine × modes @ turning, with matrices (mode, column)."""

    plain: Tensor
    turning: Tensor
    winds: int  # columns of each of the two potentials

    @cached_property
    def narrowed(self) -> Mixing:
        """Without the last columns, where no mode has any."""
        used = self.plain.any(0) | self.turning.any(0)
        width = aligned(int(used.flip(0).cumsum(0).count_nonzero()))
        if width > self.plain.shape[1] - 2 * self.winds:
            return self
        return Mixing(self.plain[:, :width], self.turning[:, :width], 0)


@dataclass(frozen=True, eq=False)
class Level:
    mixing: Mixing
    sine: Tensor  # (node,): of the latitude
    onward: Sparse  # (node or place, node)
    inner: bool  # whether that leads to the next level's nodes

    @property
    def shape(self) -> tuple[int, int, int]:
        """Of the noise."""
        return len(self.sine) // BLOCK, len(self.mixing.plain), BLOCK


class Synthesis:
    """Inner levels come first. They and the level that they lead to are as wide as the errors.

    Each method takes one contiguous standard deviation for each level, which multiplies its noise.
    """

    def __init__(self, levels: Sequence[Level]) -> None:
        self.levels = levels
        self.shape = (len(levels[-1].onward), levels[0].mixing.plain.shape[1])  # of the errors
        self.errors = per_thread(partial(levels[0].sine.new_empty, self.shape))
        self._columns = per_thread(
            lambda: [x.sine.new_empty(len(x.sine), x.mixing.plain.shape[1]) for x in levels]
        )

    def forward(self, noise: Sequence[Tensor], std: Sequence[Tensor]) -> Tensor:
        """The result is this thread's `errors`, which its next call overwrites."""
        self._check(noise, std)
        mix = implementation(__name__, self.errors()).forward
        for parts in zip(self.levels, noise, std, self._columns(), strict=True):
            mix(*parts)
        return self._outward(self.errors())

    def adjoint(self, errors: Tensor, std: Sequence[Tensor]) -> list[Tensor]:
        self._check(std)
        mix = implementation(__name__, errors).adjoint
        noise = list(map(torch.empty_like, std))
        for parts in zip(self.levels, self._inward(errors), std, noise, strict=True):
            mix(*parts)
        return noise

    def covariance(self, errors: Tensor, std: Sequence[Tensor]) -> Tensor:
        """The adjoint and then `forward`, in place and without storing the noise between."""
        self._check(std)
        mix = implementation(__name__, errors).covariance
        for parts in zip(self.levels, self._inward(errors), std, strict=True):
            mix(*parts)
        return self._outward(errors)

    def _inward(self, errors: Tensor) -> list[Tensor]:
        columns = self._columns()
        for n, level in reversed(list(enumerate(self.levels))):
            if level.inner:
                level.onward.T.spread(columns[n + 1], columns[n])
            else:
                level.onward.T.spread(errors, columns[n], level.mixing.winds)
        return columns

    def _outward(self, errors: Tensor) -> Tensor:
        columns, begun = self._columns(), False
        for n, level in enumerate(self.levels):
            if level.inner:
                level.onward.spread(columns[n], columns[n + 1], add=True)
            else:
                level.onward.spread(columns[n], errors, level.mixing.winds, add=begun)
                begun = True
        return errors

    def _check(self, *arrays: Sequence[Tensor]) -> None:
        """The kernels do not check bounds."""
        for level, *tensors in zip(self.levels, *arrays, strict=True):
            if any(x.shape != level.shape[: 2 if x.dtype == torch.int64 else 3] for x in tensors):
                raise ValueError(f"this level needs noise of the shape {level.shape}")


def to_blocks(values: Tensor) -> Tensor:
    """From (node, mode) to the noise's layout."""
    return transposed(values.unflatten(0, (-1, BLOCK)))


def by_node(noise: Tensor) -> Tensor:
    """The reverse."""
    return transposed(noise).flatten(0, 1)
