"""The local solves in plain torch, a column at a time. The package's docstrings define them."""

from __future__ import annotations

import torch
from torch import Tensor

from firstguess_kernels.local.neighbours import Neighbours


def regress(
    rows: Tensor, precision: Tensor, near: Neighbours, members: int
) -> tuple[Tensor, Tensor]:
    k = len(precision)
    weights, grams = [], []
    for column in range(near.shape[0]):
        index, weight = near.of(column)
        local = rows[index]
        gram = (local.T * weight[:, None]) @ local  # (node, width, width)
        factor = torch.linalg.cholesky(gram[:, :k, :k] + precision.diag())
        weights.append(torch.cholesky_solve(gram[:, :k, k:], factor).mT)
        grams.append(gram[:, :members, :members].clone())
    return torch.stack(weights), torch.stack(grams)


def square_root(gram: Tensor) -> Tensor:
    eigenvalues, vectors = torch.linalg.eigh(gram)
    shrink = (1 + eigenvalues.clamp(min=0) / max(gram.shape[-1] - 1, 1)).rsqrt()
    return (vectors * shrink[..., None, :]) @ vectors.mT
