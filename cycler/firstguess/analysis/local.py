"""What the local ensemble filters share: all but the transform of the members.

In each domain the mean moves by a regression of the innovation on the members and the static
samples together. The members' departures from that mean come from their own N × N transform.
Both are weights, which vary slowly and so can be solved sparsely and interpolated.
"""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Callable, Iterable, Iterator
from dataclasses import KW_ONLY, dataclass, field
from functools import partial
from typing import Any

import torch
from torch import Tensor

from firstguess.analysis.columns import Tile, lay_tiles
from firstguess.analysis.localisation import Localisation
from firstguess.analysis.method import Background, Observed
from firstguess.state import State
from firstguess_kernels import links, random
from firstguess_kernels.local import Neighbours, add_increments, regress
from firstguess_obsproc.errors import InputError
from firstguess_obsproc.grid import Grid

DOMAINS_PER_TILE = 512
STATIC_STEP = 0.5  # of a sample: small for a bent operator, large against float32's rounding
STATIC_BATCH = 16
ROTATION_STREAM = 101

# Like the built-in `map`: one function, one iterable, results in order.
Map = Callable[[Callable[[Any], Any], Iterable[Any]], Iterable[Any]]


@dataclass(frozen=True)
class Problem:
    """One tile's observations. It is all that a worker needs."""

    near: Neighbours
    # (observation, member + static + 1): anomalies, samples and the innovation, over the error.
    rows: Tensor
    precision: Tensor  # (member + static,): of the weights' prior
    members: int
    extras: tuple[Tensor, ...]  # the method's own, each (observation, ...)

    def regress(self) -> tuple[Tensor, Tensor]:
        """The mean's weights (column, node, member + static), and the members' Gram matrices."""
        weights, gram = regress(self.rows, self.precision, self.near, self.members)
        return weights[:, :, 0], gram


# The weights of the mean, and T (column, node, member, member): member i becomes Σ T[i, j] × x'[j].
Solver = Callable[[Problem], tuple[Tensor, Tensor]]


@dataclass(frozen=True)
class LocalFilter(ABC):
    localisation: Localisation
    _: KW_ONLY
    inflation: float = 1.0  # multiplies the analysis members' departures from their mean
    rotate: bool = False  # mixes the members at random, keeping their mean and covariance
    map: Map = map  # runs the tiles; results do not depend on where
    _plans: Plans = field(default_factory=lambda: Plans(), init=False, repr=False, compare=False)

    @abstractmethod
    def _method(
        self, equivalents: Tensor, observed: Observed, seed: int
    ) -> tuple[Solver, tuple[Tensor, ...]]:
        """A picklable solver and its extras, from equivalents (member, observation) before the link."""

    def __call__(self, background: Background, observed: Observed, seed: int) -> State:
        ensemble = background.ensemble
        mean = ensemble.values.mean(0, keepdim=True)
        if not mean.sum(dtype=torch.float64).isfinite():
            raise InputError("the background has values that are not finite; check the forecast")
        analysis = ensemble.values.clone(memory_format=torch.contiguous_format)
        if len(observed):
            self._update(analysis, mean, background, observed, seed)
        if self.rotate or self.inflation != 1:
            mean = analysis.mean(0, keepdim=True)
            analysis -= mean
            if self.rotate:
                analysis = torch.tensordot(_rotation(len(analysis), seed).to(mean), analysis, 1)
            analysis.mul_(self.inflation).add_(mean)
        return ensemble.with_values(analysis)

    def _update(
        self, analysis: Tensor, mean: Tensor, background: Background, observed: Observed, seed: int
    ) -> None:
        ensemble = background.ensemble
        static = background.static
        if static is None or not background.static_share:
            static = mean[:0]
        equivalents = observed.operator(ensemble.values)
        rows = _rows(equivalents, mean, static, observed)
        precision = _precision(ensemble.members, static, background.static_share).to(mean)
        solver, extras = self._method(equivalents, observed, seed)
        tiles = self._plans.tiles(self.localisation, ensemble.grid)

        def problems() -> Iterator[Problem]:
            for index, near in self._plans.neighbours(self.localisation, observed):
                own = tuple(extra[index] for extra in extras)
                yield Problem(near.to(mean.device), rows[index], precision, ensemble.members, own)

        shares = self.localisation.node_shares(ensemble.channels).to(mean)
        fields = (analysis, ensemble.values, mean, static)
        out, members, centre, samples = (x.contiguous().flatten(2) for x in fields)
        for tile, weights in zip(tiles, self.map(partial(_solve, solver), problems()), strict=True):
            add_increments(
                out, members, centre[0], samples, weights, tile.footprint.to(out.device), shares
            )


class Plans:
    """The tiles of the last grid, and the neighbours of a network that has come twice running."""

    def __init__(self) -> None:
        self._grid: Grid | None = None
        self._tiles: list[Tile] = []
        self._network = torch.empty(0)
        self._neighbours: list[tuple[Tensor, Neighbours]] = []

    def tiles(self, localisation: Localisation, grid: Grid) -> list[Tile]:
        if grid != self._grid:
            size = max(DOMAINS_PER_TILE // len(localisation.nodes), 1)
            self._grid, self._tiles = grid, lay_tiles(grid, localisation.spacing_km, size)
            self._neighbours = []
        return self._tiles

    def neighbours(
        self, localisation: Localisation, observed: Observed
    ) -> Iterable[tuple[Tensor, Neighbours]]:
        network = torch.stack([x.cpu() for x in (observed.lat, observed.lon, observed.pressure)])
        if not torch.equal(network, self._network):
            self._network, self._neighbours = network, []
            return localisation.search(self._tiles, observed)
        if not self._neighbours:
            self._neighbours = list(localisation.search(self._tiles, observed))
        return self._neighbours


def _rows(equivalents: Tensor, mean: Tensor, static: Tensor, observed: Observed) -> Tensor:
    link = partial(links.apply, observed.link)
    members, samples = len(equivalents), len(static)
    rows = equivalents.new_empty(len(observed), members + samples + 1)
    linked = link(equivalents)
    centre = linked.mean(0)
    rows[:, :members] = (linked - centre).T
    rows[:, -1] = observed.value - centre
    if samples:
        base = link(observed.operator(mean))
        parts = rows[:, members:-1].split(STATIC_BATCH, dim=1)
        for part, batch in zip(parts, static.split(STATIC_BATCH), strict=True):
            moved = link(observed.operator(torch.add(mean, batch, alpha=STATIC_STEP)))
            part.copy_(((moved - base) / STATIC_STEP).T)
    rows /= observed.error[:, None]
    if not rows.sum().isfinite():
        raise InputError("observations need finite values and positive errors; check their QC")
    return rows


def _precision(members: int, static: Tensor, share: float) -> Tensor:
    """The prior precision of each sample's weight, which makes B the hybrid of `Background`."""
    degrees = max(members - 1, 1)
    if not len(static):
        return torch.full((members,), float(degrees))
    of_members = torch.full((members,), degrees / max(1 - share, 1e-12))
    return torch.cat([of_members, torch.full((len(static),), len(static) / share)])


def _solve(solver: Solver, problem: Problem) -> Tensor:
    """The weights of `add_increments`: the transform, less the identity, about the shifted mean."""
    shift, transform = solver(problem)
    members = problem.members
    transform.diagonal(dim1=-2, dim2=-1).sub_(1)
    transform += shift[..., None, :members] - transform.mean(-2, keepdim=True)
    return torch.cat([transform.flatten(-2), shift[..., members:]], dim=-1)


def _rotation(members: int, seed: int) -> Tensor:
    """A uniformly random orthogonal matrix that maps zero-mean ensembles to zero-mean ones."""
    noise = random.normal(2 * members, members, seed, ROTATION_STREAM).view(2, members, members)
    noise[:, :, 0] = 1
    q, r = torch.linalg.qr(noise.double())
    q = q * r.diagonal(dim1=1, dim2=2).sign()[:, None]
    return q[0] @ q[1].T
