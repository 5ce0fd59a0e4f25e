"""Training the coupled autoencoder: its statistics, its losses and its calibration."""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import dataclass
from functools import partial

import torch
from torch import Tensor, nn

from firstguess.config.training import AutoencoderSettings, Stage, TrainSettings
from firstguess.forecast.network import floored, same_variable
from firstguess.latent.autoencoder import Autoencoder, Gaussian
from firstguess.latent.gridding import cells, positions
from firstguess.training.loop import ProcessGroup
from firstguess.training.networks import RandomNetworks
from firstguess.training.plan import Phase, Plan, Scores, generator_for

_MEASURED = 256  # states that the statistics come from

Batch = tuple[Tensor, Tensor, Tensor, Tensor]  # inner fields, reports, their precision, noise


@dataclass(frozen=True)
class Samples:
    """Fields (sample, lat, lon, channel) on the finest latent grid, in SI units."""

    fields: Tensor
    pairs: Tensor  # (pair, 2): samples whose difference is like a background's error. May be empty.


def plan(
    network: Autoencoder,
    training: Samples,
    held_out: Samples,
    places: Tensor,
    settings: TrainSettings,
    group: ProcessGroup,
    error: Tensor | None = None,
) -> Plan:
    """`places` are those of a fixed network. If it is empty, each sample gets a random one.

    `error` is that of each place, instead of the settings' noise.
    """
    reports = _NoisyValues(network, places, error, settings)

    def batch(update: int, stage: Stage) -> Batch:
        generator = generator_for(settings.seed, update)
        chosen = torch.randint(len(training.fields), (settings.batch,), generator=generator)
        inner = _standard(network, training.fields[chosen])
        noise = torch.randn(settings.batch, 2, len(network.noise), generator=generator).to(inner)
        values, precision = reports(inner, generator)
        return group.share(inner), group.share(values), group.share(precision), group.share(noise)

    phase = Phase(_GriddedLoss(network), batch, None, lambda: measure(network, training))
    design = {"shape": network.shape.model_dump(mode="json", exclude={"weights"})}
    finish = partial(_calibrate, network, training, held_out, reports)
    return Plan(network, design, [phase], finish)


def _standard(network: Autoencoder, fields: Tensor) -> Tensor:
    return (fields.to(network.mean) - network.mean) / network.deviation


def _subsample(samples: Tensor) -> Tensor:
    return samples[torch.randperm(len(samples), generator=generator_for(0))[:_MEASURED]]


class _NoisyValues:
    """Noisy values of inner fields, and their precisions."""

    def __init__(
        self, network: Autoencoder, places: Tensor, error: Tensor | None, settings: TrainSettings
    ) -> None:
        self._network, self._settings = network, settings
        grid, inner = network.grid, network.bands.grids[0]
        self._random = None if len(places) else RandomNetworks(inner, network.channels)
        channel = places // math.prod(grid.shape)
        cell = cells(inner, *positions(grid, places)) * len(network.channels) + channel
        self._seen, self._error = torch.zeros_like(network.mean), None
        self._seen.view(-1)[cell] = 1
        if error is not None:
            self._error = torch.zeros_like(network.mean)
            self._error.view(-1)[cell] = error.to(network.mean)

    def __call__(self, inner: Tensor, generator: torch.Generator) -> tuple[Tensor, Tensor]:
        network, settings = self._network, self._settings
        if self._random:
            precision = torch.stack([self._random.draw(generator) for _ in inner]).to(inner)
        else:
            relative = settings.relative_noise * (inner + network.mean / network.deviation)
            variance: Tensor | float = max(settings.noise, 0.01) ** 2
            if self._error is not None:
                variance = (self._error / network.deviation).clamp(min=0.01) ** 2
            precision = self._seen / (relative.square() + variance)
        error = torch.where(precision > 0, precision.rsqrt(), 0)
        noisy = inner + error * torch.randn(inner.shape, generator=generator).to(inner)
        return noisy * (precision > 0), precision


class _GriddedLoss(nn.Module):
    def __init__(self, network: Autoencoder) -> None:
        super().__init__()
        self.network = network

    def forward(self, batch: Batch) -> Tensor:
        network, (inner, values, precision, noise) = self.network, batch
        encoded = network.encode(inner), network.encode_reports(values, precision)
        return coupled_loss(encoded, network.decode, inner, noise, network.shape)


def coupled_loss(
    encoded: tuple[Gaussian, Gaussian],
    decode: Callable[[Tensor], Tensor],
    target: Tensor,
    noise: Tensor,
    shape: AutoencoderSettings,
) -> Tensor:
    """Reconstruction from each encoder, each one's divergence from N(0, 1), and their mismatch."""
    both = Gaussian(*(torch.stack(pair, 1) for pair in zip(*encoded, strict=True)))
    variance = both.log_variance.exp()
    decoded = decode((both.mean + variance.sqrt() * noise).flatten(0, 1))
    missed = (decoded.unflatten(0, (-1, 2)) - target[:, None]).square().sum()
    divergence = (both.mean.square() + variance - both.log_variance - 1).sum() / 2
    mismatch = both.mean.diff(dim=1).square().sum() + variance.diff(dim=1).square().sum()
    loss: Tensor = missed + shape.kl * divergence + shape.matching * mismatch
    return loss / target.numel()


@torch.no_grad()
def measure(network: Autoencoder, samples: Samples) -> None:
    """Set the standard units, and the principal components that make the linear part."""
    network.mean.copy_(samples.fields.mean(0))
    fields = _subsample(samples.fields).to(network.mean) - network.mean
    deviation = fields.square().mean((0, 1, 2)).sqrt()
    network.deviation.copy_(floored(deviation, same_variable(network.channels).to(deviation)))
    fields /= network.deviation
    axes, _ = _components(fields, network.shape.width)
    network.vertical.zero_()[:, : axes.shape[1]] = axes
    features = fields @ network.vertical
    for level, basis in enumerate(network.bases):
        band, features = network.bands.split(features, level)
        if len(basis.size):
            axes, size = _components(band, len(basis.size))
            basis.axes.copy_(axes)
            # A component with no variance leaves its latent to the blocks, which need some size.
            basis.size.copy_(torch.where(size > 1e-3 * size[0], size, size[0] / 4).clamp(min=1e-4))


def _components(fields: Tensor, most: int) -> tuple[Tensor, Tensor]:
    rows = fields.reshape(-1, fields.shape[-1])
    variance, axes = torch.linalg.eigh((rows.T @ rows).double() / len(rows))
    return axes.flip(1)[:, :most].float(), variance.flip(0)[:most].clamp(min=0).sqrt().float()


@torch.no_grad()
def _calibrate(
    network: Autoencoder, training: Samples, held_out: Samples, reports: _NoisyValues
) -> Scores:
    """Set the static covariance and the latent noise. Scores are shares of the climate's error."""

    def encoded(samples: Tensor) -> Tensor:
        return network.encode(_standard(network, training.fields[samples])).mean

    if len(training.pairs):
        pairs = _subsample(training.pairs)
        squares = ((encoded(p[:, 0]) - encoded(p[:, 1])).square().sum(0) for p in pairs.split(8))
        network.variance.copy_(torch.stack(list(squares)).sum(0) / len(pairs))
    fields, generator = _subsample(held_out.fields), generator_for(1)
    noise, errors = torch.zeros_like(network.noise), torch.zeros(3)
    for part in fields.split(8):
        inner = _standard(network, part)
        state, reported = network.encode(inner), network.encode_reports(*reports(inner, generator))
        noise += (state.mean - reported.mean).square().sum(0)
        misses = (inner, network.decode(state.mean) - inner, network.decode(reported.mean) - inner)
        errors += torch.stack([miss.square().sum() for miss in misses]).cpu()
    network.noise.copy_((noise / len(fields)).sqrt().clamp(min=1e-3))
    whole, from_state, from_reports = errors.tolist()
    return {
        "decoded state": {"relative RMSE": math.sqrt(from_state / whole)},
        "decoded reports": {"relative RMSE": math.sqrt(from_reports / whole)},
    }
