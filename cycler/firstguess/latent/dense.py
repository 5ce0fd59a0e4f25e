"""Latent-EnSF's coupled autoencoder for arrays of any shape, and observations of any kind."""

from __future__ import annotations

from typing import Protocol

import torch
from torch import Tensor, nn
from torch.nn import functional as F

_COMPONENTS = 256  # principal components that the layers see


class Coder(Protocol):
    """What a user's autoencoder has. States are (batch, ...) and latents (batch, latent)."""

    def encode(self, states: Tensor) -> Tensor: ...

    def decode(self, latent: Tensor) -> Tensor: ...


class Units(nn.Module):
    """Each value's mean and deviation over some samples. Calling it standardises."""

    mean: Tensor
    deviation: Tensor

    def __init__(self, samples: Tensor) -> None:
        super().__init__()
        deviation, mean = torch.std_mean(samples, 0)
        floor = deviation[deviation > 0].median().nan_to_num(10) / 10  # for values that hardly vary
        self.register_buffer("mean", mean)
        self.register_buffer("deviation", deviation.clamp(min=floor))

    def forward(self, values: Tensor) -> Tensor:
        return (values - self.mean) / self.deviation


class DenseAutoencoder(nn.Module):
    """The states' leading principal components, and layers that learn what those miss."""

    axes: Tensor  # (value, component)
    size: Tensor  # (component,): their deviations

    def __init__(self, states: Tensor, latents: int, width: int) -> None:
        super().__init__()
        self.units = Units(states)
        standard = self.units(states).flatten(1)
        _, size, axes = torch.svd_lowrank(standard, min(_COMPONENTS, *standard.shape))
        self.register_buffer("axes", axes)
        self.register_buffer("size", size.clamp(min=size[0] / 100) / len(states) ** 0.5)
        self.spare = len(size) - latents
        self.down, self.up = _layers(len(size), width, latents), _layers(latents, width, len(size))

    def encode(self, states: Tensor) -> Tensor:
        components = self.units(states).flatten(1) @ self.axes
        latent: Tensor = self.down(components / self.size[0])
        return latent + F.pad(components / self.size, (0, -self.spare))

    def decode(self, latent: Tensor) -> Tensor:
        components = (F.pad(latent, (0, self.spare)) + self.up(latent)) * self.size
        standard: Tensor = (components @ self.axes.T).view(-1, *self.units.mean.shape)
        return self.units.mean + self.units.deviation * standard


class CoupledAutoencoder(nn.Module):
    """Any autoencoder, with a second encoder from a fixed set of observations to its latents."""

    variance: Tensor  # (latent,): the static covariance's diagonal

    def __init__(self, coder: Coder, seen: Tensor, latent: Tensor, width: int) -> None:
        """`seen` and `latent` are samples, which set the units."""
        super().__init__()
        self.coder, self.seen_units, self.latent_units = coder, Units(seen), Units(latent)
        observations, latents = seen.shape[1], latent.shape[1]
        self.linear = nn.Linear(observations, latents)
        self.layers = _layers(observations, width, latents)
        self.register_buffer("variance", torch.ones(latents))

    def encode(self, states: Tensor) -> Tensor:
        return self.coder.encode(states)

    def decode(self, latent: Tensor) -> Tensor:
        return self.coder.decode(latent)

    def encode_observations(self, seen: Tensor) -> Tensor:
        seen = self.seen_units(seen)
        standard: Tensor = self.linear(seen) + self.layers(seen)
        return self.latent_units.mean + self.latent_units.deviation * standard


def _layers(inputs: int, width: int, outputs: int) -> nn.Sequential:
    """They start at zero."""
    last = nn.Linear(width, outputs, bias=False)
    nn.init.zeros_(last.weight)
    return nn.Sequential(
        nn.Linear(inputs, width), nn.GELU(), nn.Linear(width, width), nn.GELU(), last
    )
