"""The papers' own networks, for `twin --paper` alone. No run takes their weights."""

from __future__ import annotations

import math
from itertools import pairwise

import torch
from torch import Tensor, nn
from torch.nn import functional as F

from firstguess.config.training import AutoencoderSettings, LdnetSettings, Stage, TrainSettings
from firstguess.latent.autoencoder import Autoencoder, Gaussian
from firstguess.latent.ldnet import Ldnet
from firstguess.training import ldnet
from firstguess.training.loop import ProcessGroup
from firstguess.training.plan import Phase, Plan, generator_for
from firstguess_obsproc.channels import Channels
from firstguess_obsproc.grid import Grid

_WAVES = 50  # in the Fourier encoding of a position
_STATES, _POINTS = 4, 32  # in a batch: states of each run, and points of each state
_SURE = -8  # the latents' log variance before training, or their noise would drown the signal


class _Residual(nn.Sequential):
    def forward(self, features: Tensor) -> Tensor:
        change: Tensor = super().forward(features)  # type: ignore[no-untyped-call]
        return features + change


class ConvolutionalAutoencoder(Autoencoder):
    """Latent-EnSF's: each convolution halves the grid, and only the coarsest has latents."""

    def __init__(self, grid: Grid, channels: Channels, shape: AutoencoderSettings) -> None:
        super().__init__(grid, channels, shape)
        del self.of_states, self.of_reports, self.filling, self.coverage, self.lifts, self.blocks
        count, width, latents = len(channels), shape.width, shape.latents[-1]
        halvings = len(shape.latents) - 1
        widths = [count, *(width >> max(halvings - 2 - k, 0) for k in range(halvings))]

        def core(inputs: int, outputs: int) -> list[nn.Module]:
            blocks = (
                _Residual(nn.SiLU(), nn.Conv2d(width, width, 3, padding=1))
                for _ in range(shape.depth)
            )
            return [nn.Conv2d(inputs, width, 3, padding=1), *blocks, nn.Conv2d(width, outputs, 1)]

        down: list[nn.Module] = []
        up: list[nn.Module] = []
        for (fine, coarse), level in zip(pairwise(widths), self.bands.grids, strict=False):
            odd = nn.ZeroPad2d((0, -(level.lon.size % 2), 0, -(level.lat.size % 2)))
            down += [nn.Conv2d(fine, coarse, 3, 2, 1), nn.SiLU()]
            up[:0] = [nn.SiLU(), nn.Conv2d(coarse, 4 * fine, 3, padding=1), nn.PixelShuffle(2), odd]
        self.states = nn.Sequential(*down, *core(width, 2 * latents))
        self.reports = nn.Sequential(*core(count, 2 * latents))
        self.decoder = nn.Sequential(*core(latents, width), *up)

    def encode(self, inner: Tensor) -> Gaussian:
        return _gaussian(self.states(inner.permute(0, 3, 1, 2)))

    def encode_reports(self, values: Tensor, precision: Tensor) -> Gaussian:
        """The reports in each latent's cell are averaged. A paper's lattice has one in each."""
        total, share = (
            F.adaptive_avg_pool2d(x.permute(0, 3, 1, 2), self.bands.grids[-1].shape)
            for x in (values, (precision > 0).float())
        )
        return _gaussian(self.reports(total / share.clamp(min=1e-9)))

    def decode(self, latent: Tensor) -> Tensor:
        fields: Tensor = self.decoder(self.levels(latent)[-1].permute(0, 3, 1, 2))
        return fields.permute(0, 2, 3, 1)


def _gaussian(planes: Tensor) -> Gaussian:
    mean, log_variance = (x.permute(0, 2, 3, 1).flatten(1) for x in planes.chunk(2, 1))
    return Gaussian(mean, (log_variance + _SURE).clamp(max=2))


class PointwiseLdnet(Ldnet):
    """LD-EnSF's: one residual network R(s, ξ), which runs anew for every state and point."""

    def __init__(self, grid: Grid, channels: Channels, shape: LdnetSettings, *sizes: int) -> None:
        super().__init__(grid, channels, shape, *sizes)
        del self.amplitudes, self.shapes
        self.waves = nn.Parameter(shape.space_waves / 4 * torch.randn(2, _WAVES))
        self.embed = nn.Linear(shape.latent, shape.width)
        nn.init.uniform_(self.embed.weight, -1.25, 1.25)  # or the position would drown the state
        self.place = nn.Linear(2 + 2 * _WAVES, shape.width)
        blocks = (
            _Residual(nn.ReLU(), nn.Linear(shape.width, shape.width))
            for _ in range(shape.depth - 1)
        )
        self.layers = nn.Sequential(*blocks, nn.ReLU(), nn.Linear(shape.width, len(channels)))

    def modes(self, places: Tensor) -> Tensor:
        """There are none. This is what the first layer takes from ξ, (..., point, feature)."""
        angle = places @ self.waves
        features: Tensor = self.place(torch.cat([places, angle.cos(), angle.sin()], -1))
        return features

    def standard_fields(self, joint: Tensor, modes: Tensor) -> Tensor:
        fields: Tensor = self.layers(self.embed(joint[..., None, : self.shape.latent]) + modes)
        return fields.mT

    def fields(self, joint: Tensor, modes: Tensor) -> Tensor:
        parts = [[self.standard_fields(x, part) for part in modes.split(1024)] for x in joint]
        fields = torch.stack([torch.cat(state, -1) for state in parts])
        return fields * self.deviation[:, None] + self.mean[:, None]

    def mean_fields(self, joint: Tensor, modes: Tensor) -> Tensor:
        """Of the mean latent state, since every member would cost as much again."""
        return self.fields(joint.mean(0, keepdim=True), modes)[0]


class _Reconstruction(nn.Module):
    def __init__(self, network: PointwiseLdnet) -> None:
        super().__init__()
        self.trained = nn.ModuleList(m for m in network.children() if m is not network.encoder)
        self.waves, self._network = network.waves, (network,)  # The tuple hides the encoder.

    def forward(self, batch: tuple[Tensor, Tensor, Tensor, Tensor]) -> Tensor:
        (network,), (parameters, steps, places, fields) = self._network, batch
        states = network.dynamics.run(parameters, network.shape.steps)
        states = states.take_along_dim(steps[..., None], 1)
        return F.mse_loss(network.standard_fields(states, network.modes(places)), fields)


@ldnet.plan.register
def _plan(
    network: PointwiseLdnet,
    training: ldnet.Runs,
    held_out: ldnet.Runs,
    settings: TrainSettings,
    group: ProcessGroup,
) -> Plan:
    """Descent alone, and then an encoder that learns only from the true runs."""
    places = network.grid_places()[ldnet.sample_points(math.prod(network.grid.shape))]

    def batch(update: int, stage: Stage) -> tuple[Tensor, ...]:
        random, shape = generator_for(settings.seed, update), (settings.batch, _STATES, _POINTS)
        runs, steps, points = (
            torch.randint(count, shape[:axes], generator=random)
            for axes, count in enumerate((*training.index.shape, len(places)), 1)
        )
        fields = training.fields[training.index[runs[:, None], steps][..., None], :, points]
        standard = (fields - network.mean) / network.deviation
        return training.parameters[runs], steps, places[points], standard.mT

    encoding, finish = ldnet.encoder_phase(network, training, held_out, settings, group, 0)
    return Plan(network, {}, [Phase(_Reconstruction(network), batch, 1), encoding], finish)
