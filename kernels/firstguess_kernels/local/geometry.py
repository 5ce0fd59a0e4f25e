"""Which observations each local domain sees, and which grid points its weights reach."""

from __future__ import annotations

from collections.abc import Iterator
from itertools import pairwise
from typing import NamedTuple

import torch
from torch import Tensor
from torch.nn.functional import embedding_bag

from firstguess_kernels.transfers import moved


class Neighbours(NamedTuple):
    """A domain is one vertical node of one column. Observations lie in layers.

    Entry e of column c in layer l counts at node v with the weight taper[e] × blend[v, l]. So a
    sum over one layer of a column is made once, and serves all of its nodes.
    """

    start: Tensor  # (column × layer + 1,) int64: where the entries of each (column, layer) begin
    observation: Tensor  # (entry,) int32
    taper: Tensor  # (entry,) float32: horizontal weight
    blend: Tensor  # (node, layer) float32: vertical weight

    @property
    def shape(self) -> tuple[int, int]:
        """Columns and nodes."""
        nodes, layers = self.blend.shape
        return (len(self.start) - 1) // layers, nodes

    def to(self, device: torch.device) -> Neighbours:
        return Neighbours(*moved(self, device))

    def only(self, chosen: Tensor) -> Neighbours:
        """The entries of the observations that a mask (observation,) picks."""
        kept = chosen.index_select(0, self.observation).nonzero()[:, 0]
        entries = (x.index_select(0, kept) for x in (self.observation, self.taper))
        return Neighbours._make([torch.searchsorted(kept, self.start), *entries, self.blend])

    def by_column(self) -> Iterator[tuple[Tensor, Tensor]]:
        """Each column's observations (entry,) and their weights (node, entry)."""
        layers = self.blend.shape[1]
        for first, last in pairwise(self.start[::layers].tolist()):
            entry = torch.arange(first, last, device=self.start.device)
            layer = (torch.searchsorted(self.start, entry, right=True) - 1) % layers
            yield self.observation[entry].long(), self.blend[:, layer] * self.taper[entry]


class Footprint(NamedTuple):
    """The grid points that take a share of some columns' weights."""

    points: Tensor  # (point,) int64, rising, counted along the grid's rows
    start: Tensor  # (point + 1,) int64: where each point's entries begin
    column: Tensor  # (entry,) int64
    share: Tensor  # (entry,) float32

    def to(self, device: torch.device) -> Footprint:
        return Footprint(*moved(self, device))

    def interpolate(self, weights: Tensor) -> Tensor:
        """(column, ...) to (point, ...)."""
        flat = embedding_bag(
            self.column,
            weights.flatten(1),
            self.start[:-1],
            mode="sum",
            per_sample_weights=self.share,
        )
        return flat.view(-1, *weights.shape[1:])
