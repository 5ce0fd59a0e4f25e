"""The two Lorenz-96 twins, on the ring dx[i]/dt = (x[i+1] − x[i−2]) x[i−1] − x[i] + forcing."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from datetime import timedelta
from itertools import islice
from statistics import fmean
from time import perf_counter
from typing import Any

import numpy as np
import torch
from numpy import float32
from torch import Tensor

from firstguess.analysis.published import PublishedEnsf, Selection
from firstguess.core.errors import unknown
from firstguess.core.state import State
from firstguess.forecast.inputs import check_inputs
from firstguess.observing.observed import Observed
from firstguess.twin.experiment import MAX_CYCLES, START, Experiment, cycle
from firstguess.twin.methods import Tuning
from firstguess.twin.options import Size
from firstguess_kernels import random
from firstguess_kernels.backend import Array, compiled, empty, inlined, parallel
from firstguess_obsproc.channels import Channel, Channels
from firstguess_obsproc.errors import InputError
from firstguess_obsproc.grid import EARTH_RADIUS_KM, Grid

TIME_UNIT = timedelta(days=5)  # Lorenz's estimate of its length in the atmosphere
MAX_VALUES = 10**8  # dimension × members: about 6 GB at the peak
TRUTH_STREAM, ENSEMBLE_STREAM = 201, 202

Methods = dict[str, Tuning | PublishedEnsf]  # Half-widths are in grid points.

LINEAR: Methods = {
    "ensf": Tuning(7.3, 1.04, rotate=True),
    "ensf-published": PublishedEnsf(steps=200, eps_alpha=0.5, eps_beta=0.2, clip=1000),
    "letkf": Tuning(7.3, 1.04, rotate=True),  # DAPPER's settings
    "enkf": Tuning(4.5, 1.1),
}
# The published filter has its authors' settings here.
ARCTAN: Methods = {
    "ensf": Tuning(5.5, 1.04, rotate=True),
    "ensf-published": PublishedEnsf(steps=200, eps_alpha=0.5, eps_beta=0.025, clip=1000),
    "letkf": Tuning(5.5, 1.13, rotate=True),
    "enkf": Tuning(2.5, 1.1),
}


def run(name: str, method: str, seed: int, size: Size) -> dict[str, Any]:
    """Scores are means, over the analyses after a burn-in, of a root mean square over the ring."""
    if name == "lorenz96":
        set_up, methods, (dimension, members, cycles) = linear, LINEAR, _resolve(size, 40, 7, 2400)
        burn_in = min(400, cycles // 2)
    else:
        set_up, methods, (dimension, members, cycles) = arctan, ARCTAN, _resolve(size, 100, 20, 150)
        burn_in = 2 * cycles // 3
    if method not in methods:
        raise unknown("method", method, methods)
    chosen, spacing_km = methods[method], 2 * torch.pi * EARTH_RADIUS_KM / dimension
    analysis = chosen.filter(method, spacing_km) if isinstance(chosen, Tuning) else chosen
    experiment, start = set_up(dimension, members, cycles, seed), perf_counter()
    errors, spreads = [], []
    for truth, ensemble in islice(cycle(experiment, analysis), burn_in, None):
        errors.append(_rms(ensemble.mean().values - truth.values))
        spreads.append(_rms(ensemble.spread().values))
    scores = {"rmse": fmean(errors), "spread": fmean(spreads), "seconds": perf_counter() - start}
    return {"dimension": dimension, "members": members, "cycles": cycles} | scores


def linear(dimension: int, members: int, cycles: int, seed: int) -> Experiment:
    """Sakov and Oke (2008), as DAPPER has it: every variable is observed with unit variance."""
    model, start = Lorenz96(ring(dimension), dt=0.05), torch.eye(1, dimension)
    truth = start + 0.001**0.5 * random.normal(1, dimension, seed, TRUTH_STREAM)
    ensemble = start + 0.001**0.5 * random.normal(members, dimension, seed, ENSEMBLE_STREAM)
    return _experiment(model, truth, ensemble, 1.0, "identity", cycles, seed)


def arctan(dimension: int, members: int, cycles: int, seed: int) -> Experiment:
    """The score filter's own case. The first members are unrelated to the truth."""
    model = Lorenz96(ring(dimension), dt=0.01, substeps=10)
    noise = _state(3 * random.normal(1, dimension, seed, TRUTH_STREAM), model)
    truth = replace(model, substeps=1000)([noise]).values  # on the attractor
    ensemble = random.normal(members, dimension, seed, ENSEMBLE_STREAM)
    return _experiment(model, truth, ensemble, 0.05, "arctan", cycles, seed)


def _experiment(
    model: Lorenz96, truth: Tensor, members: Tensor, error: float, link: str, cycles: int, seed: int
) -> Experiment:
    def truths(state: State) -> Iterator[State]:
        for _ in range(cycles):
            yield (state := model([state]))

    lon = torch.tensor(model.grid.lon)  # float64, or a million points would run together
    zeros = torch.zeros(len(lon))
    network = Observed(Selection(), zeros, zeros + error, zeros, lon, zeros + 1e5, link)
    first, coming = _state(members, model), truths(_state(truth, model))
    return Experiment(model, first, coming, cycles, network, seed * MAX_CYCLES)


def _resolve(size: Size, dimension: int, members: int, cycles: int) -> tuple[int, int, int]:
    dimension, members = size.dimension or dimension, size.members or members
    if dimension * members > MAX_VALUES:
        raise InputError(
            f"{members} members of {dimension:,} variables are more than the limit of "
            f"{MAX_VALUES:,} values: lower --members or --dimension"
        )
    return dimension, members, size.cycles or (20 if size.preset == "quick" else cycles)


def _state(values: Tensor, model: Lorenz96) -> State:
    return State(values.reshape(-1, 1, *model.grid.shape), model.grid, model.channels, START)


def _rms(values: Tensor) -> float:
    return float((values.double().numpy() ** 2).mean() ** 0.5)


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
