"""How each mode of error shows in each of a state's channels."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property, lru_cache

import numpy as np
import torch
from torch import Tensor

from firstguess.core.moisture import saturated
from firstguess.core.regrid import resample, solve_grid
from firstguess.core.sparse import bilinear
from firstguess.core.state import State
from firstguess.core.terrain import Terrain
from firstguess.covariance.lattice import RESOLVED_KM, Lattice, lattice
from firstguess.covariance.modes import (
    DEPTHS,
    LENGTHS_KM,
    Modes,
    Source,
    bump,
    modes_down_to,
)
from firstguess_kernels.sparse import Sparse
from firstguess_kernels.synthesis import BLOCK
from firstguess_kernels.transfers import constant
from firstguess_obsproc.channels import Channel, Channels
from firstguess_obsproc.grid import EARTH_RADIUS_KM, Floats, Grid
from firstguess_obsproc.poles import EASTWARD
from firstguess_obsproc.thermo import GRAVITY, POLAR_CORIOLIS, R_DRY, Array

MAP = Grid.regular(7.5)  # The modes' variances are maps on this grid, flattened to `place`.
MAP_LAT = np.repeat(MAP.lat, MAP.lon.size)
Variances = Array  # (place, mode), or (place, channel); float32, for there are a million
TINY = 1e-30  # keeps a sum of them from being zero

_SINE_SQUARED = np.square(np.sin(np.radians(MAP_LAT)), dtype=np.float32)[:, None]
# A bump counts as zero where it is less than this, which keeps the mixing sparse. A cut in the
# heights would show as a false thickness, so their bumps are followed much further.
_FAINT, _FAINT_HEIGHT = 0.05, 0.002
_USUAL_HUMIDITY = 0.6  # its weight, against the value itself, in the size of the error
_DENSITY, _DENSITY_K = 1.22, 285.0  # kg m-3 at sea level, and at which temperature
# Share of the 1000 hPa wind that friction leaves near the ground.
_WINDS = {"u": 1.0, "v": 1.0, "u100m": 0.85, "v100m": 0.85, "u10m": 0.65, "v10m": 0.65}
# The sources that each other variable has besides those of the mass, with their weights.
_DIRECT = {
    "t": {Source.TEMPERATURE: 1.0},
    "t2m": {Source.TEMPERATURE: 0.7, Source.SCREEN: 1.0},
    "q": {Source.HUMIDITY: 1.0},
    "r": {Source.HUMIDITY: 65.0},
    "tcwv": {Source.HUMIDITY: 0.5},
    "msl": {Source.PRESSURE: 1.0},
    "sp": {Source.PRESSURE: 1.0},
    "w": {Source.VERTICAL_MOTION: 1.0},
    "vo": {Source.VORTICITY: 1.0},
}
_AT_GROUND = [source for source in Source if source.name.startswith(("SURFACE", "SCREEN", "PRESS"))]
_SHAPED = {Source.SCREEN_LAND: "t2m", Source.SCREEN_SLOPE: "t2m", Source.PRESSURE_SLOPE: "msl"}
_HIGHEST_M = 3500
_SHAPED_POWER = 0.4  # the mean square of their maps, roughly


@dataclass(frozen=True, eq=False)
class Band:
    """The modes of one horizontal length."""

    lattice: Lattice
    modes: slice
    from_map: Sparse  # (node, place)
    # A plane's error is the kernel's value of one sum of modes, or the eastward gradient of one sum
    # plus the northward gradient of another. Balanced modes enter values times sin(latitude).
    values: Floats  # (mode, scalar plane)
    gradients: Floats  # (mode, 2, wind plane)

    @property
    def shape(self) -> tuple[int, int, int]:
        """Of its noise."""
        return len(self.lattice) // BLOCK, len(self.values), BLOCK


class Basis:
    """A channel's error is the sum of its planes, each times a map: see `plane_maps`.

    Only `t2m` and `msl` have more than one. Scalar planes come first, and then winds.
    """

    def __init__(self, grid: Grid, channels: Channels) -> None:
        self.grid, self.channels = grid, channels
        resolved = [length >= RESOLVED_KM * grid.spacing for length in LENGTHS_KM]
        modes = modes_down_to(max(sum(resolved) - 1, 1))
        scalars = [index for index, c in enumerate(channels) if c.variable not in _WINDS]
        winds = [index for index, c in enumerate(channels) if c.variable in _WINDS]
        names = [channel.name for channel in channels]
        self._shaped = {source: names.index(n) for source, n in _SHAPED.items() if n in names}
        self.plane_channel = np.array([*scalars, *self._shaped.values(), *winds])
        self.scalar_planes = len(self.plane_channel) - len(winds)

        values = np.zeros((len(modes), self.scalar_planes))
        gradients = np.zeros((len(modes), 2, len(winds)))
        for plane, index in enumerate(scalars):
            values[:, plane] = _value(modes, channels[index])
        for plane, source in enumerate(self._shaped, len(scalars)):
            values[:, plane] = modes.source == source
        for plane, index in enumerate(winds):
            gradients[:, :, plane] = _gradient(modes, channels[index])
        kept = np.flatnonzero(values.any(1) | gradients.any((1, 2)))
        self.modes, self._values, self._gradients = modes[kept], values[kept], gradients[kept]
        self.bands = [self._band(length) for length in np.unique(self.modes.length)]

    def __reduce__(self) -> tuple[object, ...]:
        """A worker makes its own once, which is quicker than receiving one with each task."""
        return basis_for, (self.grid, self.channels)

    def _band(self, length: int) -> Band:
        modes = slice(*np.searchsorted(self.modes.length, [length, length + 1]))
        nodes = lattice(LENGTHS_KM[length])
        from_map = Sparse.of(bilinear(MAP, nodes.lat, nodes.lon))
        return Band(nodes, modes, from_map, self._values[modes], self._gradients[modes])

    @cached_property
    def _squares(self) -> list[Array]:
        """(mode, plane): the variance that is the same everywhere, and that which turns."""
        scalars, winds = self._values**2, np.square(self._gradients).sum(1)
        turning = scalars * (self.modes.source == Source.BALANCED)[:, None]
        # Under the kernel sin²(latitude) averages to 1/3 plus a share of its excess over that.
        width = np.array(LENGTHS_KM)[self.modes.length, None] / (2 * EARTH_RADIUS_KM)
        share = np.exp(-3 * width**2)
        same = np.c_[scalars - turning * (2 + share) / 3, winds]
        return [same.astype(np.float32), (turning * share).astype(np.float32)]

    def plane_variance(self, variance: Variances) -> Variances:
        """From (place, mode) to (place, plane)."""
        planes, turning = (variance @ squares for squares in self._squares)
        planes[:, : self.scalar_planes] += _SINE_SQUARED * turning
        return np.asarray(planes)

    def channel_variance(self, variance: Variances) -> Variances:
        """From (place, mode) to (place, channel), for typical terrain and before `proportion`."""
        return np.asarray(self.plane_variance(variance) @ self._to_channels)

    def channel_variance_adjoint(self, weight: Variances) -> Variances:
        planes = weight @ self._to_channels.T
        both = np.c_[planes, _SINE_SQUARED * planes[:, : self.scalar_planes]]
        return np.asarray(both @ np.hstack(self._squares).T)

    @cached_property
    def _to_channels(self) -> Array:
        repeated = np.tril(np.equal.outer(self.plane_channel, self.plane_channel), -1).any(1)
        weight = np.where(repeated, _SHAPED_POWER, 1)
        return np.asarray(weight[:, None] * np.eye(len(self.channels))[self.plane_channel], "f")

    def correlation(self, variance: Variances) -> Floats:
        """(channel, channel) at one point, on average over the globe."""
        plain, balanced = variance.mean(0), self.modes.source == Source.BALANCED
        scalars = np.where(balanced, _SINE_SQUARED[:, 0] @ variance / len(variance), plain)
        count, size = self.scalar_planes, len(self.plane_channel)
        planes = np.zeros((size, size))
        planes[:count, :count] = (self._values.T * scalars) @ self._values
        for slopes in self._gradients.swapaxes(0, 1):
            planes[count:, count:] += (slopes.T * plain) @ slopes
        covariance = np.sqrt(self._to_channels).T @ planes @ np.sqrt(self._to_channels)
        std = np.sqrt(covariance.diagonal()) + 1e-30
        return np.asarray(covariance / std / std[:, None])

    def plane_maps(self, mean: State, terrain: Terrain) -> Tensor:
        """(plane, lat, lon) on the state's grid."""
        maps = proportion(mean).index_select(0, constant(self.plane_channel, mean.values))
        for plane, source in enumerate(self._shaped, self.scalar_planes - len(self._shaped)):
            km = terrain.height.clip(0, _HIGHEST_M) / 1000
            # Stations stand at the foot of ice sheets. A map that kept rising would multiply their
            # departures of pressure several times over the interior.
            shapes = {Source.SCREEN_LAND: terrain.land, Source.PRESSURE_SLOPE: np.tanh(km)}
            ground = constant(shapes.get(source, km), maps)
            maps[plane] = resample(ground[None], terrain.grid, mean.grid)[0]
        return maps


@lru_cache(maxsize=2)
def basis_for(grid: Grid, channels: Channels) -> Basis:
    return Basis(solve_grid(grid), channels)


def proportion(mean: State) -> Tensor:
    """(channel, lat, lon): 1, but moisture errs with its value, and pressure with the density."""
    values, lowest = mean.values[0], Channel("t", 1000)
    scale = torch.ones_like(values)
    for index, channel in enumerate(mean.channels):
        if channel.variable in ("q", "tcwv"):
            field, most = values[index].clamp(min=0), torch.ones_like(values[index])
            if channel.level and (t := Channel("t", channel.level)) in mean.channels:
                most = saturated(values[mean.channels.index(t)], 100.0 * channel.level)
            # By its own value alone, dry air could hardly be moistened, and analyses would dry.
            usual = most * (field.mean(1, keepdim=True) / most.mean(1, keepdim=True))
            scale[index] = field.lerp(usual, _USUAL_HUMIDITY)
        elif channel.variable == "msl" and lowest in mean.channels:
            scale[index] = _DENSITY_K / values[mean.channels.index(lowest)]
    return scale


def _profile(modes: Modes, channel: Channel) -> tuple[Floats, Floats]:
    """Each mode's value at the channel's level, and its derivative by ln p."""
    apart = np.log(channel.level or (850 if channel.variable == "tcwv" else 1000)) - modes.height
    depth = np.array(DEPTHS)[modes.depth]
    value = bump(apart, depth)
    has_height = np.isin(modes.source, (Source.BALANCED, Source.HEIGHT))
    value[value < np.where(has_height, _FAINT_HEIGHT, _FAINT)] = 0
    value[np.isin(modes.source, _AT_GROUND)] = channel.level is None
    return value, -2 * apart / depth**2 * value


def _value(modes: Modes, channel: Channel) -> Floats:
    value, slope = _profile(modes, channel)
    direct = np.array([_DIRECT.get(channel.variable, {}).get(source, 0) for source in Source])
    # Φ = f ψ, where a unit wind has a streamfunction of one length; and T = -∂Φ/∂ln p / R.
    geopotential = GRAVITY * (modes.source == Source.HEIGHT)
    length_m = 1000 * np.array(LENGTHS_KM)[modes.length]
    geopotential += POLAR_CORIOLIS * length_m * (modes.source == Source.BALANCED)
    from_mass = {"z": value, "t": -slope / R_DRY, "t2m": -0.7 * slope / R_DRY}
    from_mass |= dict.fromkeys(("msl", "sp"), _DENSITY * value)
    mass = from_mass.get(channel.variable, 0)
    return np.asarray(direct[modes.source] * value + geopotential * mass)


def _gradient(modes: Modes, channel: Channel) -> Floats:
    """(mode, 2): u = ∂χ/∂x - ∂ψ/∂y and v = ∂ψ/∂x + ∂χ/∂y."""
    value = _profile(modes, channel)[0]
    value *= np.where(np.isin(modes.source, _AT_GROUND), 1, _WINDS[channel.variable])
    rotational = (Source.ROTATIONAL, Source.SURFACE_ROTATIONAL, Source.BALANCED)
    ψ = value * np.isin(modes.source, rotational)
    χ = value * np.isin(modes.source, (Source.DIVERGENT, Source.SURFACE_DIVERGENT))
    return np.asarray(np.c_[χ, -ψ] if channel.variable in EASTWARD else np.c_[ψ, χ])
