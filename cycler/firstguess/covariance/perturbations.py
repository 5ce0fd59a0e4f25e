"""Random perturbations in geostrophic and hydrostatic balance, on any grid."""

from __future__ import annotations

from dataclasses import dataclass
from itertools import groupby

import numpy as np
import torch
from torch import Tensor

from firstguess.core.state import State
from firstguess.covariance import harmonics
from firstguess.covariance.balance import Effect, Form, Source, sources
from firstguess.covariance.statistics import PROFILE_HPA, Statistics, Term
from firstguess_kernels.backend import empty_beside
from firstguess_obsproc.channels import Channels
from firstguess_obsproc.grid import Floats, Grid

_RELATIVE = ("q", "tcwv")


@dataclass(frozen=True)
class _Synthesis:
    """From a source's white noise to the zonal waves of the channels that share one Form."""

    channels: Tensor  # their indices
    mixing: Tensor  # (degree, channel, mode)
    table: Tensor  # (order, degree, lat)
    turn: int  # 1 for an eastward gradient, which multiplies each wave by i; else 0


class Perturbations:
    """A square root of the covariance that `statistics` describe.

    Each total wavenumber has its own vertical covariance, so broad errors are also deep ones.
    """

    def __init__(
        self, statistics: Statistics, grid: Grid, channels: Channels, device: str = "cpu"
    ) -> None:
        found = sources(statistics, channels)
        shortest = min(term.length_km for source in found for term in source.terms)
        self._degrees = 1 + min(harmonics.truncation(shortest), max(1, int(170 / grid.spacing)))
        tables = harmonics.legendre(grid.lat, self._degrees)
        self._sources = [_syntheses(source, grid.lat, tables, device) for source in found]
        self._fourier = _tensor(harmonics.fourier(grid.lon, self._degrees), device)
        shapes = [parts[0].mixing.shape for parts in self._sources]
        self._sizes = [2 * degrees**2 * modes for degrees, _, modes in shapes]
        self._variance = torch.zeros(len(channels), grid.lat.size, 1, device=device)
        for part in (part for parts in self._sources for part in parts):
            power = part.table.square()
            power = 2 * power.sum(0) - power[0]  # (degree, lat), over orders of both signs
            self._variance[part.channels, :, 0] += part.mixing.square().sum(2).T @ power

    @property
    def size(self) -> int:
        """Of the white noise behind one perturbation."""
        return sum(self._sizes)

    def fields(self, noise: Tensor) -> Tensor:
        """A linear map to (channel, lat, lon). Times `proportion`, that is a perturbation."""
        channels, rows, _ = self._variance.shape
        waves = noise.new_zeros(self._degrees, 2, channels, rows)
        for parts, own in zip(self._sources, noise.split(self._sizes), strict=True):
            degrees, _, modes = parts[0].mixing.shape
            white = own.view(degrees, -1, modes)  # (degree, order x 2, mode)
            for part in parts:
                mixed = (white @ part.mixing.mT).view(degrees, degrees, -1)
                wave = (mixed.permute(1, 2, 0) @ part.table).view(degrees, 2, -1, rows)
                waves[:degrees].index_add_(2, part.channels, _turned(wave, part.turn))
        return (waves.view(-1, channels * rows).T @ self._fourier).view(channels, rows, -1)

    def adjoint(self, fields: Tensor) -> Tensor:
        waves = (self._fourier @ fields.flatten(0, 1).T).view(-1, 2, *fields.shape[:2])
        noise = fields.new_zeros(self.size)
        for parts, own in zip(self._sources, noise.split(self._sizes), strict=True):
            degrees, _, modes = parts[0].mixing.shape
            white = own.view(degrees, -1, modes)
            for part in parts:
                wave = _turned(waves[:degrees].index_select(2, part.channels), -part.turn)
                mixed = (part.table @ wave.flatten(1, 2).mT).transpose(0, 1)
                white.baddbmm_(mixed.reshape(degrees, 2 * degrees, -1), part.mixing)
        return noise

    def deviation(self, mean: State) -> Tensor:
        """The exact standard deviation (channel, lat, lon) of draws about this state."""
        return self._variance.sqrt() * proportion(mean)

    def draw(self, mean: State, samples: int, random: np.random.Generator) -> Tensor:
        """Perturbations (sample, channel, lat, lon) for this state."""
        shape, scale = (samples, *mean.values.shape[1:]), proportion(mean)
        values = empty_beside(scale, *shape)
        for sample in values:
            torch.mul(self.fields(_signs(self.size, random).to(scale)), scale, out=sample)
        return values


def proportion(mean: State) -> Tensor:
    """(channel, lat, lon): 1, but moisture is perturbed in proportion, to stay positive."""
    scale = torch.ones_like(mean.values[0])
    for index, channel in enumerate(mean.channels):
        if channel.variable in _RELATIVE:
            field = mean.values[0, index].clamp(min=0)
            scale[index] = 0.85 * field + 0.15 * field.mean(1, keepdim=True)
    return scale


def _turned(waves: Tensor, turn: int) -> Tensor:
    """Waves (order, real and imaginary, ...) times i to the power `turn`, which is -1, 0 or 1."""
    if turn:
        waves = waves.flip(1)
        waves[:, int(turn < 0)].neg_()
    return waves


def _signs(size: int, random: np.random.Generator) -> Tensor:
    """A sum of thousands of these is as Gaussian as one of normal draws, at a bit apiece."""
    bits = np.unpackbits(np.frombuffer(random.bytes(size // 8 + 1), np.uint8), count=size)
    return torch.from_numpy(bits).float().mul_(2).sub_(1)


def _tensor(array: Floats, device: str) -> Tensor:
    return torch.tensor(np.ascontiguousarray(array), dtype=torch.float32, device=device)


def _syntheses(
    source: Source, lat: Floats, tables: tuple[Floats, Floats, Floats], device: str
) -> list[_Synthesis]:
    shortest = min(term.length_km for term in source.terms)
    degrees = min(1 + harmonics.truncation(shortest), len(tables[0]))
    value, eastward, northward = (table[:degrees, :, :degrees] for table in tables)
    coriolis = 2 * harmonics.OMEGA * np.sin(np.radians(lat))[:, None]
    forms = dict(zip(Form, (value, coriolis * value, eastward, northward), strict=True))
    poleward = np.sin(np.radians(3 * np.abs(lat).clip(max=30)))[:, None] ** 2
    amplitude = source.tropics + (1 - source.tropics) * poleward

    order = sorted(source.effects, key=lambda index: source.effects[index].form)
    effects = [source.effects[index] for index in order]
    covariance = np.zeros((degrees, len(order), len(order)))
    for term in source.terms:
        power = harmonics.spectrum(term.length_km, degrees, source.potential)
        covariance += power[:, None, None] * vertical_covariance(term, effects)
    mixing = _square_root(covariance)

    parts = []
    for form, group in groupby(range(len(order)), key=lambda row: effects[row].form):
        rows = list(group)
        parts.append(
            _Synthesis(
                channels=torch.tensor([order[row] for row in rows], device=device),
                mixing=_tensor(mixing[:, rows], device),
                table=_tensor((amplitude * forms[form]).mT, device),
                turn=int(form == Form.EASTWARD),
            )
        )
    return parts


def vertical_covariance(term: Term, effects: list[Effect]) -> Floats:
    """The covariance (effect, effect) of one term's weighted sums over levels."""
    levels = np.array(sorted({level for effect in effects for level in effect.weights}))
    weights = np.array([[effect.weights.get(level, 0) for level in levels] for effect in effects])
    profile = np.broadcast_to(term.deviation, len(PROFILE_HPA))
    weights = weights * np.interp(levels, np.log(PROFILE_HPA), profile)
    r = np.sqrt(3) * np.abs(levels[:, None] - levels) / term.depth
    return np.asarray(weights @ ((1 + r + r**2 / 3) * np.exp(-r)) @ weights.T)


def _square_root(covariance: Floats) -> Floats:
    """A factor (degree, row, mode) of each covariance, less the modes that are empty in all."""
    deviation = np.sqrt(np.einsum("nii->ni", covariance))[:, :, None] + 1e-100
    values, vectors = np.linalg.eigh(covariance / deviation / deviation.mT)
    kept = values.max(0) > 1e-4
    return np.asarray((deviation * vectors * np.sqrt(values.clip(min=0))[:, None])[..., kept])
