"""Incompressible flow in a doubly periodic square of side 2π, driven by (sin 4y, 0) − 0.1 v.

Pseudo-spectral in the vorticity, dealiased, with Runge-Kutta 4. The parameter is the Reynolds
number, from 500 to 1,500. Every run begins with the same eddies, four time units before its start.
"""

from __future__ import annotations

import math
from dataclasses import dataclass
from functools import cached_property

import torch
from torch import Tensor

from firstguess.twin.solver import between, plane, runge_kutta
from firstguess_obsproc.channels import Channel
from firstguess_obsproc.grid import Grid

CYCLE = 0.2  # time units
_BURN_IN = 20  # cycles
_FIRST_SPEED, _FIRST_WAVENUMBER = 3.0, 4.0  # the fastest and the typical first eddies
_FIRST_POINTS = 32  # They are drawn on this grid, so that every size has the same ones.


@dataclass(frozen=True)
class Kolmogorov:
    """y rises with the row's number."""

    points: int = 64  # along each side; at least _FIRST_POINTS to make a start
    forcing: float = 1.0
    drag: float = 0.1
    sponge: float = 10.0  # damps the shortest waves, which the grid cannot hand on to viscosity
    channels = (Channel("u"), Channel("v"))
    parameters = 1

    @property
    def grid(self) -> Grid:
        return plane(self.points)

    def start(self, parameters: Tensor) -> Tensor:
        x, y = _wavenumbers(_FIRST_POINTS)
        size = torch.hypot(x, y).clamp(min=1e-3)
        envelope = torch.exp(-2 * torch.log(size / _FIRST_WAVENUMBER) ** 2) * (size < 10)
        generator = torch.Generator().manual_seed(0)
        noise = torch.randn(_FIRST_POINTS, _FIRST_POINTS, generator=generator)
        waves = envelope * torch.fft.rfft2(noise)
        fastest = _velocity(waves[None], _FIRST_POINTS).norm(dim=1).max()
        vorticity = waves.new_zeros(1, self.points, self.points // 2 + 1)
        vorticity[0, y[:, 0].long(), : x.numel()] = waves * _FIRST_SPEED / fastest
        fields = _velocity(vorticity, self.points).expand(len(parameters), -1, -1, -1)
        for cycle in range(-_BURN_IN, 0):
            fields = self.advance(fields, parameters, cycle)
        return fields

    def advance(self, fields: Tensor, parameters: Tensor, cycle: int) -> Tensor:
        x, y = _wavenumbers(self.points)
        resolved, to_velocity, force = self._spectral
        reynolds = between(parameters, 500, 1500)[:, :, None]
        sponge = self.sponge * ((x**2 + y**2) / (self.points / 3) ** 2).clamp(max=1) ** 4
        damping = -(self.drag + sponge + resolved * (x**2 + y**2) / reynolds).to(force)
        shear, stretch = (resolved * (x**2 - y**2)).to(force), (resolved * x * y).to(force)

        def tendency(vorticity: Tensor, _: float) -> Tensor:
            # Basdevant's form of the advection needs two transforms each way.
            waves = to_velocity * vorticity[:, None]
            u, v = torch.fft.irfft2(waves, fields.shape[2:], norm="forward").unbind(1)
            change: Tensor = torch.fft.rfft2(u * v, norm="forward").mul_(shear).add_(force)
            change.addcmul_(stretch, torch.fft.rfft2((v - u) * (v + u), norm="forward"))
            return change.addcmul_(damping, vorticity)

        u, v = torch.fft.rfft2(fields, norm="forward").unbind(1)
        vorticity = 1j * resolved * (x * v - y * u)
        vorticity = runge_kutta(tendency, vorticity, 0, CYCLE, math.ceil(self.points / 6))
        return _velocity(vorticity, self.points)

    @cached_property
    def _spectral(self) -> tuple[Tensor, Tensor, Tensor]:
        """The waves that are kept, their velocity for unit vorticity, and the force's curl."""
        x, y = _wavenumbers(self.points)
        rows = 2 * math.pi * torch.arange(self.points)[:, None] / self.points
        curl = (-4 * self.forcing * torch.cos(4 * rows)).expand(-1, self.points)
        resolved = 3 * torch.maximum(x, y.abs()) < self.points
        return resolved, _inversion(self.points), torch.fft.rfft2(curl, norm="forward")


def _wavenumbers(points: int) -> tuple[Tensor, Tensor]:
    x, y = torch.fft.rfftfreq(points, 1 / points), torch.fft.fftfreq(points, 1 / points)
    return x.round(), y.round()[:, None]


def _inversion(points: int) -> Tensor:
    x, y = torch.broadcast_tensors(*_wavenumbers(points))
    factors: Tensor = 1j * torch.stack([y, -x]) / (x**2 + y**2).clamp(min=1)
    return factors


def _velocity(vorticity: Tensor, points: int) -> Tensor:
    waves = _inversion(points) * vorticity[:, None]
    velocity: Tensor = torch.fft.irfft2(waves, (points, points), norm="forward")
    return velocity
