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

import torch
from torch import Tensor

from firstguess.analysis.columns import Tile, lay_tiles
from firstguess.analysis.localisation import Localisation
from firstguess.analysis.method import Background, Map, Observed
from firstguess.state import State
from firstguess_kernels import links, random
from firstguess_kernels.backend import empty
from firstguess_kernels.local import Neighbours, add_increments, regress
from firstguess_obsproc.errors import InputError
from firstguess_obsproc.grid import Grid

DOMAINS_PER_TILE = 512
STATIC_STEP = 0.5  # of a sample: small for a bent operator, large against float32's rounding
STATIC_BATCH = 16
ROTATION_STREAM = 101  # of the random numbers, apart from a method's own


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


# Gives the mean's weights, and the members' transforms (column, node, N, N).
Solver = Callable[[Problem], tuple[Tensor, Tensor]]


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
    def __call__(self, background: Background, observed: Observed, seed: int) -> State:
        members = background.ensemble.values
        mean = _mean(members)
        if not mean.isfinite().all():
            raise InputError("the background has values that are not finite; check the forecast")
        analysis = _blank(members, *members.shape).copy_(members)
        if len(observed):
            self._update(analysis, mean, background, observed, seed)
        if self.rotate or self.inflation != 1:
            mean = _mean(analysis)
            analysis -= mean
            if self.rotate:
                analysis = torch.tensordot(_rotation(len(analysis), seed).to(mean), analysis, 1)
            analysis.mul_(self.inflation).add_(mean)
        return background.ensemble.with_values(analysis)

    def _update(
        self, analysis: Tensor, mean: Tensor, background: Background, observed: Observed, seed: int
    ) -> None:
        ensemble, static = background.ensemble, background.static
        if static is None or not background.static_share:
            static = ensemble.values[:0]
        tiles, neighbours = self._plans(self.localisation, ensemble.grid, observed)
        equivalents = observed.operator(ensemble.values)
        rows = _rows(equivalents, mean, static, observed)
        precision = _precision(ensemble.members, len(static), background.static_share).to(mean)
        solver, extras = self._method(equivalents, observed, seed)

        def problems() -> Iterator[Problem]:
            for index, near in neighbours:
                own, *rest = (x.index_select(0, index.to(x.device)) for x in (rows, *extras))
                yield Problem(near.to(own.device), own, precision, ensemble.members, tuple(rest))

        fields = (analysis.flatten(2), ensemble.values.contiguous().flatten(2), mean.flatten(1))
        shares = self.localisation.node_shares(ensemble.channels).to(mean)
        mixtures = mean.new_zeros(mean[0].numel(), len(static), len(shares))
        solved = self.map(partial(_solve, solver), problems())
        for tile, (weights, mixture) in zip(tiles, solved, strict=True):
            footprint = tile.footprint.to(mean.device)
            add_increments(*fields, weights, footprint, shares)
            if len(static):
                mixtures.index_add_(0, footprint.points, footprint.interpolate(mixture))
        if len(static):
            analysis += _mix(static, mixtures, shares)


def _blank(like: Tensor, *shape: int) -> Tensor:
    return empty(*shape) if like.is_cpu else like.new_empty(shape)


def _mean(values: Tensor) -> Tensor:
    """Summed in the members' order, whatever the number of threads."""
    total = torch.zeros(values.shape[1:], device=values.device)
    for member in values:
        total += member
    return total.div_(len(values))


def _rows(equivalents: Tensor, mean: Tensor, static: Tensor, observed: Observed) -> Tensor:
    link, members = partial(links.apply, observed.link), len(equivalents)
    rows = _blank(mean, len(observed), members + len(static) + 1)
    linked = link(equivalents)
    centre = _mean(linked)
    rows[:, :members] = (linked - centre).T
    rows[:, -1] = observed.value - centre
    if len(static):
        base = link(observed.operator(mean[None]))
        moved = _blank(mean, *static[:STATIC_BATCH].shape)
        parts = rows[:, members:-1].split(STATIC_BATCH, dim=1)
        for part, batch in zip(parts, static.split(STATIC_BATCH), strict=True):
            states = torch.add(mean, batch, alpha=STATIC_STEP, out=moved[: len(batch)])
            part.copy_((link(observed.operator(states)) - base).div_(STATIC_STEP).T)
    rows /= observed.error[:, None]
    if not (rows.sum().isfinite() and (observed.error > 0).all()):
        raise InputError("observations need finite values and errors above zero; check their QC")
    return rows


def _precision(members: int, samples: int, share: float) -> Tensor:
    """The prior precision of each sample's weight, which makes B the hybrid of `Background`."""
    degrees = max(members - 1, 1)
    if not samples:
        return torch.full((members,), float(degrees))
    return torch.tensor([degrees / max(1 - share, 1e-12)] * members + [samples / share] * samples)


def _solve(solver: Solver, problem: Problem) -> tuple[Tensor, Tensor]:
    """What to add: weights of the anomalies (..., N, N), and of the samples (..., sample, node)."""
    shift, transform = solver(problem)
    members = problem.members
    transform.diagonal(dim1=-2, dim2=-1).sub_(1)
    transform += (shift[..., :members] - transform.mean(-2))[..., None, :]
    return transform, shift[..., members:].mT.contiguous()


def _mix(static: Tensor, mixtures: Tensor, shares: Tensor) -> Tensor:
    """The sum of the static samples times their weights (point, sample, node)."""
    total = static.new_zeros(static.shape[1:])
    weight = torch.empty_like(total)
    for sample, mixture in zip(static, mixtures.unbind(1), strict=True):
        torch.mm(shares.T, mixture.T, out=weight.flatten(1))
        total.addcmul_(sample, weight)
    return total


def _rotation(members: int, seed: int) -> Tensor:
    """A uniformly random orthogonal matrix that leaves the mean of any ensemble where it is."""
    noise = random.normal(2 * members, members, seed, ROTATION_STREAM).view(2, members, members)
    noise[:, :, 0] = 1
    q, r = torch.linalg.qr(noise.double())
    first, second = q * r.diagonal(dim1=1, dim2=2).sign()[:, None]
    return torch.mm(first, second.T)
