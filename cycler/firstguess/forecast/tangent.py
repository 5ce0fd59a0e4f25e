"""Carrying increments through time: a learned model's tangent linear, and its adjoint."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, replace
from datetime import datetime
from functools import partial
from pathlib import Path
from typing import Protocol

import torch
from torch import Tensor

from firstguess.core.state import State
from firstguess.forecast.learned import MOIST, Learned, load_learned
from firstguess.forecast.model import DEFAULT_GRID
from firstguess.forecast.transport import Resampler
from firstguess_obsproc.channels import DEFAULT_CHANNELS, Channels
from firstguess_obsproc.grid import Grid

_PROBE = 0.5  # the largest value in a finite difference, in a step's usual changes
# The network changes dry air's humidity as much as moist air's, and then cuts it off at zero. Its
# precise reports would move everything else. So changes fade below so many of the usual ones.
_DRY = 3.0


class Tangent(Protocol):
    """About one state. Fields are (channel, lat, lon)."""

    @property
    def forecast(self) -> Tensor:
        """Of that state. Only the difference between two means anything."""

    def __call__(self, increment: Tensor) -> Tensor: ...

    def adjoint(self, gradient: Tensor) -> Tensor: ...


# A `taped` adjoint is twice as quick, and holds all the network's activations.
Linearise = Callable[[State, datetime, bool], Tangent]  # (state, until, taped)


@dataclass(frozen=True)
class Dynamics:
    about: Linearise
    finest: Grid  # that it carries

    def grid_for(self, state: State) -> Grid:
        return max(state.grid, self.finest, key=lambda grid: grid.spacing)


def load_dynamics(model: str, weights: Path | None, channels: Channels, device: str) -> Dynamics:
    """For a run of this model. The bundled one stands in for those that are not ours."""
    shared = tuple(channel for channel in channels if channel in DEFAULT_CHANNELS)
    if model == "bundled" and weights:
        learned = load_learned(weights, None, None, device)
    elif model != "persistence" and shared:
        learned = load_learned(None, None, shared, device)
    else:
        return Dynamics(Unchanging, DEFAULT_GRID)
    return Dynamics(partial(LearnedTangent, learned.on_its_own_grid()), learned.network.grid)


class Unchanging:
    def __init__(self, state: State, until: datetime, taped: bool) -> None:
        self.forecast = state.values[0]

    def __call__(self, increment: Tensor) -> Tensor:
        return increment

    def adjoint(self, gradient: Tensor) -> Tensor:
        return gradient


class LearnedTangent:
    """Finer detail than the model's grid has, and channels that it lacks, are not carried.

    The tangent is a finite difference, for the compiled step is far quicker than a traced one.
    """

    def __init__(self, model: Learned, state: State, until: datetime, taped: bool) -> None:
        self._model, self._state, self._until, network = model, state, until, model.network
        places = [state.channels.index(channel) for channel in model.channels]
        self._places = torch.tensor(places, device=state.values.device)
        self._coarsen = Resampler(state.grid, model.grid)
        self._refine = Resampler(model.grid, state.grid)
        known = [network.channels.index(channel) for channel in model.channels]
        self._usual = network.floored(network.change)[known]
        moist = [n for n, channel in enumerate(model.channels) if channel.variable in MOIST]
        self._moist = torch.tensor(moist, dtype=torch.long, device=self._usual.device)

        self._start = self._coarsen.planes(state.values[0, self._places])
        self._end, self._taped = self._advanced(self._start), taped
        self._tape: tuple[Tensor, Tensor] | None = None

    @property
    def forecast(self) -> Tensor:
        return self._whole(self._refine.planes(self._end))

    def __call__(self, increment: Tensor) -> Tensor:
        coarse = self._coarsen.planes(increment[self._places])
        size = (coarse.abs().amax((1, 2)) / self._usual).max().clamp(min=1e-20) / _PROBE
        change = self._advanced(self._start + coarse / size).sub_(self._end).mul_(size)
        return self._whole(self._refine.planes(change))

    def adjoint(self, gradient: Tensor) -> Tensor:
        start, end = tape = self._tape or self._traced()
        self._tape = tape if self._taped else None
        coarse = self._refine.adjoint(gradient[self._places])
        (coarse,) = torch.autograd.grad(end, start, coarse, retain_graph=self._taped)
        return self._whole(self._coarsen.adjoint(coarse))

    @torch.enable_grad()
    def _traced(self) -> tuple[Tensor, Tensor]:
        start = self._start.detach().requires_grad_()
        return start, self._advanced(start)

    def _advanced(self, values: Tensor) -> Tensor:
        model = self._model
        state = replace(self._state, values=values[None], grid=model.grid, channels=model.channels)
        while state.time < self._until:
            state = model([state])
        values, moist = state.values[0], self._moist
        floored = values[moist].hypot(_DRY * self._usual[moist, None, None])
        return values.index_copy(0, moist, floored)

    def _whole(self, fields: Tensor) -> Tensor:
        if self._model.channels == self._state.channels:
            return fields
        return torch.zeros_like(self._state.values[0]).index_copy_(0, self._places, fields)
