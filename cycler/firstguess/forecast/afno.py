"""The adaptive Fourier neural operator of FourCastNet (Pathak et al. 2022).

Parameters have the names and shapes of NVIDIA's checkpoints.
"""

from __future__ import annotations

from collections import OrderedDict

import torch
from torch import Tensor, nn
from torch.nn import functional as F


class SpectralMixer(nn.Module):
    """Mix tokens (batch, row, column, width) through one complex perceptron per Fourier mode.

    The perceptron is block-diagonal in `groups` and shared by all modes. Zonal wavenumbers from
    `zonal_modes` up give zero. The caller adds any skip connection.
    """

    def __init__(
        self, width: int, groups: int = 8, zonal_modes: int | None = None, shrink: float = 0.01
    ) -> None:
        super().__init__()
        if width % groups:
            raise ValueError(f"a width of {width} does not divide into {groups} groups")
        self.groups, self.zonal_modes, self.shrink = groups, zonal_modes, shrink
        size = width // groups
        # (real or imaginary, group, in, out) and (real or imaginary, group, out)
        self.w1 = _random(2, groups, size, size)
        self.b1 = _random(2, groups, size)
        self.w2 = _random(2, groups, size, size)
        self.b2 = _random(2, groups, size)

    def forward(self, tokens: Tensor) -> Tensor:
        with torch.autocast(tokens.device.type, enabled=False):  # FFTs need float32.
            modes = torch.fft.rfft(tokens.float(), dim=2, norm="ortho")[:, :, : self.zonal_modes]
            modes = torch.fft.fft(modes, dim=1, norm="ortho")
            # (group, mode, 2 size), with real and imaginary parts alternating
            parts = torch.view_as_real(modes).reshape(-1, self.groups, 2 * self.w1.shape[-1])
            parts = parts.transpose(0, 1)
            (first, offset), (second, shift) = self.steps()
            parts = F.relu(torch.baddbmm(offset, parts, first))
            parts = F.softshrink(torch.baddbmm(shift, parts, second), self.shrink)
            modes = torch.view_as_complex(parts.transpose(0, 1).reshape(*modes.shape, 2))
            modes = torch.fft.ifft(modes, dim=1, norm="ortho")
            mixed: Tensor = torch.fft.irfft(modes, tokens.shape[2], dim=2, norm="ortho")
        return mixed.to(tokens.dtype)

    def steps(self) -> list[tuple[Tensor, Tensor]]:
        """The perceptron's two layers, as each group's real matrix and offset."""
        return [_as_real(self.w1, self.b1), _as_real(self.w2, self.b2)]


def _random(*shape: int) -> nn.Parameter:
    values = torch.empty(shape)
    # Weights that are about to be loaded are not drawn: on the meta device that takes seconds.
    return nn.Parameter(values if values.is_meta else values.normal_().mul_(0.02))


def _as_real(weight: Tensor, bias: Tensor) -> tuple[Tensor, Tensor]:
    """One real product per group: (x, y) ↦ (x a - y b, x b + y a) for the weight a + ib."""
    a, b = weight
    matrix = torch.stack([torch.stack([a, b], -1), torch.stack([-b, a], -1)], 2)
    offset = bias.permute(1, 2, 0).flatten(1).unsqueeze(1)
    return matrix.flatten(3).flatten(1, 2), offset


class Block(nn.Module):
    def __init__(self, width: int, groups: int, zonal_modes: int) -> None:
        super().__init__()
        self.norm1 = nn.LayerNorm(width, eps=1e-6)
        self.filter = SpectralMixer(width, groups, zonal_modes)
        self.norm2 = nn.LayerNorm(width, eps=1e-6)
        self.mlp = nn.Sequential(
            OrderedDict(
                fc1=nn.Linear(width, 4 * width), act=nn.GELU(), fc2=nn.Linear(4 * width, width)
            )
        )

    def forward(self, tokens: Tensor) -> Tensor:
        normed = self.norm1(tokens)
        tokens = tokens + normed + self.filter(normed)  # The weights were trained with both skips.
        change: Tensor = self.mlp(self.norm2(tokens))
        return change.add(tokens)


class AFNO(nn.Module):
    """Normalised fields (batch, channel, lat, lon) to the same, one step later."""

    def __init__(
        self,
        channels: int,
        shape: tuple[int, int] = (720, 1440),
        patch: int = 8,
        width: int = 768,
        depth: int = 12,
        groups: int = 8,
    ) -> None:
        super().__init__()
        rows, columns = shape[0] // patch, shape[1] // patch
        self.channels, self.patch = channels, patch
        self.patch_embed = nn.ModuleDict({"proj": nn.Conv2d(channels, width, patch, patch)})
        self.pos_embed = nn.Parameter(torch.zeros(1, rows * columns, width))
        # The released network cuts zonal wavenumbers by the number of rows: 46 of 91 are kept.
        self.blocks = nn.Sequential(*(Block(width, groups, rows // 2 + 1) for _ in range(depth)))
        self.norm = nn.LayerNorm(width, eps=1e-6)  # In every checkpoint, and never applied.
        self.head = nn.Linear(width, patch * patch * channels, bias=False)

    def forward(self, fields: Tensor) -> Tensor:
        tokens = self.patch_embed["proj"](fields).permute(0, 2, 3, 1)
        tokens = self.blocks(tokens + self.pos_embed.view(tokens.shape[1:]))
        # (batch, row, column, row in patch, column in patch, channel)
        patches: Tensor = self.head(tokens).unflatten(-1, (self.patch, self.patch, -1))
        return patches.permute(0, 5, 1, 3, 2, 4).reshape(fields.shape)
