"""Shallow water on the rotating Earth, heated by a wave that circles it daily and moves with a
42-day year.

Spectral in vorticity, divergence and depth, with Runge-Kutta 4 and hyperviscosity. The parameters
are the heating's amplitude, 0.1 to 30 m/h, and its width, 1 to 4 radians. Every run starts from
the same 500 hPa flow of the simulated atmosphere.
"""

from __future__ import annotations

import math
from dataclasses import dataclass
from datetime import timedelta
from functools import cached_property

import numpy as np
import torch
from torch import Tensor

from firstguess.core.regrid import regrid
from firstguess.core.truth import load_truth
from firstguess.twin import harmonics
from firstguess.twin.solver import between, runge_kutta
from firstguess_obsproc.channels import Channel, parse_channels
from firstguess_obsproc.grid import Grid
from firstguess_obsproc.thermo import GRAVITY

_DAY, _YEAR = 86_400, 42 * 86_400  # s
_DECLINATION = 0.4  # radians


class Transform:
    """Between fields (lon, batch, lat) and spherical harmonics (order, 2, batch, degree)."""

    def __init__(self, rows: int) -> None:
        nodes, weights = np.polynomial.legendre.leggauss(rows)
        self.grid = Grid(np.degrees(np.arcsin(-nodes)), np.arange(2.0 * rows) * 180 / rows)
        self.degrees = 2 * rows // 3
        tables = torch.tensor(np.array(harmonics.legendre(self.grid.lat, self.degrees)))
        tables[1:] *= harmonics.RADIUS_M  # Gradients are those of the unit sphere.
        area = torch.tensor(weights * np.pi / rows)[:, None]
        self._value, self._east, self._north = tables.mT.float().contiguous()
        self._value_back, self._east_back, self._north_back = (tables * area).float()
        self._fourier = torch.tensor(harmonics.fourier(self.grid.lon, self.degrees)).float()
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


@dataclass(frozen=True)
class Sphere:
    rows: int = 40  # of a Gaussian grid
    heating: float = 1.0  # multiplies the amplitude
    damping: float = 2.5e-6  # s-1, at total wavenumber 32
    channels = (Channel("h"), Channel("u"), Channel("v"))
    step = timedelta(hours=8)
    parameters = 2

    @cached_property
    def transform(self) -> Transform:
        return Transform(self.rows)

    @property
    def grid(self) -> Grid:
        return self.transform.grid

    def start(self, parameters: Tensor) -> Tensor:
        flow = regrid(load_truth()[0].select(parse_channels(["z500", "u500", "v500"])), self.grid)
        fields = flow.values / torch.tensor([GRAVITY, 1, 1])[:, None, None]
        return self._fields(self._spectral(fields)).expand(len(parameters), -1, -1, -1)

    def advance(self, fields: Tensor, parameters: Tensor, cycle: int) -> Tensor:
        on, radius = self.transform, harmonics.RADIUS_M
        lat, lon = (torch.tensor(axis).float().deg2rad() for axis in (self.grid.lat, self.grid.lon))
        coriolis = 2 * harmonics.OMEGA * radius * lat.sin()
        amplitude = self.heating * between(parameters[:, :1], 0.1, 30) / 3600
        width = between(parameters[:, 1:], 1, 4)
        damping = self.damping * (on.laplacian / 32**2) ** 2

        def tendency(state: Tensor, time: float) -> Tensor:
            depth, curl, divergence = state
            h, spin, (u, v) = on.field(depth), on.field(curl) + coriolis, on.wind(curl, divergence)
            east, north = on.waves(spin * u), on.waves(spin * v)
            energy = GRAVITY * depth + on.coefficients((u * u).addcmul_(v, v)) / 2
            change = torch.stack(
                [
                    -on.divergence(on.waves(h * u), on.waves(h * v)),
                    -on.divergence(east, north),
                    on.curl(east, north) - on.laplacian * energy,
                ]
            ).div_(radius)
            centre = _DECLINATION * math.sin(2 * math.pi * time / _YEAR)
            band = amplitude * torch.exp(-(((lat - centre) / width) ** 2))
            daily = torch.cos(lon - 2 * math.pi * (time / _DAY % 1))
            change[0] += on.coefficients(daily[:, None, None] * band)
            return change.addcmul_(damping, state, value=-1)

        span, steps = self.step.total_seconds(), math.ceil(0.5 * on.degrees)
        return self._fields(
            runge_kutta(tendency, self._spectral(fields), cycle * span, span, steps)
        )

    def _spectral(self, fields: Tensor) -> Tensor:
        h, u, v = fields.permute(1, 3, 0, 2).contiguous()
        on = self.transform
        u, v = on.waves(u), on.waves(v)
        return torch.stack([on.coefficients(h), on.curl(u, v), on.divergence(u, v)])

    def _fields(self, state: Tensor) -> Tensor:
        fields = torch.stack([self.transform.field(state[0]), *self.transform.wind(*state[1:])])
        return fields.permute(2, 0, 3, 1).contiguous()
