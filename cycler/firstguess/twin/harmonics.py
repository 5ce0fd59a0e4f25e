"""The spectral transforms of the sphere's model, on the unit sphere.

They use Gaussian quadrature and real matrices alone. With `core.spectral.Harmonics`, which serves
any grid, the model takes half as long again.
"""

from __future__ import annotations

import numpy as np
import torch
from torch import Tensor

from firstguess.core.spectral import legendre
from firstguess_obsproc.grid import Grid


class Transform:
    """Between fields (lon, batch, lat) and spherical harmonics (order, 2, batch, degree)."""

    def __init__(self, rows: int) -> None:
        nodes, weights = np.polynomial.legendre.leggauss(rows)
        self.grid = Grid(np.degrees(np.arcsin(-nodes)), np.arange(2.0 * rows) * 180 / rows)
        self.degrees = 2 * rows // 3
        tables = torch.tensor(np.array(legendre(self.grid.lat, self.degrees - 1)))
        tables /= np.sqrt(4 * np.pi)
        tables[tables.abs() < 1e-12] = 0  # In float32 they would turn subnormal, which is slow.
        area = torch.tensor(weights * np.pi / rows)[:, None]
        self._value, self._north, self._east = tables.mT.float().contiguous()
        self._value_back, self._north_back, self._east_back = (tables * area).float()
        angle = np.outer(np.arange(self.degrees), np.radians(self.grid.lon))
        fourier = np.sqrt(2) * np.stack([np.cos(angle), -np.sin(angle)], 1)
        fourier[0] /= np.sqrt(2)
        self._fourier = torch.tensor(fourier).flatten(0, 1).float()  # (order × 2, lon)
        degree = torch.arange(self.degrees)
        self.laplacian = -1.0 * degree * (degree + 1)
        self._inverse = torch.where(degree > 0, 1 / self.laplacian, 0)

    def field(self, coefficients: Tensor) -> Tensor:
        return self._around(_along(coefficients, self._value))

    def coefficients(self, field: Tensor) -> Tensor:
        return _along(self.waves(field), self._value_back)

    def wind(self, curl: Tensor, divergence: Tensor) -> tuple[Tensor, Tensor]:
        stream, potential = self._inverse * curl, self._inverse * divergence
        u = _along(_times_i(potential), self._east).sub_(_along(stream, self._north))
        v = _along(_times_i(stream), self._east).add_(_along(potential, self._north))
        return self._around(u), self._around(v)

    def waves(self, field: Tensor) -> Tensor:
        """(order, 2, batch, lat): the form in which `curl` and `divergence` take a vector."""
        return (self._fourier @ field.flatten(1)).view(-1, 2, *field.shape[1:])

    def curl(self, u: Tensor, v: Tensor) -> Tensor:
        return _times_i(_along(v, self._east_back)).add_(_along(u, self._north_back))

    def divergence(self, u: Tensor, v: Tensor) -> Tensor:
        return _times_i(_along(u, self._east_back)).sub_(_along(v, self._north_back))

    def _around(self, waves: Tensor) -> Tensor:
        return (self._fourier.T @ waves.view(len(self._fourier), -1)).view(-1, *waves.shape[2:])


def _along(waves: Tensor, table: Tensor) -> Tensor:
    result: Tensor = torch.bmm(waves.flatten(1, 2), table).unflatten(1, (2, -1))
    return result


def _times_i(coefficients: Tensor) -> Tensor:
    return torch.stack([-coefficients[:, 1], coefficients[:, 0]], 1)
