"""The variances for CPUs."""

from __future__ import annotations

import numpy as np
import torch
from torch import Tensor

from firstguess_kernels.backend import Array, compiled, empty, parallel
from firstguess_kernels.std import Rows


def variances(weights: Rows, corners: Rows, maps: Tensor, correlation: Tensor) -> Tensor:
    out, scaled = empty(len(weights.starts) - 1, dtype=torch.float64), empty(len(weights.values))
    parallel(_variances, len(out), *weights, *corners, maps, correlation, scaled, out)
    return out


@compiled
def _variances(
    first: int, last: int, start: Array, field: Array, weight: Array, corner_start: Array,
    point: Array, share: Array, maps: Array, correlation: Array, scaled: Array, out: Array,
) -> None:  # fmt: skip
    for place in range(first, last):
        total = 0.0
        for i in range(start[place], start[place + 1]):
            this, std, others = np.uint32(field[i]), 0.0, 0.0
            for k in range(corner_start[place], corner_start[place + 1]):
                std += share[k] * maps[point[k], this]
            scaled[i] = weight[i] * std
            for j in range(np.uint32(start[place]), np.uint32(i)):
                others += scaled[j] * correlation[this, np.uint32(field[j])]
            total += scaled[i] * (2 * others + scaled[i] * correlation[this, this])
        out[place] = total
