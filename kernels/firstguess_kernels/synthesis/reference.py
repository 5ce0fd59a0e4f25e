"""The mixing in plain torch."""

from __future__ import annotations

import torch
from torch import Tensor

from firstguess_kernels.synthesis import BLOCK, Level, by_node, to_blocks


def forward(level: Level, noise: Tensor, std: Tensor, columns: Tensor) -> None:
    if noise.dtype == torch.int64:
        noise = 2 * (noise[..., None] >> torch.arange(BLOCK, device=noise.device) & 1) - 1
    modes, mixing = by_node(noise * std), level.mixing
    torch.mm(modes, mixing.plain, out=columns).addcmul_(modes @ mixing.turning, level.sine[:, None])


def adjoint(level: Level, columns: Tensor, std: Tensor, noise: Tensor) -> None:
    mixing = level.mixing
    modes = (columns @ mixing.plain.T).addcmul_(columns @ mixing.turning.T, level.sine[:, None])
    torch.mul(to_blocks(modes), std, out=noise)


def covariance(level: Level, columns: Tensor, std: Tensor) -> None:
    noise = torch.empty_like(std)
    adjoint(level, columns, std, noise)
    forward(level, noise, std, columns)
