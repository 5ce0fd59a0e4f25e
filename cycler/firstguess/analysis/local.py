"""What the local ensemble filters share: all but the transform of the members.

In each domain the mean moves by a regression of the innovation on the members, and their departures
from it come from an N × N transform. Both are weights, which vary slowly and so can be solved
sparsely and interpolated.
"""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import KW_ONLY, dataclass, field
from functools import partial

import numpy as np
import torch
from numpy.typing import ArrayLike
from torch import Tensor

from firstguess.analysis.columns import Tile, lay_tiles
from firstguess.analysis.localisation import Localisation
from firstguess.core.mapping import Map
from firstguess.core.state import State
from firstguess.observing.observed import Observed
from firstguess_kernels.backend import empty_beside
from firstguess_kernels.local import Footprint, Neighbours, add_increments, regress
from firstguess_obsproc.errors import InputError
from firstguess_obsproc.grid import Grid

DOMAINS_PER_TILE = 2048
_TILES_ON_A_GPU = 8  # that it takes as one


@dataclass(frozen=True)
class TileProblem:
    """One tile's observations. It is all that a worker needs."""

    near: Neighbours
    rows: Tensor  # (observation, member + 1): anomalies and the innovation, over the error
    extras: tuple[Tensor, ...]  # for the method, each (observation, ...)

    @property
    def precision(self) -> Tensor:
        """Of the prior on each member's weight."""
        members = self.rows.shape[1] - 1
        return self.rows.new_full((members,), max(members - 1, 1))

    def regress(self) -> tuple[Tensor, Tensor]:
        """The mean's weights (column, node, member), and the members' Gram matrices."""
        weights, gram = regress(self.rows, self.precision, self.near)
        return weights[:, :, 0], gram


# Gives the mean's weights, and the members' transforms (column, node, N, N). With None for the
# first, the transforms move the mean too.
Solver = Callable[[TileProblem], tuple[Tensor | None, Tensor]]


@dataclass(frozen=True)
class Domains:
    """Where the analysis is solved, tile by tile."""

    footprints: Sequence[Footprint]
    neighbours: Iterable[tuple[Tensor, Neighbours]]  # each with the observations in reach
    shares: Tensor  # (node, channel)

    def analyse(
        self,
        members: Tensor,
        rows: Tensor,
        solver: Solver,
        extras: tuple[Tensor, ...] = (),
        mapper: Map = map,
    ) -> Tensor:
        """Of float32 members (member, channel, point). `TileProblem` explains rows and extras."""
        members, mean = members.contiguous(), member_mean(members)
        if not (mean.sum() + rows.sum()).isfinite():
            raise InputError("the background has values that are not finite; check the forecast")
        analysis = empty_beside(members, *members.shape).copy_(members)

        def problems() -> Iterator[TileProblem]:
            for index, near in self.neighbours:
                seen = index.to(rows.device)
                local, *rest = (x.index_select(0, seen) for x in (rows, *extras))
                yield TileProblem(near.to(local.device), local, tuple(rest))

        footprints, shares = iter(self.footprints), self.shares.to(mean)
        for weights in mapper(partial(_solve, solver), problems()):
            add_increments(
                analysis, members, mean, weights, next(footprints).to(mean.device), shares
            )
            del weights  # The next tile can then have its memory, which is already touched.
        return analysis


class _Plans:
    """The tiles of the last grid, and the neighbours of a network that has come twice running."""

    def __init__(self) -> None:
        self._grid: Grid | None = None
        self._tiles: list[Tile] = []
        self._network = torch.empty(0)
        self._deep: ArrayLike = False
        self._neighbours: list[tuple[Tensor, Neighbours]] = []

    def __call__(
        self, localisation: Localisation, grid: Grid, observed: Observed
    ) -> tuple[list[Tile], Iterable[tuple[Tensor, Neighbours]]]:
        if grid is not self._grid and grid != self._grid:
            domains = DOMAINS_PER_TILE * (1 if observed.value.is_cpu else _TILES_ON_A_GPU)
            size = max(domains // len(localisation.nodes), 1)
            self._grid, self._tiles = grid, lay_tiles(grid, localisation.spacing_km, size)
            self._neighbours = []
        network = torch.stack([observed.lat, observed.lon, observed.pressure]).cpu()
        (lat, lon, pressure), device = network, observed.value.device
        search = partial(
            localisation.neighbours, self._tiles, lat, lon, pressure, device, observed.deep
        )
        if not (torch.equal(network, self._network) and np.array_equal(observed.deep, self._deep)):
            if not (network.isfinite().all() and (network[2] > 0).all()):
                raise InputError("observations need a position and a pressure; check their QC")
            self._network, self._deep, self._neighbours = network, observed.deep, []
            return self._tiles, search()
        if not self._neighbours:
            self._neighbours = list(search())
        return self._tiles, self._neighbours


@dataclass(frozen=True)
class LocalFilter(ABC):
    localisation: Localisation
    _: KW_ONLY
    map: Map = map  # runs the tiles; results do not depend on where
    _plans: _Plans = field(default_factory=_Plans, init=False, repr=False, compare=False)

    @abstractmethod
    def _method(
        self, equivalents: Tensor, observed: Observed, seed: int
    ) -> tuple[Solver, tuple[Tensor, ...]]:
        """A picklable solver and its extras, given H x (member, observation)."""

    @torch.no_grad()
    def __call__(self, background: State, observed: Observed, seed: int) -> State:
        members = background.values
        if not len(observed):
            return background.with_values(members.clone())
        tiles, neighbours = self._plans(self.localisation, background.grid, observed)
        shares = self.localisation.node_shares(background.channels)
        domains = Domains([tile.footprint for tile in tiles], neighbours, shares)
        equivalents = observed.operator(members)
        rows = scaled_rows(equivalents, observed.value, observed.error)
        if not (observed.value.isfinite() & (observed.error > 0)).all():
            raise InputError("observations need finite values and errors above zero; check the QC")
        solver, extras = self._method(equivalents, observed, seed)
        analysis = domains.analyse(members.flatten(2), rows, solver, extras, self.map)
        return background.with_values(analysis.view(members.shape))


def member_mean(values: Tensor) -> Tensor:
    """Summed in the members' order, whatever the number of threads."""
    if values.numel() < 2**15:  # torch gives so few to one thread
        return values.mean(0)
    total = values.new_zeros(values.shape[1:])
    for member in values:
        total += member
    return total.div_(len(values))


def scaled_rows(equivalents: Tensor, value: Tensor, error: Tensor) -> Tensor:
    """A `TileProblem`'s rows, of equivalents (member, observation)."""
    rows, centre = empty_beside(value, len(value), len(equivalents) + 1), member_mean(equivalents)
    rows[:, :-1], rows[:, -1] = (equivalents - centre).T, value - centre
    return rows.div_(error[:, None])


def _solve(solver: Solver, problem: TileProblem) -> Tensor:
    """What to add to each member, as weights (..., N, N) of the anomalies."""
    shift, transform = solver(problem)
    transform.diagonal(dim1=-2, dim2=-1).sub_(1)
    if shift is not None:
        transform += (shift - transform.mean(-2))[..., None, :]
    return transform
