"""Lorenz's (1996) ring of variables: dx[i]/dt = (x[i+1] − x[i−2]) x[i−1] − x[i] + forcing."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from datetime import timedelta

import numpy as np
from numpy import float32

from firstguess.core.state import State
from firstguess.forecast.inputs import check_inputs
from firstguess_kernels.backend import Array, compiled, empty, inlined, parallel
from firstguess_obsproc.channels import Channel, Channels
from firstguess_obsproc.grid import Grid

TIME_UNIT = timedelta(days=5)  # Lorenz's own likeness to the atmosphere


def ring(dimension: int) -> Grid:
    """Evenly spaced points on the equator."""
    return Grid(np.zeros(1), np.linspace(0, 360, dimension, endpoint=False, dtype=np.float64))


@dataclass(frozen=True)
class Lorenz96:
    """A step of the model is `substeps` steps of classical Runge-Kutta, each `dt` long."""

    grid: Grid
    dt: float
    substeps: int = 1
    forcing: float = 8.0
    channels: Channels = (Channel("x"),)
    history: int = 1

    @property
    def step(self) -> timedelta:
        return TIME_UNIT * self.dt * self.substeps

    def __call__(self, states: Sequence[State]) -> State:
        check_inputs(self, states)
        (state,) = states
        values = empty(*state.values.shape).copy_(state.values)

        def work(first: int, last: int) -> None:
            room = np.empty((3, values.shape[-1] + 3), dtype=float32)
            constants = (float32(self.dt), self.substeps, float32(self.forcing))
            _advance(values[first:last].flatten(1).numpy(), *constants, *room)

        parallel(work, state.members)
        return State(values, self.grid, self.channels, state.time + self.step)


@compiled
def _advance(
    members: Array, dt: float32, substeps: int, forcing: float32, a: Array, b: Array, total: Array
) -> None:
    """Stages alternate between `a` and `b`, which hold x[i] at i + 2 and wrap at both ends."""
    half, third, sixth = dt / float32(2), dt / float32(3), dt / float32(6)
    for member in range(len(members)):
        x = members[member]
        for _ in range(substeps):
            for i in range(len(x)):
                a[i + 2], total[i] = x[i], 0
            _stage(x, a, b, total, half, sixth, forcing)
            _stage(x, b, a, total, half, third, forcing)
            _stage(x, a, b, total, dt, third, forcing)
            _stage(x, b, a, total, dt, sixth, forcing)
            for i in range(len(x)):
                x[i] += total[i]


@inlined
def _stage(
    x: Array, at: Array, to: Array, total: Array, reach: float32, weight: float32, forcing: float32
) -> None:
    n = len(x)
    at[0], at[1], at[n + 2] = at[n], at[n + 1], at[2]
    for i in range(n):
        tendency = (at[i + 3] - at[i]) * at[i + 1] - at[i + 2] + forcing
        to[i + 2] = x[i] + reach * tendency
        total[i] += weight * tendency
