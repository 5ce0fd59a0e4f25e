"""Spherical harmonics of scalars and winds, on any global grid.

Coefficients are complex tensors (..., n, m) under a triangular truncation, and each harmonic has a
mean square of one. They are fitted by least squares, so the rows need not be Gaussian.
"""

from __future__ import annotations

from functools import lru_cache

import numpy as np
import torch
from scipy.special import sph_legendre_p_all
from torch import Tensor

from firstguess_obsproc.grid import EARTH_RADIUS_KM, Floats, Grid

RADIUS = 1000 * EARTH_RADIUS_KM


def legendre(lat: Floats, truncation: int) -> tuple[Floats, Floats, Floats]:
    """P, dP/dφ and m P / cos φ, each (m, lat, n). They are zero where n < m."""
    φ = np.radians(lat.clip(-89.999, 89.999))  # The last has a limit at the poles.
    table = np.sqrt(4 * np.pi) * sph_legendre_p_all(truncation, truncation, np.pi / 2 - φ, diff_n=1)
    value, southward = table[:, :, : truncation + 1].transpose(0, 2, 3, 1)
    m = np.arange(truncation + 1)[:, None, None]
    return value, -southward, m * value / np.cos(φ)[:, None]


class Harmonics:
    def __init__(self, grid: Grid, truncation: int, device: torch.device) -> None:
        """The truncation is lowered to what the grid can resolve."""
        self.grid = grid
        self.truncation = min(truncation, 7 * (grid.lat.size - 1) // 8, (grid.lon.size - 1) // 2)
        n = np.arange(self.truncation + 1)
        k = np.sqrt(np.maximum(n * (n + 1), 1))
        value, north, east = legendre(grid.lat, self.truncation)
        # From ψ and χ / i to u and v / i, scaled to winds of unit energy. That makes them real.
        wind = np.block([[-north / k, -east / k], [east / k, north / k]])
        area = grid.row_weights / grid.lat.size
        tables = value, _fitting(value, area), wind, _fitting(wind, np.tile(area, 2))
        self._to_grid, self._from_grid, self._to_wind, self._from_wind, self.wavenumber = (
            torch.tensor(table, dtype=torch.float32, device=device)
            for table in (*tables, k[:, None] / RADIUS)
        )

    def analyse(self, field: Tensor) -> Tensor:
        """From (..., lat, lon)."""
        return by_wave(self._from_grid, self._waves(field))

    def synthesise(self, coefficients: Tensor) -> Tensor:
        return self._field(by_wave(self._to_grid, coefficients))

    def vorticity_and_divergence(self, u: Tensor, v: Tensor) -> tuple[Tensor, Tensor]:
        waves = torch.cat([self._waves(u), -1j * self._waves(v)], -2)
        rotational, divergent = by_wave(self._from_wind, waves).chunk(2, -2)
        return -self.wavenumber * rotational, -1j * self.wavenumber * divergent

    def wind(self, vorticity: Tensor, divergence: Tensor) -> tuple[Tensor, Tensor]:
        """The u and v that have these coefficients."""
        parts = [-vorticity / self.wavenumber, 1j * divergence / self.wavenumber]
        u, v = by_wave(self._to_wind, torch.cat(parts, -2)).chunk(2, -2)
        return self._field(u), self._field(1j * v)

    def gradient(self, coefficients: Tensor) -> tuple[Tensor, Tensor]:
        """Eastward and northward, per metre."""
        laplacian = -self.wavenumber.square() * coefficients
        return self.wind(torch.zeros_like(laplacian), laplacian)

    def _waves(self, field: Tensor) -> Tensor:
        waves: Tensor = torch.fft.rfft(field, norm="forward")
        return waves[..., : self.truncation + 1]

    def _field(self, waves: Tensor) -> Tensor:
        field: Tensor = torch.fft.irfft(waves, self.grid.lon.size, norm="forward")
        return field


@lru_cache(maxsize=2)
def harmonics(grid: Grid, truncation: int, device: torch.device) -> Harmonics:
    return Harmonics(grid, truncation, device)


def by_wave(matrices: Tensor, waves: Tensor) -> Tensor:
    """Real matrices (m, a, b) times complex (..., b, m)."""
    product = torch.einsum("mab,...bmz->...amz", matrices, torch.view_as_real(waves))
    return torch.view_as_complex(product.contiguous())


def _fitting(synthesis: Floats, area: Floats) -> Floats:
    """The least-squares inverse (m, n, lat). Harmonics that do not exist get nothing."""
    adjoint = synthesis.swapaxes(1, 2) * area
    gram = adjoint @ synthesis + 1e-9 * np.eye(len(adjoint[0]))
    return np.asarray(np.linalg.solve(gram, adjoint), float)
