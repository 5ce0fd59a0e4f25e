"""The quasi-geostrophic answer to advection (Holton 2004, chapter 6), solved on the sphere.

    ∇²ψ + f₀² ∂/∂p (1/σ ∂ψ/∂p) = curl A_wind − β v Δt − f ∂/∂p (R A_t / σ p)

A is what advection alone would change in a step, ψ the change in streamfunction, and σ the static
stability. Spherical harmonics know no poles, so this is as good there as anywhere.
"""

from __future__ import annotations

from datetime import timedelta

import numpy as np
import torch
from scipy.linalg import eigh
from torch import Tensor, nn

from firstguess.core.spectral import RADIUS, legendre
from firstguess_obsproc.channels import Channel, Channels
from firstguess_obsproc.grid import Floats, Grid
from firstguess_obsproc.thermo import POLAR_CORIOLIS, R_DRY

_MODES = 5  # vertical, at the most
_TRUNCATION = 42
_USUAL_F = 1.2e-4  # 1/s: the Coriolis parameter
_USUAL_WIND, _USUAL_GEOPOTENTIAL = 1.0, 100.0  # changes in a step, which are the result's units


def balanced_levels(channels: Channels, sponge_hpa: int) -> list[int]:
    """Those below the sponge that have winds and temperature. It takes three."""
    levels = sorted(
        channel.level
        for channel in channels
        if channel.variable == "t"
        and channel.level
        and channel.level > sponge_hpa
        and all(Channel(wind, channel.level) in channels for wind in "uv")
    )
    return levels if len(levels) >= 3 else []


class Balance(nn.Module):
    """Gives (batch, lat, lon, `size`): the changes in u, v and z, each in a few vertical modes."""

    project: Tensor  # (channel, 3 mode): from advection to the forcing by u, v and t
    northward: Tensor  # (channel, mode)
    sin: Tensor  # (lat, 1, 1)
    beta: Tensor
    analysis: Tensor  # (m, n, 3 lat)
    synthesis: Tensor  # (m, 3 lat, n)
    inverse: Tensor  # (n, 1, mode)
    phase: Tensor  # (3 lat, 1, 1, real or imaginary)

    def __init__(self, grid: Grid, channels: Channels, levels: list[int], step: timedelta) -> None:
        super().__init__()
        by_level, thermal, stiffness = _vertical(100.0 * np.array(levels))
        u, v, t = (
            np.eye(len(channels))[:, [channels.index(Channel(name, level)) for level in levels]]
            for name in "uvt"
        )
        self.size = 3 * len(stiffness)
        top = min(_TRUNCATION, grid.lon.size // 3, 2 * grid.lat.size // 3)
        n, (value, north, east) = np.arange(top + 1), legendre(grid.lat, top)
        # (m, n, 3 lat): each harmonic's u, its v over i, and itself
        harmonics = np.concatenate([-north, east, value], 1).swapaxes(1, 2)
        lat = np.radians(grid.lat)
        area = np.tile(grid.row_weights / grid.lat.size, 3) * np.repeat([1, 1, -1], lat.size)
        height = POLAR_CORIOLIS * RADIUS * np.sin(lat) / _USUAL_GEOPOTENTIAL
        units = np.r_[np.full(2 * lat.size, 1 / _USUAL_WIND), height]
        for name, table in {
            "project": np.c_[u @ by_level, v @ by_level, t @ thermal],
            "northward": v @ by_level,
            "sin": np.sin(lat)[:, None, None],
            "beta": POLAR_CORIOLIS * step.total_seconds() * np.cos(lat)[:, None, None],
            "analysis": harmonics * area,
            "synthesis": (harmonics * units).swapaxes(1, 2),
            "inverse": ((n > 0) / (n * (n + 1) + stiffness[:, None])).T[:, None],
            # A zonal derivative shifts a wave by a quarter. Without that, the harmonics are real.
            "phase": np.repeat([[1, 0], [0, 1], [1, 0]], lat.size, 0)[:, None, None],
        }.items():
            self.register_buffer(name, torch.tensor(table).float().contiguous(), persistent=False)

    def forward(self, advection: Tensor, fields: Tensor) -> Tensor:
        batch, _, columns, _ = fields.shape
        u, v, t = (advection @ self.project).chunk(3, -1)
        forcing = torch.cat([u, v, self.sin * t - self.beta * (fields @ self.northward)], 1)
        waves = torch.fft.rfft(forcing, dim=2)[:, :, : len(self.analysis)]
        phase = torch.view_as_complex(self.phase)
        parts = torch.view_as_real(waves / phase).permute(2, 1, 0, 4, 3)  # (m, 3 lat, ..., mode)
        stream = (self.analysis @ parts.flatten(2)).unflatten(2, (2 * batch, -1)) * self.inverse
        parts = (self.synthesis @ stream.flatten(2)).view(parts.shape).permute(2, 1, 0, 4, 3)
        changes = torch.fft.irfft(torch.view_as_complex(parts.contiguous()) * phase, columns, dim=2)
        return torch.cat(changes.chunk(3, 1), -1)


def _vertical(pressure: Floats) -> tuple[Floats, Floats, Floats]:
    """Onto the modes (level, mode) from winds and from temperatures, and each mode's (a / L)².

    The stability is the standard atmosphere's. Lengths are in Earth radii.
    """
    between = (pressure[1:] + pressure[:-1]) / 2
    mass = np.diff(np.r_[max(2 * pressure[0] - between[0], 0), between, 101_325])
    temperature = np.maximum(288 * (between / 101_325) ** 0.19, 217)
    stability = R_DRY * temperature * (0.286 - 0.19 * (temperature > 217)) / between**2
    difference = np.diff(np.eye(len(pressure)), axis=0)
    stretching = difference.T @ (difference / (stability * np.diff(pressure))[:, None])
    stretching[-1, -1] += 1.2  # kg/m³: the ground stays where it is as its pressure changes
    values, modes = eigh(stretching, np.diag(mass))
    modes = modes[:, :_MODES] * np.sign(modes[-1, :_MODES]) / np.sqrt(mass.sum())
    heating = np.abs(difference).T / 2 * R_DRY / (stability * between)
    thermal = POLAR_CORIOLIS * RADIUS * heating @ difference @ modes
    return mass[:, None] * modes, thermal, (_USUAL_F * RADIUS) ** 2 * values[:_MODES]
