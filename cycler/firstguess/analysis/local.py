"""What the local ensemble filters share: all but the transform of the members.

In each domain the mean moves by a regression of the innovation on the members, and their departures
from it come from an N × N transform. Both are weights, which vary slowly and so can be solved
sparsely and interpolated.
"""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Callable, Iterable, Iterator
from dataclasses import KW_ONLY, dataclass, field
from functools import partial

import torch
from torch import Tensor

from firstguess.analysis.columns import Tile, lay_tiles
from firstguess.analysis.localisation import Localisation
from firstguess.core.mapping import Map
from firstguess.core.state import State
from firstguess.observing.observed import Observed
from firstguess_kernels import links, random
from firstguess_kernels.backend import empty_beside
from firstguess_kernels.local import Neighbours, add_increments, regress
from firstguess_obsproc.errors import InputError
from firstguess_obsproc.grid import Grid

DOMAINS_PER_TILE = 2048
ROTATION_STREAM = 101  # of the random numbers, apart from a method's own


@dataclass(frozen=True)
class Problem:
    """One tile's observations. It is all that a worker needs."""

    near: Neighbours
    rows: Tensor  # (observation, member + 1): anomalies and the innovation, over the error
    extras: tuple[Tensor, ...]  # the method's own, each (observation, ...)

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
Solver = Callable[[Problem], tuple[Tensor | None, Tensor]]


class _Plans:
    """The tiles of the last grid, and the neighbours of a network that has come twice running."""

    def __init__(self) -> None:
        self._grid: Grid | None = None
        self._tiles: list[Tile] = []
        self._network = torch.empty(0)
        self._neighbours: list[tuple[Tensor, Neighbours]] = []

    def __call__(
        self, localisation: Localisation, grid: Grid, observed: Observed
    ) -> tuple[list[Tile], Iterable[tuple[Tensor, Neighbours]]]:
        if grid is not self._grid and grid != self._grid:
            size = max(DOMAINS_PER_TILE // len(localisation.nodes), 1)
            self._grid, self._tiles = grid, lay_tiles(grid, localisation.spacing_km, size)
            self._neighbours = []
        network = torch.stack([x.cpu() for x in (observed.lat, observed.lon, observed.pressure)])
        if not torch.equal(network, self._network):
            if not (network.isfinite().all() and (network[2] > 0).all()):
                raise InputError("observations need a position and a pressure; check their QC")
            self._network, self._neighbours = network, []
            return self._tiles, localisation.neighbours(self._tiles, observed)
        if not self._neighbours:
            self._neighbours = list(localisation.neighbours(self._tiles, observed))
        return self._tiles, self._neighbours


@dataclass(frozen=True)
class LocalFilter(ABC):
    localisation: Localisation
    _: KW_ONLY
    inflation: float = 1.0  # multiplies the analysis members' departures from their mean
    rotate: bool = False  # mixes the members at random, keeping their mean and covariance
    map: Map = map  # runs the tiles; results do not depend on where
    _plans: _Plans = field(default_factory=_Plans, init=False, repr=False, compare=False)

    @abstractmethod
    def _method(
        self, equivalents: Tensor, observed: Observed, seed: int
    ) -> tuple[Solver, tuple[Tensor, ...]]:
        """A picklable solver and its extras, given H x (member, observation) before the link."""

    @torch.no_grad()
    def __call__(self, background: State, observed: Observed, seed: int) -> State:
        members = background.values
        mean = _mean(members)
        if not mean.isfinite().all():
            raise InputError("the background has values that are not finite; check the forecast")
        analysis = empty_beside(members, *members.shape).copy_(members)
        if len(observed):
            self._update(analysis, mean, background, observed, seed)
        if self.rotate or self.inflation != 1:
            mean = _mean(analysis)
            analysis -= mean
            if self.rotate:
                analysis = torch.tensordot(_rotation(len(analysis), seed).to(mean), analysis, 1)
            analysis.mul_(self.inflation).add_(mean)
        return background.with_values(analysis)

    def _update(
        self, analysis: Tensor, mean: Tensor, ensemble: State, observed: Observed, seed: int
    ) -> None:
        tiles, neighbours = self._plans(self.localisation, ensemble.grid, observed)
        equivalents = observed.operator(ensemble.values)
        rows = _rows(equivalents, observed)
        solver, extras = self._method(equivalents, observed, seed)

        def problems() -> Iterator[Problem]:
            for index, near in neighbours:
                own, *rest = (x.index_select(0, index.to(x.device)) for x in (rows, *extras))
                yield Problem(near.to(own.device), own, tuple(rest))

        fields = (analysis.flatten(2), ensemble.values.contiguous().flatten(2), mean.flatten(1))
        shares = self.localisation.node_shares(ensemble.channels).to(mean)
        footprints = (tile.footprint.to(mean.device) for tile in tiles)
        for weights in self.map(partial(_solve, solver), problems()):
            add_increments(*fields, weights, next(footprints), shares)
            del weights  # The next tile can then have its memory, which is already touched.


def _mean(values: Tensor) -> Tensor:
    """Summed in the members' order, whatever the number of threads."""
    total = torch.zeros(values.shape[1:], device=values.device)
    for member in values:
        total += member
    return total.div_(len(values))


def _rows(equivalents: Tensor, observed: Observed) -> Tensor:
    linked = links.apply(observed.link, equivalents)
    centre = _mean(linked)
    rows = empty_beside(linked, len(observed), len(linked) + 1)
    rows[:, :-1], rows[:, -1] = linked.T, observed.value
    rows -= centre[:, None]
    rows /= observed.error[:, None]
    if not (rows.sum().isfinite() and (observed.error > 0).all()):
        raise InputError("observations need finite values and errors above zero; check their QC")
    return rows


def _solve(solver: Solver, problem: Problem) -> Tensor:
    """What to add to each member, as weights (..., N, N) of the anomalies."""
    shift, transform = solver(problem)
    transform.diagonal(dim1=-2, dim2=-1).sub_(1)
    if shift is not None:
        transform += (shift - transform.mean(-2))[..., None, :]
    return transform


def _rotation(members: int, seed: int) -> Tensor:
    """A uniformly random orthogonal matrix that leaves the mean of any ensemble where it is."""
    noise = random.normal(2 * members, members, seed, ROTATION_STREAM).view(2, members, members)
    noise[:, :, 0] = 1
    q, r = torch.linalg.qr(noise.double())
    first, second = q * r.diagonal(dim1=1, dim2=2).sign()[:, None]
    return torch.mm(first, second.T)
