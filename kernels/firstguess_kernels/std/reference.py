"""The variances in plain torch, with dense rows."""

from __future__ import annotations

import torch
from torch import Tensor
from torch.nn import functional as F

from firstguess_kernels.std import Rows

_PLACES = 2**16  # in float64 at a time


def variances(weights: Rows, corners: Rows, maps: Tensor, correlation: Tensor) -> Tensor:
    """`maps` is (grid point, field)."""
    same = torch.eye(len(correlation), device=maps.device)
    scaled = _times(weights, same).mul_(_times(corners, maps))
    parts = map(Tensor.double, scaled.split(_PLACES))
    return torch.cat([(part @ correlation * part).sum(1) for part in parts])


def _times(matrix: Rows, table: Tensor) -> Tensor:
    starts, columns, values = matrix
    return F.embedding_bag(columns, table, starts[:-1], mode="sum", per_sample_weights=values)
