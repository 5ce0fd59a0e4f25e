"""The two Lorenz-96 twins, on the ring dx[i]/dt = (x[i+1] − x[i−2]) x[i−1] − x[i] + forcing."""

from __future__ import annotations

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from functools import partial
from itertools import islice
from statistics import fmean
from time import perf_counter
from typing import Any

import numpy as np
import torch
from numpy import float32
from torch import Tensor

from firstguess import InputError, Taper, update
from firstguess.twin.experiment import MAX_CYCLES, Experiment, cycle
from firstguess.twin.options import Options
from firstguess_kernels import random
from firstguess_kernels.backend import Array, compiled, empty, inlined, parallel

MAX_VALUES = 10**8  # dimension × members: about 6 GB at the peak
TRUTH_STREAM, ENSEMBLE_STREAM = 201, 202

Methods = dict[str, dict[str, Any]]  # keywords of `update`, and half-widths in grid points

LINEAR: Methods = {
    "ensf": {"half_width": 7.3, "inflation": 1.04, "rotate": True},
    "ensf-published": {"eps_beta": 0.2},
    "letkf": {"half_width": 7.3, "inflation": 1.04, "rotate": True},  # DAPPER's settings
    "enkf": {"half_width": 4.5, "inflation": 1.1},
}
ARCTAN: Methods = {
    "ensf": {"half_width": 5.5, "inflation": 1.04, "rotate": True},
    "ensf-published": {},  # The defaults are its authors' settings for this case.
    "letkf": {"half_width": 5.5, "inflation": 1.13, "rotate": True},
    "enkf": {"half_width": 2.5, "inflation": 1.1},
}


def run(name: str, method: str, seed: int, options: Options) -> dict[str, Any]:
    """Scores are means, over the analyses after a burn-in, of a root mean square over the ring."""
    is_linear = name == "lorenz96"
    dimension, members, cycles = (40, 7, 2400) if is_linear else (100, 20, 150)
    dimension, members = options.dimension or dimension, options.members or members
    cycles = options.cycles or (20 if options.preset == "quick" else cycles)
    if dimension * members > MAX_VALUES:
        raise InputError(
            f"{members} members of {dimension:,} variables are more than the limit of "
            f"{MAX_VALUES:,} values: lower --members or --dimension"
        )
    burn_in = min(400, cycles // 2) if is_linear else 2 * cycles // 3
    experiment = (linear if is_linear else arctan)(dimension, members, cycles, seed)
    keys = dict((LINEAR if is_linear else ARCTAN)[method])
    errors, spreads, start = [], [], perf_counter()
    if "half_width" in keys:
        ring = np.arange(dimension)
        keys["localisation"] = Taper(ring, ring, keys.pop("half_width"), period=dimension)
    analyses = cycle(experiment, partial(update, method=method, **keys))
    for truth, ensemble in islice(analyses, burn_in, None):
        mean = ensemble.mean(0)
        errors.append(_rms(mean - truth))
        spreads.append(_rms(ensemble - mean) * (members / (members - 1)) ** 0.5)
    scores = {"rmse": fmean(errors), "spread": fmean(spreads), "seconds": perf_counter() - start}
    return {"dimension": dimension, "members": members, "cycles": cycles} | scores


def linear(dimension: int, members: int, cycles: int, seed: int) -> Experiment:
    """Sakov and Oke (2008), as DAPPER has it: every variable is observed with unit variance."""
    start = torch.eye(1, dimension)
    truth = start + 0.001**0.5 * random.normal(1, dimension, seed, TRUTH_STREAM)
    ensemble = start + 0.001**0.5 * random.normal(members, dimension, seed, ENSEMBLE_STREAM)
    return _experiment(Lorenz96(0.05), truth, ensemble, torch.arange(dimension), 1.0, cycles, seed)


def arctan(dimension: int, members: int, cycles: int, seed: int) -> Experiment:
    """The score filter's own case. The truth is on the attractor, and the members are noise."""
    truth = Lorenz96(0.01, 1000)(3 * random.normal(1, dimension, seed, TRUTH_STREAM))
    ensemble = random.normal(members, dimension, seed, ENSEMBLE_STREAM)
    return _experiment(Lorenz96(0.01, 10), truth, ensemble, torch.atan, 0.05, cycles, seed)


def _experiment(
    model: Lorenz96,
    truth: Tensor,
    members: Tensor,
    observe: Callable[[Tensor], Tensor] | Tensor,
    error: float,
    cycles: int,
    seed: int,
) -> Experiment:
    def truths(state: Tensor) -> Iterator[Tensor]:
        for _ in range(cycles):
            yield (state := model(state))[0]

    errors, first = torch.full_like(truth[0], error), seed * MAX_CYCLES
    return Experiment(lambda x, _: model(x), members, truths(truth), cycles, observe, errors, first)


def _rms(values: Tensor) -> float:
    return float(np.square(values.numpy()).mean() ** 0.5)


@dataclass(frozen=True)
class Lorenz96:
    """A forecast of states (member, variable): `substeps` steps of classical Runge-Kutta."""

    dt: float
    substeps: int = 1
    forcing: float = 8.0

    def __call__(self, states: Tensor) -> Tensor:
        values = empty(*states.shape).copy_(states)

        def work(first: int, last: int) -> None:
            room = np.empty((3, values.shape[-1] + 3), dtype=float32)
            constants = (float32(self.dt), self.substeps, float32(self.forcing))
            _advance(values[first:last].numpy(), *constants, *room)

        parallel(work, len(values))
        return values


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
