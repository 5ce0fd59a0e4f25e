"""The deviations' squares in plain torch, with dense rows for some places at a time."""

from __future__ import annotations

import torch
from torch import Tensor
from torch.nn import functional as F

from firstguess_kernels.deviation import Rows

_PLACES = 2**16


def squares(weights: Rows, corners: Rows, maps: Tensor, correlation: Tensor) -> Tensor:
    """`maps` is (grid point, field)."""
    out, same = correlation.new_empty(len(weights.starts) - 1), torch.eye(len(correlation)).to(maps)
    for first in range(0, len(out), _PLACES):
        scaled = (_times(weights, first, same) * _times(corners, first, maps)).double()
        out[first : first + _PLACES] = (scaled @ correlation * scaled).sum(1)
    return out


def _times(matrix: Rows, first: int, table: Tensor) -> Tensor:
    starts = matrix.starts[first : first + _PLACES + 1]
    entries = slice(int(starts[0]), int(starts[-1]))
    columns, values = matrix.columns[entries], matrix.values[entries]
    return F.embedding_bag(
        columns, table, starts[:-1] - starts[0], mode="sum", per_sample_weights=values
    )
