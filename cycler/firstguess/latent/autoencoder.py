"""Latent-EnSF's coupled variational autoencoder: two encoders and one decoder.

The latents lie on several grids, each for one band of scales. A diagonal covariance can then
describe errors of every size. The encoders and the decoder each have a linear part, from the bands'
principal components, and gated convolutions learn what that part misses.
"""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor, nn

from firstguess.config.training import AutoencoderSettings
from firstguess.latent.bands import Bands
from firstguess_obsproc.channels import Channels
from firstguess_obsproc.grid import Grid

_LIMIT = 4.0  # clips a block's inputs, so that an unfamiliar climate cannot cause a large change
_BEST_PRECISION = 400.0  # the most that a cell's reports are trusted, however many they are


class Gaussian(NamedTuple):
    mean: Tensor  # (batch, latent)
    log_variance: Tensor


class Components(nn.Module):
    """One band's principal components, in the space of the features."""

    axes: Tensor  # (feature, latent)
    size: Tensor  # (latent,): their deviations

    def __init__(self, width: int, latents: int) -> None:
        super().__init__()
        self.register_buffer("axes", torch.zeros(width, latents))
        self.register_buffer("size", torch.ones(latents))


class Block(nn.Module):
    """A gated convolution. Its gates see the latitude, because balance changes with latitude."""

    latitude: Tensor

    def __init__(self, grid: Grid, width: int) -> None:
        super().__init__()
        self.periodic, inner = grid.periodic, 2 * width // 3
        self.local = nn.Conv2d(width, 2 * inner, 3, padding=(1, int(not grid.periodic)))
        self.place, self.out = nn.Linear(4, inner), nn.Linear(inner, width, bias=False)
        nn.init.zeros_(self.out.weight)
        sin = np.sin(np.radians(grid.lat) * grid.periodic)
        waves = np.stack([sin, np.tanh(4 * sin), 2 * sin**2 - 1, np.cos(3 * np.arcsin(sin))], 1)
        self.register_buffer("latitude", 2 * torch.tensor(waves[:, None]).float(), persistent=False)

    def forward(self, features: Tensor) -> Tensor:
        x = features
        if self.periodic:
            x = features - features.mean(2, keepdim=True)
            x = torch.cat([x[:, :, -1:], x, x[:, :, :1]], 2).clamp(-_LIMIT, _LIMIT)
        gate, value = self.local(x.permute(0, 3, 1, 2)).permute(0, 2, 3, 1).chunk(2, -1)
        change: Tensor = self.out(torch.sigmoid(gate + self.place(self.latitude)) * value)
        return features + change


class Encoder(nn.Module):
    def __init__(self, bands: Bands, shape: AutoencoderSettings) -> None:
        super().__init__()
        self.bands, self.kl = bands, shape.kl
        self.blocks = _blocks(bands, shape)
        self.heads = nn.ModuleList(_small(shape.width, 2 * n) for n in shape.latents if n)

    def forward(self, features: Tensor, bases: list[Components]) -> Gaussian:
        means, log_variances, heads = [], [], iter(self.heads)
        for level, (block, basis) in enumerate(zip(self.blocks, bases, strict=True)):
            band, features = self.bands.split(block(features), level)
            if len(basis.size):
                shift, log_variance = next(heads)(band / basis.size[0]).chunk(2, -1)
                means.append((band @ (basis.axes / basis.size) + shift).flatten(1))
                # The variance that would minimise the loss if there were only the linear part.
                linear = -torch.log1p(2 * 4**level * basis.size.square() / self.kl)
                log_variances.append((log_variance + linear).clamp(max=2).flatten(1))
        return Gaussian(torch.cat(means, 1), torch.cat(log_variances, 1))


class Filling(nn.Module):
    """Scattered values made into whole fields by successive corrections, broadest first."""

    def __init__(self, bands: Bands, channels: int) -> None:
        super().__init__()
        self.bands = bands
        # A quarter of the log of the background's precision, in each pass and channel.
        self.doubt = nn.Parameter(torch.zeros(len(bands.grids), channels))

    def forward(self, values: Tensor, precision: Tensor) -> Tensor:
        filled = torch.zeros_like(values)
        for level in reversed(range(len(self.doubt))):
            departure = _blur(precision * (values - filled), self.bands.grids[0], 0.6 * 2**level)
            weight = _blur(precision, self.bands.grids[0], 0.6 * 2**level)
            filled = filled + departure / (weight + (4 * self.doubt[level]).exp() / 2**level)
        return filled


def _blur(fields: Tensor, grid: Grid, cells: float) -> Tensor:
    rows, columns = (torch.arange(size).to(fields) for size in grid.shape)
    north, east = rows[:, None] - rows, (columns[:, None] - columns).abs()
    if grid.periodic:
        east = east.minimum(len(columns) - east)
    along, across = (
        torch.exp(-0.5 * (apart / cells) ** 2).mul(apart.abs() < 4 * cells) / (2.5 * cells)
        for apart in (north, east)
    )
    return across @ (along @ fields.flatten(2)).view(fields.shape)


class Autoencoder(nn.Module):
    """Inner fields are (batch, lat, lon, channel) on the finest latent grid, in standard units."""

    mean: Tensor  # (lat, lon, channel) on that grid
    deviation: Tensor  # (channel,)
    vertical: Tensor  # (channel, feature): the channels' principal components
    variance: Tensor  # (latent,): the static covariance's diagonal
    noise: Tensor  # (latent,): the observation encoder's error on held-out states

    def __init__(self, grid: Grid, channels: Channels, shape: AutoencoderSettings) -> None:
        super().__init__()
        self.grid, self.channels, self.shape = grid, channels, shape
        self.bands = bands = Bands(grid, shape.rows, len(shape.latents))
        self.layout = [(*g.shape, n) for g, n in zip(bands.grids, shape.latents, strict=True)]
        count, size = len(channels), sum(map(math.prod, self.layout))
        self.register_buffer("mean", torch.zeros(*bands.grids[0].shape, count))
        self.register_buffer("deviation", torch.ones(count))
        self.register_buffer("vertical", torch.zeros(count, shape.width))
        self.register_buffer("variance", torch.ones(size))
        self.register_buffer("noise", torch.ones(size))
        self.bases = [Components(shape.width, latents) for latents in shape.latents]
        self.statistics = nn.ModuleList(self.bases)
        self.of_states, self.of_reports = Encoder(bands, shape), Encoder(bands, shape)
        self.filling, self.coverage = Filling(bands, count), _small(2 * count, shape.width)
        self.lifts = nn.ModuleList(_small(n, shape.width) for n in shape.latents if n)
        self.blocks = _blocks(bands, shape)

    def inner(self, values: Tensor) -> Tensor:
        """The inner fields of states (member, channel, lat, lon) in SI units."""
        return (self.bands.inward.planes(values).permute(0, 2, 3, 1) - self.mean) / self.deviation

    def outer(self, inner: Tensor) -> Tensor:
        fields = torch.addcmul(self.mean, inner, self.deviation)
        return self.bands.outward.planes(fields.permute(0, 3, 1, 2))

    def encode(self, inner: Tensor) -> Gaussian:
        latent: Gaussian = self.of_states(inner @ self.vertical, self.bases)
        return latent

    def encode_reports(self, values: Tensor, precision: Tensor) -> Gaussian:
        """Both are inner fields. A precision of zero masks a value."""
        precision = precision / (1 + precision / _BEST_PRECISION)
        filled = self.filling(values, precision)
        weight = precision / (precision + 10)
        features = self.coverage(torch.cat([weight, weight * values.clamp(-_LIMIT, _LIMIT)], -1))
        latent: Gaussian = self.of_reports(features + filled @ self.vertical, self.bases)
        return latent

    def decode(self, latent: Tensor) -> Tensor:
        """The inner fields of latents (batch, latent)."""
        parts, lifts = self.levels(latent), reversed(self.lifts)
        features = latent.new_zeros(*parts[-1].shape[:3], self.shape.width)
        for level, basis in reversed(list(enumerate(self.bases))):
            if level < len(self.bands.up):
                features = self.bands.up[level](features)
            if len(basis.size):
                lift = basis.axes * basis.size + next(lifts).get_parameter("weight") * basis.size
                features = features + parts[level] @ lift.T
            features = self.blocks[level](features)
        return features @ self.vertical.T

    def levels(self, latent: Tensor) -> list[Tensor]:
        """Views (batch, lat, lon, latent channel) of each grid's latents."""
        parts = latent.split([math.prod(shape) for shape in self.layout], -1)
        return [part.unflatten(1, shape) for part, shape in zip(parts, self.layout, strict=True)]


def _blocks(bands: Bands, shape: AutoencoderSettings) -> nn.ModuleList:
    return nn.ModuleList(
        nn.Sequential(*(Block(grid, shape.width) for _ in range(shape.depth)))
        for grid in bands.grids
    )


def _small(inputs: int, outputs: int) -> nn.Linear:
    """A layer with small weights, so that training starts close to the linear part."""
    layer = nn.Linear(inputs, outputs, bias=False)
    layer.weight.data.mul_(0.1)
    return layer
