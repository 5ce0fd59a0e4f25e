"""Flows that a few uncertain parameters decide, and the forecasts of their members."""

from __future__ import annotations

from collections.abc import Callable, Iterator
from typing import Protocol

import numpy as np
import torch
from torch import Tensor

from firstguess.core.progress import Task
from firstguess_obsproc.channels import Channels
from firstguess_obsproc.grid import Grid

PLANE_DEGREES = 9.0  # A plane is laid on the equator, 1,000 km wide, so that it can be localised.
_BATCH = 10  # runs at a time


class Solver(Protocol):
    """Fields are (member, channel, lat, lon). Parameters are (member, parameter), from -1 to 1."""

    @property
    def grid(self) -> Grid: ...

    @property
    def channels(self) -> Channels: ...

    @property
    def parameters(self) -> int: ...

    def start(self, parameters: Tensor) -> Tensor: ...

    def advance(self, fields: Tensor, parameters: Tensor, cycle: int) -> Tensor:
        """From the time of this cycle to that of the next."""


def plane(points: int) -> Grid:
    centres = PLANE_DEGREES * (np.arange(points, dtype=np.float64) + 0.5) / points
    return Grid(PLANE_DEGREES / 2 - centres, centres)


def between(parameter: Tensor, low: float, high: float) -> Tensor:
    """A parameter in its own units. An analysis may have pushed it out of its range."""
    return low + (high - low) * (parameter.clamp(-1, 1) + 1) / 2


def simulate(solver: Solver, parameters: Tensor, cycles: int) -> Iterator[Tensor]:
    """Each run's fields (cycle, channel, lat, lon), at the start and after each cycle."""
    with Task("simulated states", len(parameters) * cycles) as task:
        for some in parameters.split(_BATCH):
            fields = [solver.start(some)]
            for cycle in range(cycles):
                fields.append(solver.advance(fields[-1], some, cycle))
                task.advance(len(some))
            yield from map(torch.stack, zip(*fields, strict=True))


def augmented(fields: Tensor, parameters: Tensor) -> Tensor:
    """Members that have their parameters as further channels, for a filter to estimate."""
    return torch.cat([fields, parameters[..., None, None].expand(-1, -1, *fields.shape[2:])], 1)


def forecast(solver: Solver, members: Tensor, cycle: int) -> Tensor:
    """Augmented members at this cycle, from the last one's. The first cycle is at the start."""
    if not cycle:
        return members
    fields, maps = members.tensor_split([len(solver.channels)], 1)
    parameters = maps.mean((2, 3))  # A local filter makes a map of each.
    return augmented(solver.advance(fields, parameters, cycle - 1), parameters)


def runge_kutta(
    tendency: Callable[[Tensor, float], Tensor], x: Tensor, time: float, span: float, steps: int
) -> Tensor:
    """x after `span`, by classical fourth-order steps. `tendency(x, time)` returns a new tensor."""
    dt = span / steps
    for step in range(steps):
        now = time + step * dt
        a = tendency(x, now)
        b = tendency(x.add(a, alpha=dt / 2), now + dt / 2)
        c = tendency(x.add(b, alpha=dt / 2), now + dt / 2)
        d = tendency(x.add(c, alpha=dt), now + dt)
        x = x.add(a.add_(d).add_(b.add_(c), alpha=2), alpha=dt / 6)
    return x
