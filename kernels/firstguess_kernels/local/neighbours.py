"""Which observations each local domain sees, and how strongly."""

from __future__ import annotations

from dataclasses import dataclass

import torch
from torch import Tensor


@dataclass(frozen=True)
class Neighbours:
    """A domain is one vertical node of one column. Observations lie in layers.

    Entry e of column c in layer l counts at node v with the weight taper[e] × blend[v, l]. So a
    sum over one layer of a column is made once, and serves all of its nodes.
    """

    start: Tensor  # (column × layer + 1,) int64: where the entries of each (column, layer) begin
    index: Tensor  # (entry,) int32: the observation
    taper: Tensor  # (entry,) float32: horizontal weight
    blend: Tensor  # (node, layer) float32: vertical weight

    @property
    def shape(self) -> tuple[int, int]:
        """Columns and nodes."""
        nodes, layers = self.blend.shape
        return (len(self.start) - 1) // layers, nodes

    def to(self, device: torch.device) -> Neighbours:
        return Neighbours(*(x.to(device) for x in (self.start, self.index, self.taper, self.blend)))

    def of(self, column: int) -> tuple[Tensor, Tensor]:
        """One column's observations (entry,) and their weights (node, entry)."""
        layers = self.blend.shape[1]
        start = self.start[column * layers : (column + 1) * layers + 1]
        entries = slice(int(start[0]), int(start[-1]))
        vertical = self.blend.repeat_interleave(start.diff(), dim=1)
        return self.index[entries].long(), vertical * self.taper[entries]
