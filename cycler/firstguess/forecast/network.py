"""A small FourCastNet-style network that corrects the drift of weather with the mean wind."""

from __future__ import annotations

import math
from collections.abc import Sequence
from datetime import datetime, timedelta
from typing import Literal

import numpy as np
import torch
from torch import Tensor, nn
from torch.nn import functional as F

from firstguess.config.training import NetworkSettings
from firstguess.forecast.afno import SpectralMixer
from firstguess.forecast.balance import Balance, balanced_levels
from firstguess.forecast.daily import daily_cycle
from firstguess.forecast.poles import HALO, Poles, continued_lat
from firstguess.forecast.seasons import day_angle, in_season, year_angle
from firstguess.forecast.transport import advect, advection, turning
from firstguess_obsproc.channels import Channel, Channels
from firstguess_obsproc.errors import InputError
from firstguess_obsproc.grid import EARTH_RADIUS_KM, Grid
from firstguess_obsproc.poles import WINDS

GROUNDED = ("t2m", "u10m", "v10m", "u100m", "v100m", "sp")  # Their patterns stay with the terrain.
SHIFT = (Channel("u10m"), Channel("v10m"))  # A shift's two parts behave as a wind's do.

_STEERING_HPA = (300, 850)
_STEERING_DEGREES = (6.0, 15.0)  # Gaussian smoothing in latitude and longitude
_STEERING_SHARE = 0.7  # Weather systems move more slowly than the air.
# Means relax toward the archive's, which bounds their drift where nothing is observed.
ZONAL_RELAXATION, GLOBAL_RELAXATION = timedelta(days=15), timedelta(days=90)
# Eddies are damped too, and training teaches the layers to undo that for real weather patterns.
# The layers cannot represent every pattern, and analysis noise would pile up in the others.
_EDDY_DAYS, _GROUNDED_DAYS, _SPONGE_DAYS = 5, 10, 2.5
# Of the filter. With 4 or more, a chequerboard two patches wide grows or lingers for weeks.
_ORDER = 3
LIMIT = 8.0  # on normalised inputs, so that no state can make the change arbitrarily large
_MAPS = 16  # learned fields that stand for the geography
_CLOCK = 10  # fields that tell latitude, season and time of day


class Block(nn.Module):
    """Global mixing in every other block, then a gated convolution, periodic in longitude."""

    def __init__(self, width: int, index: int) -> None:
        super().__init__()
        self.reach = 2 ** (index % 3)
        self.spectral = SpectralMixer(width // 2, groups=2, zonal_modes=8) if index % 2 else None
        self.norm = nn.LayerNorm(width)
        inner = 2 * width // 3
        self.local = nn.Conv2d(width, 2 * inner, 3, padding=(self.reach, 0), dilation=self.reach)
        self.out = nn.Linear(inner, width)

    def forward(self, tokens: Tensor) -> Tensor:
        normed = self.norm(tokens)
        if self.spectral:
            near, far = normed.chunk(2, -1)
            normed = torch.cat([near, far + self.spectral(far)], -1)
        ring = torch.cat([normed[:, :, -self.reach :], normed, normed[:, :, : self.reach]], 2)
        gate, value = self.local(ring.permute(0, 3, 1, 2)).permute(0, 2, 3, 1).chunk(2, -1)
        change: Tensor = self.out(F.silu(gate) * value)
        return tokens + change


class Shape(NetworkSettings):
    spherical: bool = True
    """False only in stored bundles, whose transport stops at the last row and which have no
    quasi-geostrophic input."""


class Network(nn.Module):
    """Fields (batch, lat, lon, channel) in SI units to the same, one step later.

    A smoothed mid-tropospheric wind first advects the fields, and the layers learn the rest.
    Zonal means, except the wind's, are hidden from them, so that another climate looks familiar.
    """

    profile: Tensor  # (3, lat, 1, channel): the archive's zonal mean, and its annual wave
    stationary: Tensor  # (lat, lon, channel): the archive's mean eddies
    spread: Tensor  # (channel,): deviation from a state's own zonal mean
    change: Tensor  # (channel,): root mean square change in one step
    is_wind: Tensor
    is_advected: Tensor
    is_sponge: Tensor
    fading: Tensor  # (channel,): the share of an eddy that a step takes away
    same_variable: Tensor  # (channel, channel)
    steering: Tensor  # (channel, 2): from winds to an eastward and northward shift
    level_east: Tensor  # (channel, channel): to each channel's shift by the wind at its level
    level_north: Tensor
    turn: Tensor  # (channel, channel): from (u, v) to (v, -u)
    area: Tensor  # (lat, 1, 1), summing to one
    lon: Tensor  # in radians
    smooth_rows: Tensor
    smooth_columns: Tensor
    filter_rows: Tensor
    filter_columns: Tensor

    def __init__(self, grid: Grid, channels: Channels, step: timedelta, shape: Shape) -> None:
        super().__init__()
        self.grid, self.channels, self.step, self.shape = grid, channels, step, shape
        if grid.lon.size % shape.patch or grid.lon.size < 4 * shape.patch:
            raise InputError(
                f"a {grid} does not divide into four or more patches of {shape.patch} columns: "
                "change network.patch or grid"
            )
        count, area = len(channels), shape.patch**2
        self.register_buffer("profile", torch.zeros(3, grid.lat.size, 1, count))
        self.register_buffer("stationary", torch.zeros(*grid.shape, count))
        self.register_buffer("spread", torch.ones(count))
        self.register_buffer("change", torch.ones(count))
        for name, value in _constants(grid, channels, step, shape).items():
            self.register_buffer(name, torch.tensor(value, dtype=torch.float32), persistent=False)
        self.poles = Poles(grid, channels, shape.spherical)
        self.shift_poles = Poles(grid, SHIFT, shape.spherical)
        rows, columns = (math.ceil(size / shape.patch) for size in grid.shape)
        self.maps = nn.Parameter(0.1 * torch.randn(rows, columns, _MAPS))
        self.embed = nn.Conv2d(3 * count, shape.width, shape.patch, shape.patch)
        self.place = nn.Linear(_MAPS + _CLOCK, shape.width)
        self.blocks = nn.Sequential(*(Block(shape.width, i) for i in range(shape.depth)))
        self.head = nn.Linear(shape.width, area * count)
        nn.init.zeros_(self.head.weight)
        nn.init.zeros_(self.head.bias)
        self.balance = None
        if shape.spherical and (levels := balanced_levels(channels, shape.sponge_hpa)):
            self.balance = Balance(grid, channels, levels, step)
            self.embed_balance = nn.Conv2d(self.balance.size, shape.width, shape.patch, shape.patch)
            self.direct = nn.Linear(self.balance.size, count, bias=False)
            for weight in (*self.embed_balance.parameters(), self.direct.weight):
                nn.init.zeros_(weight)
        # The filter and `restoring` take out all that it adds, so Adam would learn only rounding.
        self.head.bias.requires_grad_(not shape.spherical)

    def forward(self, fields: Tensor, times: Sequence[datetime]) -> Tensor:
        """`times` has one for each of the batch, or one for all."""
        # Only the layers may run in low precision: it cannot hold a pressure or a height.
        with torch.autocast(fields.device.type, enabled=False):
            fields = self.daily(fields, times, -1)
            # One member at a time stays in a CPU's cache.
            parts = map(self._drift, fields.split(1 if fields.is_cpu else len(fields)))
            advected, *features = (torch.cat(part) for part in zip(*parts, strict=True))
        learned = self._layers(times, *features).float()
        with torch.autocast(fields.device.type, enabled=False):
            forecast = self._add(advected, learned * self.change)
            forecast = forecast + self.restoring(fields, forecast, times)
            return self.daily(forecast, [time + self.step for time in times], 1)

    def daily(self, fields: Tensor, times: Sequence[datetime], sign: int) -> Tensor:
        """With the daily cycle put in, or taken out."""
        if not self.shape.daily_cycle:
            return fields
        cycles = [daily_cycle(time, self.grid, self.channels, fields.device) for time in times]
        return fields.add(torch.stack(cycles), alpha=sign)

    def shift(self, fields: Tensor) -> Tensor:
        """How far weather moves in a step: (batch, lat, lon, 2), east and north, in Earth radii."""
        wind = self.shift_poles.mixed(self.smooth_rows, fields @ self.steering)
        return (wind.transpose(2, 3) @ self.smooth_columns).transpose(2, 3)

    def advect(self, fields: Tensor, shift: Tensor) -> Tensor:
        """Move all but the grounded channels, and take out their shortest waves."""
        moved, angle = advect(fields, shift, self.poles), turning(shift, self.poles)
        moved = moved * (1 + (angle.cos() - 1) * self.is_wind) + angle.sin() * (moved @ self.turn)
        return torch.lerp(fields, self.filtered(moved), self.is_advected)

    def filtered(self, fields: Tensor) -> Tensor:
        return self.poles.filter_(self.filter_columns @ self.poles.mixed(self.filter_rows, fields))

    def placed(self, times: Sequence[datetime]) -> Tensor:
        """What the tokens (time, row, column, width) are told of their place and time."""
        lat, lon = self.poles.lat[:: self.shape.patch, None], self.lon[:: self.shape.patch]
        clock = torch.stack([_clock(time, lat, lon) for time in times])
        maps = self.maps.expand(len(times), -1, -1, -1)
        place: Tensor = self.place(torch.cat([maps, clock], -1))
        return place

    def floored(self, scale: Tensor) -> Tensor:
        return floored(scale, self.same_variable)

    def _drift(self, fields: Tensor) -> tuple[Tensor, ...]:
        """The advected fields, and what the layers are shown."""
        shift = self.shift(fields)
        advected = self.advect(fields, shift)
        zonal = advected.mean(2, keepdim=True)
        steered = shift[..., None] * self.is_advected
        east = (advected @ self.level_east).sub_(steered[..., 0, :])
        north = (advected @ self.level_north).sub_(steered[..., 1, :])
        moved, sheared = advected - fields, advection(advected, east, north, self.poles)
        if self.shape.spherical:  # A wind that goes east also turns against north.
            tangent = self.poles.lat.sin()[:, None, None] / self.poles.radius
            sheared = sheared + tangent * east * (advected @ self.turn)
        change = self.floored(self.change)
        features = [
            (advected - zonal * (1 - self.is_wind)).div_(self.floored(self.spread)),
            moved / change,
            sheared / change,  # by each level's own wind
        ]
        heard = (1 - self.is_sponge).repeat(len(features))
        shown = torch.cat(features, -1).clamp_(-LIMIT, LIMIT).mul_(heard)
        if not self.balance:
            return advected, shown
        return advected, shown, self.balance(moved + sheared, advected).clamp(-LIMIT, LIMIT)

    def _add(self, advected: Tensor, change: Tensor) -> Tensor:
        """Add the learned change, without the patches' ripples, and damp the eddies."""
        filtered = self.filtered(change)
        # A flat network filters the advected channels only when they are next advected.
        change = filtered if self.shape.spherical else filtered.lerp(change, self.is_advected)
        eddies = (advected - advected.mean(2, keepdim=True)).sub_(self.stationary)
        return (advected + change).addcmul_(eddies, self.fading, value=-1)

    def restoring(self, fields: Tensor, forecast: Tensor, times: Sequence[datetime]) -> Tensor:
        """A zonal correction, after which only seasons and the relaxation change a global mean."""
        before, after = fields.mean(2, keepdim=True), forecast.mean(2, keepdim=True)
        # The mean is kept apart, or its rounding would swamp the season's change in a step.
        mean, annual = self.profile[0], torch.cat([0 * self.profile[:1], self.profile[1:]])
        now, then = (
            torch.stack([in_season(annual, time + k * self.step) for time in times]) for k in (0, 1)
        )
        excess, seasonal = before - mean - now, then - now
        unwanted = after - before + (self.step / GLOBAL_RELAXATION) * excess
        zonal = -(self.step / ZONAL_RELAXATION) * excess
        return seasonal + zonal - (self.area * (unwanted + zonal)).sum(1, keepdim=True)

    def _layers(
        self, times: Sequence[datetime], features: Tensor, balanced: Tensor | None = None
    ) -> Tensor:
        patch, count, (rows, columns) = self.shape.patch, len(self.channels), self.grid.shape

        def embedded(layer: nn.Module, fields: Tensor) -> Tensor:
            if rows % patch:
                fields = F.pad(fields, (0, 0, 0, 0, 0, -rows % patch))
            tokens: Tensor = layer(fields.permute(0, 3, 1, 2)).permute(0, 2, 3, 1)
            return tokens

        tokens = embedded(self.embed, features)
        if balanced is not None:
            tokens = tokens + embedded(self.embed_balance, balanced)
        tokens = self.blocks(tokens + self.placed(times))
        # (batch, row, column, row in patch, column in patch and channel)
        patches: Tensor = self.head(tokens).unflatten(-1, (patch, -1))
        learned = patches.transpose(2, 3).flatten(1, 2)[:, :rows].reshape(-1, rows, columns, count)
        return learned if balanced is None else learned + self.direct(balanced)


def same_variable(channels: Channels) -> Tensor:
    """(channel, channel): whether two channels are levels of one variable."""
    return torch.tensor([[a.variable == b.variable for b in channels] for a in channels])


def floored(scale: Tensor, same: Tensor) -> Tensor:
    """Each channel's scale, but at least 1% of its variable's largest: the stratosphere is dry."""
    return torch.maximum(scale, (same * scale).amax(1) / 100).clamp(min=1e-12)


def _clock(time: datetime, lat: Tensor, lon: Tensor) -> Tensor:
    """(lat, lon, _CLOCK), from radians (lat, 1) and (lon,)."""
    season, solar, sin, cos = year_angle(time), day_angle(time) + lon, lat.sin(), lat.cos()
    fields = [sin, 2 * cos - 1, torch.tanh(4 * sin), 2 * sin * cos]
    fields += [sin * math.sin(season), cos**3 * solar.sin(), cos**3 * (2 * solar).sin()]
    fields += [sin * math.cos(season), cos**3 * solar.cos(), cos**3 * (2 * solar).cos()]
    return 2 * torch.stack([field.expand(len(lat), len(lon)) for field in fields], -1)


def _constants(
    grid: Grid, channels: Channels, step: timedelta, shape: Shape
) -> dict[str, np.ndarray]:
    """The buffers that follow from the grid and the channels. Without winds nothing is advected."""
    radii = step.total_seconds() / (1000 * EARTH_RADIUS_KM)  # for each m/s
    by_level = np.zeros((2, len(channels), len(channels)))
    for index, channel in enumerate(channels):
        names = [Channel(v, channel.level) if channel.level else Channel(f"{v}10m") for v in "uv"]
        if all(name in channels for name in names):
            by_level[(0, 1), [channels.index(name) for name in names], index] = radii
    top, bottom = _STEERING_HPA
    steers = [c.variable == "u" and top <= (c.level or 0) <= bottom for c in channels]
    steering = by_level[:, :, steers].sum(2).T
    apart = (
        grid.lat[:, None] - continued_lat(grid),
        (grid.lon[:, None] - grid.lon + 180) % 360 - 180,
    )
    rows, columns = (
        np.exp(-0.5 * (distance / width).clip(-6, 6) ** 2)
        for distance, width in zip(apart, _STEERING_DEGREES, strict=True)
    )
    order = _ORDER if shape.spherical else 6
    if shape.spherical:
        across = _shapiro(grid.lat.size + 2 * HALO, "edge", order)[HALO:-HALO]
    else:
        across = np.pad(_shapiro(grid.lat.size, "edge", order), ((0, 0), (HALO, HALO)))
        rows[:, :HALO] = rows[:, -HALO:] = 0
    eastward = by_level[0] * np.eye(len(channels)) / radii
    northward = by_level[1] @ eastward / radii
    variables = np.array([channel.variable for channel in channels])
    sponge = np.array([(channel.level or 1000) <= shape.sponge_hpa for channel in channels])
    days = np.select(
        [sponge, np.isin(variables, GROUNDED)], [_SPONGE_DAYS, _GROUNDED_DAYS], _EDDY_DAYS
    )
    return {
        "is_wind": np.isin(variables, WINDS),
        "is_advected": ~np.isin(variables, GROUNDED),
        "is_sponge": sponge,
        "fading": step / timedelta(days=1) / days,
        "same_variable": same_variable(channels).numpy(),
        "steering": _STEERING_SHARE * steering / max(np.count_nonzero(steering[:, 0]), 1),
        "level_east": by_level[0],
        "level_north": by_level[1],
        "turn": northward - northward.T,
        "area": grid.row_weights[:, None, None] / grid.lat.size,
        "lon": np.radians(grid.lon),
        "filter_rows": across,
        "filter_columns": _shapiro(grid.lon.size, "wrap", order),
        "smooth_rows": rows / rows.sum(1, keepdims=True),
        "smooth_columns": columns / columns.sum(0),
    }


def _shapiro(size: int, ends: Literal["edge", "wrap"], order: int) -> np.ndarray:
    """Multiplies a wave by 1 - sin²(k Δx / 2) ** order. Patches leave ripples, which pile up."""
    curvature = np.diff(np.pad(np.eye(size), ((1, 1), (0, 0)), ends), 2, axis=0) / 4
    return np.asarray(np.eye(size) - np.linalg.matrix_power(-curvature, order))
