"""A decoder of forecast errors that sees the background: D(z | xb) = Σ z_k × pattern_k(xb).

The latents z_k are smooth fields. A network reads the background's slopes and eddies at each point,
and blends them into patterns: a front that is out of place, say, or a low that is too shallow. The
decoder is linear in z, so it is one more term of the hybrid cost, which still has one minimum.
"""

from __future__ import annotations

import math
from functools import partial
from pathlib import Path

import numpy as np
import torch
from torch import Tensor, nn

from firstguess.core.bundle import DATA, read_bundle, restore
from firstguess.core.state import State
from firstguess.covariance.localised import Localised
from firstguess_obsproc.channels import Channels
from firstguess_obsproc.errors import InputError
from firstguess_obsproc.grid import EARTH_RADIUS_KM, Grid

WEIGHTS = DATA / "decoder.safetensors"
FEATURES = 6
_WEIGHT = 0.25  # of its variance before any learning, for it was trained on longer forecasts
# Increments are made of the features, and so enlarge them. Lest that feed back from cycle to cycle,
# fine detail is smoothed away, and no feature exceeds a few times its usual size.
_LENGTHS_KM, _LARGEST = (300, 650, 1400), 3
_HIDDEN = 32
_SIZE = 0.5  # of the patterns that operators and models are given: about that of a real error
_POLAR = 0.25  # cos(latitude) below which the patterns fade: east means little near a pole


def features(values: Tensor, grid: Grid) -> Tensor:
    """From (channel, lat, lon) to (feature, channel, lat, lon).

    For the first two smoothings: the detail that the next removes, and the eastward and northward
    slopes per km.
    """
    lat = torch.tensor(np.radians(grid.lat)).to(values)
    cosine, north = lat.cos().clamp(min=1e-3)[:, None], EARTH_RADIUS_KM * lat
    waves = torch.fft.rfft(values - values.mean((1, 2), keepdim=True))  # spares single precision
    number = torch.arange(waves.shape[-1]).to(values) / (EARTH_RADIUS_KM * cosine)

    def smoothed(waves: Tensor, length: float) -> Tensor:
        rows = torch.exp(-0.5 * ((north[:, None] - north) / length).square().clamp(max=60))
        damped = waves * torch.exp(-0.5 * (number * length).square().clamp(max=60))
        along: Tensor = torch.fft.irfft(damped, grid.lon.size)
        return (rows / rows.sum(1, keepdim=True)) @ along

    parts, smooth = [], [smoothed(waves, length) for length in _LENGTHS_KM]
    for length, finer, broader in zip(_LENGTHS_KM, smooth, smooth[1:], strict=False):
        parts += [finer - broader, smoothed(1j * number * waves, length)]
        parts += torch.gradient(finer, spacing=(north,), dim=1)
    return torch.stack(parts).mul_((cosine / _POLAR).clamp(max=1) ** 2)


class Decoder(nn.Module):
    """It works on any global grid; `grid` is that of the errors that it learned."""

    size: Tensor  # (feature, channel): the root mean square of each
    unit: Tensor  # (feature,): makes each about as large as a part of the errors

    def __init__(self, grid: Grid, channels: Channels, patterns: int) -> None:
        super().__init__()
        self.grid, self.channels = grid, channels
        self.register_buffer("size", torch.ones(FEATURES, len(channels)))
        self.register_buffer("unit", torch.ones(FEATURES))
        self.reading = nn.Linear(FEATURES * len(channels), _HIDDEN)
        self.place, self.gates = nn.Linear(2, _HIDDEN), nn.Linear(_HIDDEN, patterns * FEATURES)
        # Pattern k starts as feature k of every channel, which is as balanced as the background.
        first = torch.arange(patterns)[:, None] % FEATURES == torch.arange(FEATURES)
        self.gates.weight.data.mul_(0.1)
        self.gates.bias.data.copy_(first.flatten())
        self.emphasis = nn.Parameter(torch.zeros(patterns, FEATURES, len(channels)))
        self.reach = nn.Parameter(torch.zeros(2))

    @property
    def localisation(self) -> Tensor:
        """The latents' correlation length in km, and their depth in ln p."""
        return self.reach.new_tensor([1000, 1]) * (math.log(2.5) * torch.tanh(4 * self.reach)).exp()

    def forward(self, inputs: Tensor, lat: Tensor) -> Tensor:
        """Patterns (pattern, channel, point), from features (feature, channel, point)."""
        sine = torch.sin(torch.deg2rad(lat))
        place = self.place(torch.stack([torch.tanh(4 * sine), 2 * sine**2 - 1], 1))
        inputs = torch.tanh(inputs / (_LARGEST * self.size[..., None]))
        reading = self.reading(inputs.flatten(0, 1).T)
        gates = self.gates(torch.tanh(reading + place)).T.unflatten(0, (-1, FEATURES))
        weights = (1 + 4 * self.emphasis) * (_LARGEST * self.unit[:, None] * self.size)
        patterns = inputs.new_zeros(len(gates), *inputs.shape[1:])
        for gate, weight, feature in zip(gates.unbind(1), weights.unbind(1), inputs, strict=True):
            patterns.addcmul_(gate[:, None], weight[..., None] * feature)
        return patterns

    def about(self, background: State) -> Localised:
        """The errors that it expects of this state."""
        ordered, grid = background.select(self.channels), background.grid
        lat = torch.tensor(grid.lat).to(ordered.values).repeat_interleave(grid.lon.size)
        patterns = self(features(ordered.values[0], grid).flatten(2), lat).unflatten(2, grid.shape)
        moved = ordered.with_values(ordered.values.add(patterns, alpha=_SIZE))
        states = moved.select(background.channels)
        length_km, depth = self.localisation.tolist()
        return Localised("decoder", [states], [background], _SIZE**-2, length_km, depth, _WEIGHT)


def load_decoder(path: Path | None, channels: Channels) -> Decoder:
    """Load the weights at `path`, or the bundled ones."""
    bundle = read_bundle(path or WEIGHTS, "decoder", channels)
    if odd := [channel.name for channel in {*bundle.channels} ^ {*channels}]:
        raise InputError(
            f"{path or 'the bundled decoder'} is for other channels (they differ in "
            f"{', '.join(sorted(odd)[:4])}). Train weights with `firstguess train train-decoder "
            f"--archive ARCHIVE --set 'channels=[{','.join(map(str, channels))}]'`, or with "
            "--from-run DIR, then add --set analysis.decoder=decoder.safetensors"
        )
    build = partial(Decoder, bundle.grid, bundle.channels)
    return restore(bundle, path or WEIGHTS, lambda design: build(design["patterns"]))
