"""From a state to one sounder's brightness temperatures, and which of them it can give."""

from __future__ import annotations

from functools import lru_cache

import numpy as np
import torch
from scipy.sparse import csr_array
from torch import Tensor

from firstguess.core.mapping import Map
from firstguess.core.moisture import from_relative
from firstguess.core.sparse import bilinear
from firstguess.core.terrain import Terrain
from firstguess.observing import microwave
from firstguess.observing.columns import Columns, Sampler, channels_of
from firstguess.observing.radiances.spots import Spots
from firstguess_kernels.transfers import constant, uploaded
from firstguess_obsproc.channels import Channel, Channels
from firstguess_obsproc.grid import Grid
from firstguess_obsproc.qc import Mask
from firstguess_obsproc.thermo import standard_pressure

# A column has so many levels, down to this in hPa, and no wider gap in ln p.
_FEWEST_LEVELS, _BOTTOM_HPA, _WIDEST_GAP = 4, 850, 0.75
_ABOVE_K, _UNKNOWN_Q = 3.5, 0.5  # errors: of the air above the top, and of ln q where it has none
_MOST_ADDED_K = 1.0
_USUAL_R, _USUAL_WIND, _FREEZING = 50.0, 7.0, 271.5  # per cent, m/s, and K over the sea
# Errors of the emissivity, and of the skin's temperature in K. Coasts and ice are much like either
# sea or land, and the state cannot tell which.
_AT_SEA, _ON_LAND, _EITHER = (0.006, 1.5), (0.05, 5.0), 0.4
_NEGLIGIBLE = 3e-4  # of a row's sensitivity to a usual error. Smaller derivatives are left out.
_USUAL_ERRORS = {"t": 1.0, "t2m": 1.5, "r": 12.0, "msl": 100.0, "u10m": 2.0, "v10m": 2.0}
_USUAL_Q_ERROR = 0.25  # as a share of the value


def fields_of(channels: Channels) -> dict[str, list[Channel]]:
    """Those that the operator reads, lowest first. Humidity may have fewer levels."""
    fields = channels_of(["t"], channels)
    fields |= (channels_of(["q", "t"], channels) or channels_of(["r", "t"], channels)) | fields
    for names in ["t2m"], ["msl"], ["u10m", "v10m"]:
        fields |= channels_of(names, channels)
    return fields


def usual_errors(columns: Columns) -> Tensor:
    """Of a short forecast, in each channel that was sampled: (row, channel)."""
    parts = (
        _USUAL_Q_ERROR * x.clamp(min=0) if name == "q" else torch.full_like(x, _USUAL_ERRORS[name])
        for name, x in columns.fields.items()
    )
    return torch.column_stack([part[0] for part in parts])


@lru_cache(32)
def added_errors(name: str, channels: Channels) -> dict[int, float]:
    """What each channel's error gains from the air that a state lacks. Infinite if too much."""
    sounder, fields = microwave.Sounder.named(name), fields_of(channels)
    levels = np.array([channel.level for channel in fields.get("t", [])], float)
    deep = len(levels) >= _FEWEST_LEVELS and levels[0] >= _BOTTOM_HPA
    if not (deep and -np.diff(np.log(levels)).min() <= _WIDEST_GAP):
        return dict.fromkeys(sounder.channels, np.inf)
    pressure = torch.tensor(100 * levels).float()
    t = (288 * (pressure[None] / 1e5) ** 0.19).clamp(min=217)
    ground = (torch.tensor(x) for x in ([1.013e5], [289.0], [_USUAL_WIND], [True]))
    column = microwave.Columns(pressure, t, _usual_humidity(t, pressure), *ground)
    slopes = microwave.simulate(
        column, sounder, sounder.channels, torch.tensor([30.0]), True
    ).jacobian
    assert slopes
    humid = [channel.level for channel in fields.get("q") or fields.get("r", [])]
    unknown = (slopes.q * column.q)[0][:, [level not in humid for level in levels]].abs().sum(1)
    added = (_ABOVE_K * slopes.weight_above[0]).hypot(_UNKNOWN_Q * unknown).tolist()
    return {
        number: error if error < min(2 * channel.error, _MOST_ADDED_K) else np.inf
        for (number, channel), error in zip(sounder.channels.items(), added, strict=True)
    }


class Radiances:
    """The air at 2 m stands for the skin, whose temperature no state holds."""

    def __init__(
        self, spots: Spots, grid: Grid, channels: Channels, terrain: Terrain, device: str,
        mapper: Map,
    ) -> None:  # fmt: skip
        self._spots, table, fields = spots, spots.table, fields_of(channels)
        self._sampler = Sampler(fields, table.lat, table.lon, grid, channels, device)
        humid = [channel.level for channel in fields.get("q") or fields.get("r", [])]
        levels = np.array([channel.level for channel in fields["t"]], float)
        self._pressure, self._mapper = torch.tensor(100 * levels), mapper
        corners = bilinear(terrain.grid, table.lat, table.lon)
        land, height = (corners @ field.ravel() for field in (terrain.land, terrain.height))
        # The ground's pressure, as a share of that at sea level.
        share = standard_pressure(height.clip(min=0) * (land >= 0.5)) / 101_325
        indices = spots.spot, spots.channel, np.flatnonzero([level in humid for level in levels])
        self._land, self._share, self._zenith, self._spot, self._channel, self._humid = uploaded(
            torch.empty(0, device=device).float(), land, share, table["zenith_angle"], *indices
        )
        self._last: tuple[Tensor, microwave.Jacobian] | None = None

    def __call__(self, values: Tensor) -> Tensor:
        def rows(columns: Columns) -> Tensor:
            return self._simulated(columns, False).value[:, self._spot, self._channel]

        return self._sampler.through(rows, values)

    def valid(self, values: Tensor) -> Mask:
        """Whether the surface, which the state hardly knows, is within the channel's error."""
        sampled, slopes = self._linearised(values)
        land, skin = self._land, self._inputs(self._sampler.named(sampled)).skin_temperature[0]
        mixed = (2 * land.minimum(1 - land)).maximum((skin < _FREEZING) * (1 - land))
        emissivity, temperature = (
            a + (b - a) * land for a, b in zip(_AT_SEA, _ON_LAND, strict=True)
        )
        error = (slopes.emissivity[0].T * (emissivity + _EITHER * mixed)).hypot(
            slopes.skin_temperature[0].T * temperature
        )
        allowed = constant([[channel.error] for channel in self._spots.channels], error)
        return (error <= allowed)[self._channel, self._spot].cpu().numpy()

    def jacobian(self, values: Tensor) -> csr_array:
        sampled, slopes = self._linearised(values)
        sampled = sampled[:, self._spot]

        def tangent(columns: Columns) -> Tensor:
            """By the chain rule, from the kernel's inputs back to the state."""
            inputs, total = self._inputs(columns, self._spot), sampled.new_zeros(())
            for name in ("t", "q", "surface_pressure", "skin_temperature", "wind_speed"):
                slope = getattr(slopes, name)[:, self._spot, self._channel]
                total = total + (getattr(inputs, name) * slope).sum()
            return total

        gradient = self._sampler.gradient(tangent, sampled)
        size = gradient.abs() * usual_errors(self._sampler.named(sampled))
        return self._sampler.matrix(gradient * (size > _NEGLIGIBLE * size.sum(1, keepdim=True)))

    def _linearised(self, values: Tensor) -> tuple[Tensor, microwave.Jacobian]:
        """A cycle asks several times about the same background."""
        sampled = self._sampler(values)
        if self._last is None or not torch.equal(sampled, self._last[0]):
            slopes = self._simulated(self._sampler.named(sampled), True).jacobian
            assert slopes
            self._last = sampled, slopes
        return self._last

    def _simulated(self, columns: Columns, jacobian: bool) -> microwave.Simulated:
        sounder, numbers = self._spots.sounder, self._spots.numbers
        inputs = self._inputs(columns)
        return microwave.simulate(inputs, sounder, numbers, self._zenith, jacobian, self._mapper)

    def _inputs(self, columns: Columns, spots: Tensor | slice = slice(None)) -> microwave.Columns:
        fields, pressure, t = columns.fields, columns.pressure, columns["t"]
        q = fields.get("q")
        if "r" in fields:
            q = from_relative(fields["r"], t[..., self._humid], pressure[self._humid])
        if q is None or q.shape != t.shape:
            given, q = q, _usual_humidity(t, pressure)
            q[..., self._humid] = q[..., :0] if given is None else given
        skin = fields.get("t2m", t[..., 0] * (101_325 * self._share[spots] / pressure[0]) ** 0.19)
        wind = torch.full_like(skin, _USUAL_WIND)
        if "u10m" in fields:
            wind = (fields["u10m"].square() + fields["v10m"].square() + 0.01).sqrt()
        ground = fields.get("msl", torch.full_like(skin, 101_325)) * self._share[spots]
        sea = self._land[spots] < 0.5
        return microwave.Columns(self._pressure, t, q, ground.clamp(3e4, 1.1e5), skin, wind, sea)


def _usual_humidity(t: Tensor, pressure: Tensor) -> Tensor:
    r = _USUAL_R * (pressure / 25_000).clamp(max=1) ** 3  # The stratosphere is dry.
    return from_relative(r, t, pressure)
