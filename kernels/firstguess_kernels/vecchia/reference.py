"""The regressions as batches of dense matrices."""

from __future__ import annotations

import torch
from torch import Tensor

from firstguess_kernels.sparse import Sparse
from firstguess_kernels.vecchia import NOISE, PLACE, PROFILE, SHARED, SIGHT, Packed

_BATCH = 2048  # sets


def inverse_root(packed: Packed, sets: Sparse, weights: Tensor) -> None:
    before = torch.arange(-int(sets.starts.diff().max()), 0, device=weights.device)
    for begin, end in zip(
        sets.starts[:-1].split(_BATCH), sets.starts[1:].split(_BATCH), strict=True
    ):
        entry = end[:, None] + before
        present = entry >= begin[:, None]
        members = torch.where(present, sets.index[entry.clamp(min=0)], -1)
        root = torch.linalg.cholesky(_covariance(packed, members))
        last = (before == -1).to(root)[:, None]
        row = torch.linalg.solve_triangular(root.mT, last, upper=True)[..., 0]
        weights[entry[present]] = row[present].float()


def _covariance(packed: Packed, members: Tensor) -> Tensor:
    """(set, member, member)"""
    sites, kind = packed.sites[members].double(), packed.kind[members]
    a, b = sites[:, :, None], sites[:, None]
    apart = a - b
    sizes = packed.covariances[kind[:, :, None], kind[:, None]]

    def gaussian(first: int, last: int, scale: float = 1) -> Tensor:
        return torch.exp(-0.5 * (scale * apart[..., first:last]).square().sum(3))

    total = torch.diag_embed(sites[..., NOISE])
    for field, at in enumerate((SIGHT, SIGHT + 4)):
        slopes = a[..., at + 1 : at + 4], b[..., at + 1 : at + 4]
        ours, theirs = ((slope * apart[..., :SIGHT]).sum(3) for slope in slopes)
        along = torch.mul(*slopes).sum(3)
        for length in range(packed.lengths):
            shape = (a[..., at] - 2**length * ours) * (b[..., at] + 2**length * theirs) + along
            total += gaussian(0, SIGHT, 2**length) * shape * sizes[..., 2 * length + field]
    for at in range(SHARED, packed.patterns, 2):
        total += (apart[..., PROFILE] == 0) * a[..., at] * b[..., at] * gaussian(at + 1, at + 2)
    patterns = sites[..., packed.patterns : packed.end]
    return total + patterns @ patterns.mT * gaussian(PLACE, SHARED)
