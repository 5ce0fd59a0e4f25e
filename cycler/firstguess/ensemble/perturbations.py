"""Random perturbations in geostrophic and hydrostatic balance, on any grid."""

from __future__ import annotations

from dataclasses import dataclass
from itertools import groupby

import numpy as np
import torch
from torch import Tensor

from firstguess.ensemble import harmonics
from firstguess.ensemble.balance import Effect, Form, Source, sources
from firstguess.ensemble.statistics import PROFILE_HPA, Statistics, Term
from firstguess.state import State
from firstguess_obsproc.channels import Channels
from firstguess_obsproc.grid import Floats, Grid

_OMEGA = 7.292e-5  # the Earth's rotation, s-1
_RELATIVE = ("q", "tcwv")  # perturbed in proportion, so that dry air stays positive
_BATCH = 8  # samples; keeps the coefficients in cache


@dataclass(frozen=True)
class _Synthesis:
    """From a source's white noise to the zonal waves of the channels that share one Form."""

    channels: Tensor  # their indices
    mixing: Tensor  # (degree, channel, mode)
    table: Tensor  # (order, lat, degree)
    quarter_turn: bool  # an eastward gradient multiplies each wave by i


class Perturbations:
    """Draws from the covariance that `statistics` describe.

    Each total wavenumber has its own vertical covariance, so broad errors are also deep ones.
    """

    def __init__(self, statistics: Statistics, grid: Grid, channels: Channels) -> None:
        found = sources(statistics, channels)
        shortest = min(term.length_km for source in found for term in source.terms)
        self._degrees = 1 + min(harmonics.truncation(shortest), max(1, int(170 / grid.spacing)))
        tables = harmonics.legendre(grid.lat, self._degrees)
        self._sources = [_syntheses(source, grid.lat, tables) for source in found]
        self._variance = torch.zeros(len(channels), grid.lat.size, 1)
        for part in (part for parts in self._sources for part in parts):
            power = part.table.square()
            power = 2 * power.sum(0) - power[0]  # (lat, degree), over orders of both signs
            self._variance[part.channels, :, 0] += (power @ part.mixing.square().sum(2)).T

    def deviation(self, mean: State) -> Tensor:
        """The exact standard deviation (channel, lat, lon) of draws about this state."""
        return _in_proportion(self._variance.sqrt().to(mean.values).expand_as(mean.values[0]), mean)

    def draw(
        self, mean: State, samples: int, random: np.random.Generator, turns: int = 1
    ) -> Tensor:
        """Perturbations (sample, channel, lat, lon) for this state.

        Each draw is used `turns` times, rotated evenly about the axis. That is several times
        cheaper, and a local analysis away from the poles cannot tell.
        """
        values = mean.values.new_empty(samples, *mean.values.shape[1:])
        tables = [
            torch.tensor(harmonics.fourier(mean.grid.lon + angle, self._degrees)).to(values)
            for angle in np.arange(turns) * 360 / turns
        ]
        for batch in values.split(_BATCH * turns):
            waves = self._waves(-(-len(batch) // turns), random).to(values.device)
            for part, table in zip(batch.split(len(waves)), tables, strict=False):
                torch.matmul(waves[: len(part)], table, out=part)
        return _in_proportion(values, mean)

    def _waves(self, samples: int, random: np.random.Generator) -> Tensor:
        """Zonal waves (sample, channel, lat, order x 2)."""
        channels, rows, _ = self._variance.shape
        waves = torch.zeros(self._degrees, rows, channels, 2, samples)
        for parts in self._sources:
            degrees, _, modes = parts[0].mixing.shape
            noise = _signs((degrees, modes, degrees * 2 * samples), random)
            for part in parts:
                mixed = (part.mixing @ noise).view(degrees, -1, degrees, 2 * samples)
                by_order = mixed.permute(2, 0, 1, 3).flatten(2)
                wave = (part.table @ by_order).view(degrees, rows, -1, 2, samples)
                if part.quarter_turn:
                    wave = torch.stack([-wave[:, :, :, 1], wave[:, :, :, 0]], dim=3)
                waves[:degrees].index_add_(2, part.channels, wave)
        return waves.permute(4, 2, 1, 0, 3).flatten(3)


def _signs(shape: tuple[int, ...], random: np.random.Generator) -> Tensor:
    """A sum of thousands of these is as Gaussian as one of normal draws, at a bit apiece."""
    size = int(np.prod(shape))
    bits = np.unpackbits(np.frombuffer(random.bytes(size // 8 + 1), np.uint8), count=size)
    return torch.from_numpy(bits).view(shape).float().mul_(2).sub_(1)


def _in_proportion(values: Tensor, mean: State) -> Tensor:
    values = values.contiguous()
    for index, channel in enumerate(mean.channels):
        if channel.variable in _RELATIVE:
            field = mean.values[0, index].clamp(min=0)
            values[..., index, :, :] *= 0.85 * field + 0.15 * field.mean(1, keepdim=True)
    return values


def _syntheses(
    source: Source, lat: Floats, tables: tuple[Floats, Floats, Floats]
) -> list[_Synthesis]:
    shortest = min(term.length_km for term in source.terms)
    degrees = min(1 + harmonics.truncation(shortest), len(tables[0]))
    value, eastward, northward = (table[:degrees, :, :degrees] for table in tables)
    coriolis = 2 * _OMEGA * np.sin(np.radians(lat))[:, None]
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
                channels=torch.tensor([order[row] for row in rows]),
                mixing=torch.from_numpy(mixing[:, rows]).float().contiguous(),
                table=torch.from_numpy(amplitude * forms[form]).float().contiguous(),
                quarter_turn=form == Form.EASTWARD,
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
