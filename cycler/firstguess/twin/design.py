"""The parameters of a twin's simulated runs, split as the papers split them."""

from __future__ import annotations

from typing import NamedTuple

import torch
from torch import Tensor


class Split(NamedTuple):
    """Each is (run, parameter), from -1 to 1."""

    training: Tensor  # 60%
    validation: Tensor  # 20%: sets the encoders' noise
    test: Tensor  # 20%: the truths


def parameters(count: int, runs: int) -> Split:
    """The training runs are spread evenly, and the others are drawn at random."""
    held_out = max(runs // 5, 1)
    even = torch.quasirandom.SobolEngine(count, scramble=True, seed=0).draw(runs - 2 * held_out)
    drawn = torch.rand(2, held_out, count, generator=torch.Generator().manual_seed(1))
    return Split(2 * even - 1, 2 * drawn[0] - 1, 2 * drawn[1] - 1)
