"""Latent-EnSF (Si and Chen 2025), and the Kalman filters that it is compared with.

Members and observations are encoded into one space, where every component is observed.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from datetime import datetime
from functools import partial
from typing import Literal

import torch
from torch import Tensor

from firstguess.analysis.enkf import Enkf
from firstguess.analysis.letkf import Letkf
from firstguess.analysis.localisation import Localisation
from firstguess.analysis.method import Analysis
from firstguess.config.cycle import LatentSettings
from firstguess.core.state import State
from firstguess.latent import score
from firstguess.latent.autoencoder import Autoencoder
from firstguess.latent.codec import Codec
from firstguess.latent.gridding import Pointwise, binned, cells, positions
from firstguess.observing.observed import Observed, Selection
from firstguess_kernels import random
from firstguess_obsproc.channels import Channel
from firstguess_obsproc.errors import InputError
from firstguess_obsproc.grid import Grid

Filter = Literal["ensf", "enkf", "letkf"]
NOISE_STREAM = 102  # of the random numbers
_GLOBAL_KM = 1e6
_HALF_WIDTH_KM = 111.0  # of latent-letkf, for each degree between a level's latents
_MOST_EXPLAINED = 0.99  # the squared correlation between a latent and its observation


def filter_latents(
    codec: Codec,
    members: Tensor,
    encoded: Tensor,
    settings: LatentSettings,
    seed: int,
    kalman: Callable[[Tensor, Tensor, Tensor | None], Tensor] | None = None,
) -> Tensor:
    """The analysis members. A `kalman` filter may take the score filter's place.

    `encoded` has the latent of the observations and then, for a calibrated score, that of each
    member's noisy simulation of them.
    """
    before, value, precision = codec.encode(members), encoded[0], None
    if settings.score == "calibrated":
        value, precision = calibrate(codec, before, encoded[1:], value)
    if kalman:
        after = kalman(before, value, precision)
    elif precision is None:
        after = score.published(before, value, settings, seed)
    else:
        after = score.independent(before, value, precision)
    values = codec.decode(after)
    if settings.decode == "increment":
        values.sub_(codec.decode(before)).add_(members)
    return values


@dataclass(frozen=True)
class LatentFilter:
    """With the autoencoder of gridded fields, whose second encoder takes any set of stations."""

    network: Autoencoder
    settings: LatentSettings
    update: Filter = "ensf"

    def __post_init__(self) -> None:
        if self.network.shape.learn != "states":
            raise InputError(
                f"latent-{self.update} needs weights that learned states, and these learned "
                "errors: use vae-3dvar, or train with autoencoder.learn set to states"
            )

    @torch.no_grad()
    def __call__(self, background: State, observed: Observed, seed: int) -> State:
        if not len(observed):
            return background.with_values(background.values.clone())
        network, codec = self.network, Codec.of(self.network)
        members = background.select(network.channels)
        points = Pointwise.of(observed, background.mean(), network.channels)
        calibrated = self.settings.score == "calibrated"
        encoded = _encoded_reports(network, members, points, observed, seed if calibrated else None)
        kalman = None if self.update == "ensf" else partial(self._kalman, background.time, seed)
        values = filter_latents(codec, members.values, encoded, self.settings, seed, kalman)
        return members.with_values(values).select(background.channels)

    def _kalman(
        self, time: datetime, seed: int, latent: Tensor, value: Tensor, precision: Tensor | None
    ) -> Tensor:
        """Each grid of latents is a state of its own."""
        network, parts = self.network, []
        precision = network.noise**-2 if precision is None else precision
        levels = (network.levels(x) for x in (latent, value[None], precision[None]))
        for grid, *tensors in zip(network.bands.grids, *levels, strict=True):
            members, values, precisions = (x.permute(0, 3, 1, 2).contiguous() for x in tensors)
            if members.numel():
                names = tuple(Channel(f"latent {k}") for k in range(members.shape[1]))
                index = precisions.flatten().nonzero()[:, 0]
                error = precisions.take(index).rsqrt()
                observed = at_points(grid, index, values.take(index), error)
                analysis = self._method(grid)(State(members, grid, names, time), observed, seed)
                parts.append(analysis.values.permute(0, 2, 3, 1).flatten(1))
        return torch.cat(parts, 1)

    def _method(self, grid: Grid) -> Analysis:
        if self.update == "enkf":
            return Enkf(Localisation(_GLOBAL_KM, spacing_km=_GLOBAL_KM))
        return Letkf(Localisation(_HALF_WIDTH_KM * grid.spacing))


def at_points(grid: Grid, index: Tensor, value: Tensor, error: Tensor) -> Observed:
    """Observations of places in the flattened (channel, lat, lon) state."""
    lat, lon = (angle.to(value) for angle in positions(grid, index))
    return Observed(Selection(index), value, error, lat, lon, torch.full_like(lat, 1e5))


def _encoded_reports(
    network: Autoencoder, background: State, points: Pointwise, observed: Observed, seed: int | None
) -> Tensor:
    """The latent of the observations and, given a seed, of each member's noisy simulation of them.

    A cell's value is the background's there plus its reports' mean departure.
    """
    departures = points.departure[None]
    if seed is not None:
        simulated = with_noise(points.at(background.values), points.error, seed)
        departures = torch.cat([departures, simulated - simulated.mean(0)])

    inner = network.inner(background.mean().values)
    channel = points.stencil.nearest() // background.values[0, 0].numel()
    place = cells(network.bands.grids[0], observed.lat, observed.lon) * inner.shape[-1] + channel
    unit = network.deviation[channel]
    shift, precision = binned(departures / unit, points.error / unit, place, inner.numel())
    precision = precision.to(inner).view(inner.shape)

    def encode(part: Tensor) -> Tensor:
        values = (inner + part.view(-1, *inner.shape[1:])) * (precision > 0)
        return network.encode_reports(values, precision.expand_as(values)).mean

    return torch.cat([encode(part) for part in shift.split(Codec.of(network).batch)])


def with_noise(equivalents: Tensor, error: Tensor, seed: int) -> Tensor:
    """Each member's simulation (member, observation) of the observations."""
    noise = random.normal(len(equivalents), len(error), seed, NOISE_STREAM, error.device)
    return equivalents.addcmul(noise, error)


def calibrate(
    codec: Codec, latent: Tensor, simulated: Tensor, encoded: Tensor
) -> tuple[Tensor, Tensor]:
    """An unbiased value for each latent, and its precision, for this cycle's network.

    An encoder shrinks toward the climate, the more so the fewer reports it has. Regressing the
    members' simulated latents on their true ones measures that, and the noise. A latent that does
    not respond to any report gets a precision of zero.
    """
    centre, expected = latent.mean(0), simulated.mean(0)
    true, seen = latent - centre, simulated - expected
    sums = torch.stack([(a * b).sum(0) for a, b in ((true, true), (true, seen), (seen, seen))])
    variance, covariance, total = codec.pooled(sums / (len(latent) - 1))
    explained = covariance.clamp(min=0).square() / (variance * total)
    by_chance = 1 / (codec.neighbours * len(latent))
    explained = (explained - by_chance).nan_to_num(0, 0).clamp(0, _MOST_EXPLAINED)
    known = explained > 0
    value = centre + torch.where(known, (encoded - expected) * variance / covariance, 0)
    return value, torch.where(known, explained / (1 - explained) / variance, 0)
