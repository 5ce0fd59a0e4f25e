"""Smooth random fields, which teach a network to bear analyses that are not in its balance."""

from __future__ import annotations

import math

import torch
from torch import Tensor

from firstguess.forecast.network import same_variable
from firstguess_obsproc.channels import Channels
from firstguess_obsproc.grid import Grid

_DEPTH = 0.5  # of the exponential correlation between levels, in ln p
_KNEE = 6.0  # the wavenumber beyond which the spectrum falls


class Noise:
    """Unit variance and no zonal mean. Levels are correlated and variables are not."""

    def __init__(self, grid: Grid, channels: Channels) -> None:
        rows, columns = grid.shape
        row, column = torch.arange(rows) + 0.5, torch.arange(columns)
        meridional, zonal = torch.arange(2 * rows // 3), torch.arange(1, columns // 3)
        self._rows = torch.cos(math.pi * row[:, None] * meridional / rows)
        angle = 2 * math.pi * column[:, None] * zonal / columns
        self._columns = torch.cat([angle.cos(), angle.sin()], 1)
        wavenumber = torch.hypot(meridional[:, None].float(), zonal.repeat(2).float())
        spectrum = (1 + (wavenumber / _KNEE) ** 2) ** -0.6
        variance = self._rows.square() @ spectrum.square() @ self._columns.square().T
        self._spectrum = (spectrum / variance.mean().sqrt())[..., None]
        height = torch.tensor([math.log(channel.level or 1000) for channel in channels])
        same = same_variable(channels)
        correlation = same * torch.exp(-(height[:, None] - height).abs() / _DEPTH)
        self._levels = torch.linalg.cholesky(correlation).T

    def draw(self, generator: torch.Generator) -> Tensor:
        """(lat, lon, channel)"""
        white = torch.randn(*self._spectrum.shape[:2], len(self._levels), generator=generator)
        waves = (white * self._spectrum) @ self._levels
        return torch.matmul(self._columns, torch.tensordot(self._rows, waves, 1))
