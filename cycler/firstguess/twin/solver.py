"""Flows that a few uncertain parameters decide, and their use as forecast models."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from datetime import timedelta
from typing import Protocol

import numpy as np
import torch
from torch import Tensor

from firstguess.core.progress import Task
from firstguess.core.state import State
from firstguess.twin.experiment import START
from firstguess_obsproc.channels import Channel, Channels
from firstguess_obsproc.grid import Grid

PLANE_DEGREES = 9.0  # A plane is laid on the equator, 1,000 km wide, so that it can be localised.
_BATCH = 20  # runs at a time


class Solver(Protocol):
    """Fields are (member, channel, lat, lon). Parameters are (member, parameter), from -1 to 1."""

    @property
    def grid(self) -> Grid: ...

    @property
    def channels(self) -> Channels: ...

    @property
    def step(self) -> timedelta:
        """Between analyses."""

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


def simulate(
    solver: Solver, parameters: Tensor, cycles: int, keep: Callable[[Tensor], Tensor] = Tensor.clone
) -> Tensor:
    """(run, cycle, ...): what is kept of the fields at the start and after each cycle."""
    runs = []
    with Task("simulated states", len(parameters) * cycles) as task:
        for some in parameters.split(_BATCH):
            kept = [keep(fields := solver.start(some))]
            for cycle in range(cycles):
                kept.append(keep(fields := solver.advance(fields, some, cycle)))
                task.advance(len(some))
            runs.append(torch.stack(kept, 1))
    return torch.cat(runs)


@dataclass(frozen=True)
class Augmented:
    """A solver as a `Model`. Its parameters are channels too, for a filter to estimate."""

    solver: Solver
    history = 1

    @property
    def grid(self) -> Grid:
        return self.solver.grid

    @property
    def channels(self) -> Channels:
        extra = (Channel(f"parameter {k + 1}") for k in range(self.solver.parameters))
        return (*self.solver.channels, *extra)

    @property
    def step(self) -> timedelta:
        return self.solver.step

    def start(self, parameters: Tensor) -> State:
        values = self._joined(self.solver.start(parameters), parameters)
        return State(values, self.grid, self.channels, START)

    def parameters(self, state: State) -> Tensor:
        """(member, parameter). A local filter makes a map of each parameter, so take its mean."""
        return state.values[:, len(self.solver.channels) :].mean((2, 3))

    def __call__(self, states: Sequence[State]) -> State:
        (state,) = states
        fields, parameters = state.values[:, : len(self.solver.channels)], self.parameters(state)
        fields = self.solver.advance(fields, parameters, (state.time - START) // self.step)
        return replace(state, values=self._joined(fields, parameters), time=state.time + self.step)

    def _joined(self, fields: Tensor, parameters: Tensor) -> Tensor:
        return torch.cat([fields, parameters[..., None, None].expand(-1, -1, *self.grid.shape)], 1)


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
