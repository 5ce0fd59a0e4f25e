"""A bump of water in a closed basin: v' = −f k × v − g ∇η and η' = −∇·((H + η) v).

Forward-backward steps on a C grid, with upwind fluxes. u is on each cell's eastern face and v on
its southern one. The parameters place the bump in the north-western quarter.
"""

from __future__ import annotations

import math
from dataclasses import dataclass
from datetime import timedelta

import numpy as np
import torch
from numpy import float32
from torch import Tensor

from firstguess.twin.solver import between, plane
from firstguess_kernels.backend import Array, compiled, parallel
from firstguess_obsproc.channels import Channel
from firstguess_obsproc.grid import Grid
from firstguess_obsproc.thermo import GRAVITY

SIDE, DEPTH = 1e6, 100.0  # m
BUMP = 0.05  # its deviation, as a share of the side. It is 1 m high.
_COURANT = 0.1
_CYCLE = 4 / 150  # of the time that a wave takes to cross: 40 steps at 150 points

Pair = tuple[Array, Array]


@dataclass(frozen=True)
class Tsunami:
    points: int = 150  # along each side
    coriolis: float = 1e-4  # s-1, in the middle
    beta: float = 2e-11  # m-1 s-1
    channels = (Channel("eta"), Channel("u"), Channel("v"))
    step = timedelta(seconds=_CYCLE * SIDE / math.sqrt(GRAVITY * DEPTH))
    parameters = 2

    @property
    def grid(self) -> Grid:
        return plane(self.points)

    def start(self, parameters: Tensor) -> Tensor:
        centres = (torch.arange(self.points) + 0.5) / self.points
        apart = (centres - between(parameters, 0, 0.5)[..., None]) / BUMP
        # The tails stop short of subnormal numbers, which are slow.
        east, south = torch.exp(-0.5 * apart.square().clamp(max=40)).unbind(1)
        fields = torch.zeros(len(parameters), 3, self.points, self.points)
        fields[:, 0] = south[:, :, None] * east[:, None]
        return fields

    def advance(self, fields: Tensor, parameters: Tensor, cycle: int) -> Tensor:
        steps = math.ceil(_CYCLE * self.points / _COURANT - 1e-6)
        dt, dx = self.step.total_seconds() / steps, SIDE / self.points
        padded = torch.nn.functional.pad(fields, (1, 1, 1, 1))
        wet = torch.zeros(padded.shape[1:])
        wet[0, 1:-1, 1:-1] = wet[1, 1:-1, 1:-2] = wet[2, 1:-2, 1:-1] = 1
        north = SIDE / 2 - dx * (torch.arange(self.points + 2) - torch.tensor([[0.5], [0]]))
        turn = (dt / 4 * (self.coriolis + self.beta * north))[..., None] * wet[1:]
        arrays = (padded.mul_(wet).flatten(2), wet.flatten(1), turn.flatten(1))
        parallel(_advance, len(fields), *arrays, self.points + 2, float32(dt / dx), steps)
        return padded[..., 1:-1, 1:-1].contiguous()


@compiled
def _advance(
    first: int,
    last: int,
    fields: Array,
    wet: Array,
    turn: Array,
    n: int,
    ratio: float32,
    steps: int,
) -> None:
    """Flattened rows of `n`, with a dry rim. `turn` is f dt / 4 at u and v; `ratio` is dt / dx."""
    east, north = np.zeros(n * n, float32), np.zeros(n * n, float32)
    fall, backward = float32(GRAVITY) * ratio * wet, -turn[1]
    for member in range(first, last):
        eta, u, v = fields[member, 0], fields[member, 1], fields[member, 2]
        for _ in range(steps):
            ends, beside = (eta[n:], eta[n + 1 :]), (v[0:], v[n:])
            _faces(u[n : -n - 1], east[n:], ends, beside, turn[0, n:], fall[1, n:])
            ends, beside = (eta[2 * n :], eta[n:]), (u[n - 1 :], u[2 * n - 1 :])
            _faces(v[n : -n - 1], north[n:], ends, beside, backward[n:], fall[2, n:])
            _cells(eta[n:-n], (east[n - 1 :], east[n:]), (north[n:], north[0:]), ratio)


@compiled
def _faces(speed: Array, flux: Array, ends: Pair, beside: Pair, turn: Array, fall: Array) -> None:
    """One component, given η behind and ahead of each face and two rows of the other component."""
    (behind, ahead), (one, other) = ends, beside
    for i in range(len(speed)):
        back, front = behind[i], ahead[i]
        across = one[i] + one[i + 1] + other[i] + other[i + 1]
        new = speed[i] + turn[i] * across - fall[i] * (front - back)
        speed[i], flux[i] = new, new * (float32(DEPTH) + (back if new > 0 else front))


@compiled
def _cells(eta: Array, eastward: Pair, northward: Pair, ratio: float32) -> None:
    (west, east), (south, north) = eastward, northward
    for i in range(len(eta)):
        eta[i] -= ratio * (east[i] - west[i] + north[i] - south[i])
