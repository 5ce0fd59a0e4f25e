"""The standard deviation of a weighted sum of correlated fields at a place."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
import torch
from scipy.sparse import csr_array
from torch import Tensor

from firstguess_kernels.backend import Array, implementation
from firstguess_kernels.transfers import moved


class Rows(NamedTuple):
    """A matrix in compressed rows."""

    starts: Tensor  # (row + 1,), int32 like `columns`
    columns: Tensor
    values: Tensor  # float32


def of_sums(
    weights: csr_array, corners: csr_array, fields: Tensor | Array, correlation: Array
) -> Array:
    """√(s′ C s) for each place, where s is its weights times the fields' std there.

    `weights` is (place, field), and `corners` (place, grid point) interpolates the std
    `fields` (field, grid point), on whose device the work is done. C is `correlation`
    (field, field). The sums are in float64, for the terms of an occultation nearly cancel.
    """
    places, count = weights.shape
    if corners.shape != (places, fields.shape[1]) or {len(fields), *correlation.shape} != {count}:
        raise ValueError("weights, corners, fields and correlation do not fit each other")
    maps = torch.as_tensor(fields).float().T.contiguous()

    arrays = [np.ascontiguousarray(correlation, float)]
    for matrix in (weights, corners):
        parts = matrix.indptr, matrix.indices, matrix.data
        arrays += map(np.ascontiguousarray, parts, (np.int32, np.int32, np.float32))
    square, *rows = moved(list(map(torch.from_numpy, arrays)), maps.device)
    kernel = implementation(__name__, maps).variances
    variances = kernel(Rows(*rows[:3]), Rows(*rows[3:]), maps, square)
    return np.asarray(np.sqrt(variances.cpu().numpy().clip(min=0)))
