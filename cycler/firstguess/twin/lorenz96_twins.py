"""The two published Lorenz-96 experiments, and each method's settings for them."""

from __future__ import annotations

from dataclasses import dataclass, replace

import torch
from torch import Tensor

from firstguess.analysis.enkf import Enkf
from firstguess.analysis.ensf import Ensf
from firstguess.analysis.letkf import Letkf
from firstguess.analysis.local import LocalFilter
from firstguess.analysis.localisation import Localisation
from firstguess.analysis.method import Analysis
from firstguess.analysis.published import PublishedEnsf, Selection
from firstguess.core.errors import unknown
from firstguess.core.state import State
from firstguess.observing.observed import Observed
from firstguess.twin.experiment import START, Experiment
from firstguess.twin.lorenz96 import Lorenz96, ring
from firstguess.twin.options import Size
from firstguess_kernels import random
from firstguess_obsproc.errors import InputError
from firstguess_obsproc.grid import EARTH_RADIUS_KM, Grid

MAX_VALUES = 10**8  # dimension × members: about 6 GB at the peak
TRUTH_STREAM, ENSEMBLE_STREAM = 201, 202


@dataclass(frozen=True)
class Tuning:
    method: type[LocalFilter]
    half_width: float  # in grid points
    inflation: float
    rotate: bool = True

    def on(self, grid: Grid) -> Analysis:
        km = self.half_width * 2 * torch.pi * EARTH_RADIUS_KM / grid.lon.size
        return self.method(Localisation(km), inflation=self.inflation, rotate=self.rotate)


Methods = dict[str, Tuning | PublishedEnsf]

LINEAR: Methods = {
    "ensf": Tuning(Ensf, 7.3, 1.04),
    "ensf-published": PublishedEnsf(steps=200, eps_alpha=0.5, eps_beta=0.2, clip=1000),
    "letkf": Tuning(Letkf, 7.3, 1.04),  # DAPPER's settings
    "enkf": Tuning(Enkf, 4.5, 1.1, rotate=False),
}
# The published filter has its authors' settings here.
ARCTAN: Methods = {
    "ensf": Tuning(Ensf, 5.5, 1.04),
    "ensf-published": PublishedEnsf(steps=200, eps_alpha=0.5, eps_beta=0.025, clip=1000),
    "letkf": Tuning(Letkf, 5.5, 1.13),
    "enkf": Tuning(Enkf, 2.5, 1.1, rotate=False),
}


def linear(method: str, seed: int, size: Size) -> Experiment:
    """Sakov and Oke (2008), as DAPPER has it: every variable is observed with unit variance."""
    dimension, members, cycles = _resolve(size, 40, 7, 2400)
    model = Lorenz96(ring(dimension), dt=0.05)
    start = torch.eye(1, dimension)
    truth = start + 0.001**0.5 * random.normal(1, dimension, seed, TRUTH_STREAM)
    ensemble = start + 0.001**0.5 * random.normal(members, dimension, seed, ENSEMBLE_STREAM)
    return Experiment(
        model,
        _state(truth, model),
        _state(ensemble, model),
        _network(model.grid, 1.0, "identity"),
        _analysis(LINEAR, method, model.grid),
        cycles,
        burn_in=min(400, cycles // 2),
        seed=seed,
    )


def arctan(method: str, seed: int, size: Size) -> Experiment:
    """The score filter's own case: all seen through arctan, from an ignorant ensemble."""
    dimension, members, cycles = _resolve(size, 100, 20, 150)
    model = Lorenz96(ring(dimension), dt=0.01, substeps=10)
    noise = _state(3 * random.normal(1, dimension, seed, TRUTH_STREAM), model)
    truth = replace(model, substeps=1000)([noise]).values  # on the attractor
    return Experiment(
        model,
        _state(truth, model),
        _state(random.normal(members, dimension, seed, ENSEMBLE_STREAM), model),
        _network(model.grid, 0.05, "arctan"),
        _analysis(ARCTAN, method, model.grid),
        cycles,
        burn_in=2 * cycles // 3,
        seed=seed,
    )


def _resolve(size: Size, dimension: int, members: int, cycles: int) -> tuple[int, int, int]:
    dimension, members = size.dimension or dimension, size.members or members
    if dimension * members > MAX_VALUES:
        raise InputError(
            f"{members} members of {dimension:,} variables are more than the limit of "
            f"{MAX_VALUES:,} values: lower --members or --dimension"
        )
    return dimension, members, size.cycles or cycles


def _analysis(methods: Methods, name: str, grid: Grid) -> Analysis:
    if name not in methods:
        raise unknown("method", name, methods)
    method = methods[name]
    return method.on(grid) if isinstance(method, Tuning) else method


def _state(values: Tensor, model: Lorenz96) -> State:
    fields = values.reshape(-1, 1, *model.grid.shape)
    return State(fields, model.grid, model.channels, START)


def _network(grid: Grid, error: float, link: str) -> Observed:
    lon = torch.tensor(grid.lon)  # float64, or a million points would run together
    zeros = torch.zeros(len(lon))
    return Observed(Selection(), zeros, zeros + error, zeros, lon, zeros + 1e5, link)
