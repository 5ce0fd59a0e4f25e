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

import torch
from torch import Tensor

from firstguess.core.regrid import regrid
from firstguess.core.spectral import RADIUS
from firstguess.core.truth import load_truth
from firstguess.twin.harmonics import Transform
from firstguess.twin.solver import between, runge_kutta
from firstguess_obsproc.channels import Channel, parse_channels
from firstguess_obsproc.grid import Grid
from firstguess_obsproc.thermo import GRAVITY

OMEGA = 7.292e-5  # the Earth's rotation, s-1
_DAY, _YEAR = 86_400, 42 * 86_400  # s
_DECLINATION = 0.4  # radians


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
        on = self.transform
        lat, lon = (torch.tensor(axis).float().deg2rad() for axis in (self.grid.lat, self.grid.lon))
        coriolis = 2 * OMEGA * RADIUS * lat.sin()
        amplitude = self.heating * between(parameters[:, :1], 0.1, 30) / 3600
        width = between(parameters[:, 1:], 1, 4)
        damping = self.damping * (on.laplacian / 32**2) ** 2

        def tendency(state: Tensor, time: float) -> Tensor:
            depth, curl, divergence = state
            h, (u, v) = on.field(depth), on.wind(curl, divergence)
            eta = on.field(curl) + coriolis  # absolute vorticity
            east, north = on.waves(eta * u), on.waves(eta * v)
            energy = GRAVITY * depth + on.coefficients((u * u).addcmul_(v, v)) / 2
            change = torch.stack(
                [
                    -on.divergence(on.waves(h * u), on.waves(h * v)),
                    -on.divergence(east, north),
                    on.curl(east, north) - on.laplacian * energy,
                ]
            ).div_(RADIUS)
            centre = _DECLINATION * math.sin(2 * math.pi * time / _YEAR)
            band = amplitude * torch.exp(-(((lat - centre) / width) ** 2))
            daily = torch.cos(lon - 2 * math.pi * (time / _DAY % 1))
            change[0] += on.coefficients(daily[:, None, None] * band)
            return change.addcmul_(damping, state, value=-1)

        span, steps = self.step.total_seconds(), math.ceil(0.5 * on.degrees)
        state = runge_kutta(tendency, self._spectral(fields), cycle * span, span, steps)
        return self._fields(state)

    def _spectral(self, fields: Tensor) -> Tensor:
        h, u, v = fields.permute(1, 3, 0, 2).contiguous()
        on = self.transform
        u, v = on.waves(u), on.waves(v)
        return torch.stack([on.coefficients(h), on.curl(u, v), on.divergence(u, v)])

    def _fields(self, state: Tensor) -> Tensor:
        fields = torch.stack([self.transform.field(state[0]), *self.transform.wind(*state[1:])])
        return fields.permute(2, 0, 3, 1).contiguous()
