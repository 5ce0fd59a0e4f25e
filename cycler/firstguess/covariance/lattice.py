"""Smooth random fields on the sphere: white noise on an even lattice, under a Gaussian kernel.

A field is evaluated where it is needed, at any resolution, and the poles are ordinary points. A
Gaussian is the convolution of two shorter ones, so a broad field goes by way of finer lattices.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import lru_cache

import numpy as np
import torch
from scipy.sparse import csr_array
from scipy.spatial import KDTree
from torch import Tensor

from firstguess.covariance.modes import SPACING
from firstguess_kernels.sparse import Sparse
from firstguess_kernels.synthesis import BLOCK, Level, Mixing, Synthesis
from firstguess_kernels.transfers import uploaded
from firstguess_obsproc.grid import EARTH_RADIUS_KM, Floats, Grid, cartesian
from firstguess_obsproc.superobs import Index
from firstguess_obsproc.thermo import Array

RESOLVED_KM = 85.0  # the shortest length that a grid carries, for each degree of its spacing
SLOPE_KM = 1000.0  # the distance that slopes are taken over
_REACH = 2.3  # of the kernel, in correlation lengths; its weight there is 0.005
_AREA = 4 * np.pi * EARTH_RADIUS_KM**2

Noise = list[Tensor]  # each lattice's (block, mode, BLOCK), or its signs as bits (block, mode)


@dataclass(frozen=True, eq=False)
class Lattice:
    """Nodes for fields with the correlation exp(-r² / 2 length²). A block's lie close together."""

    length_km: float
    lat: Floats
    lon: Floats
    tree: KDTree

    def __len__(self) -> int:
        return len(self.lat)

    @property
    def gain(self) -> float:
        """What unit noise is multiplied by, for a field of unit variance."""
        within_reach = 1 - np.exp(-(_REACH**2))
        return float(np.sqrt(2 * np.pi * len(self) / _AREA) * self.length_km * within_reach)


def node_count(length_km: float) -> int:
    return round(_AREA / (SPACING * length_km) ** 2)


def spiral(count: int) -> tuple[Floats, Floats]:
    """The latitudes and longitudes of Fibonacci's even points."""
    number = np.arange(count, dtype=float)
    return np.degrees(np.arcsin(1 - (2 * number + 1) / count)), 180 * (3 - 5**0.5) * number % 360


@lru_cache(maxsize=16)
def lattice(length_km: float) -> Lattice:
    count = -(-max(node_count(length_km), 1) // BLOCK) * BLOCK
    lat, lon = spiral(count)
    order = np.lexsort((lon, lat // np.degrees(np.sqrt(4 * np.pi * BLOCK / count))))
    lat, lon = lat[order], lon[order]
    return Lattice(length_km, lat, lon, KDTree(cartesian(lat, lon), balanced_tree=False))


class Pyramid(Synthesis):
    """From ever finer lattices to some of a grid's points, which are numbered row by row.

    Its noise is that of the blocks within reach of those points.
    """

    def __init__(
        self,
        lattices: Sequence[Lattice],
        mixings: Sequence[Mixing],
        grid: Grid,
        points: Index,
        spacing: float = 0,
    ) -> None:
        """Broad fields go by way of the lattices that a grid of this `spacing` would resolve."""
        shortest = RESOLVED_KM * max(grid.spacing, spacing)
        inner = sum(nodes.length_km >= shortest for nodes in lattices[1:])
        matrices, kept, rows = list[Sparse](), list[Index](), points
        for n in reversed(range(len(lattices))):
            if n < inner:
                matrix = _between(lattices[n], lattices[n + 1])[rows]
            else:
                matrix = _to_grid(lattices[n], grid)[points]
            index, blocks = matrix.index.numpy(), len(lattices[n]) // BLOCK
            used = np.bincount(index // BLOCK, minlength=blocks).repeat(BLOCK) > 0
            rows, renumbered = np.flatnonzero(used), (used.cumsum(dtype=np.int32) - 1).take(index)
            matrix = replace(matrix, index=torch.from_numpy(renumbered), columns=len(rows))
            matrices.insert(0, matrix)
            kept.insert(0, rows)

        sines = [np.sin(np.radians(x.lat[rows])) for x, rows in zip(lattices, kept, strict=True)]
        tensors = uploaded(mixings[0].plain, *sines, *(rows[::BLOCK] // BLOCK for rows in kept))
        levels = []
        for n, matrix in enumerate(matrices):
            mixing = mixings[n].narrowed if n > inner else mixings[n]
            levels.append(Level(mixing, tensors[n], matrix.to(tensors[n].device), n < inner))
        super().__init__(levels)
        self._blocks = tensors[len(lattices) :]
        self._counts = [len(nodes) // BLOCK for nodes in lattices]

    def select(self, whole: Noise) -> Noise:
        """From the noise of whole lattices."""
        pairs = zip(whole, self._blocks, strict=True)
        return [x if len(x) == len(blocks) else x.index_select(0, blocks) for x, blocks in pairs]

    def expand(self, noise: Noise) -> Noise:
        """The reverse, with zeros elsewhere."""
        return [
            x if len(x) == count else x.new_zeros(count, *x.shape[1:]).index_copy_(0, blocks, x)
            for x, blocks, count in zip(noise, self._blocks, self._counts, strict=True)
        ]


def signs(shapes: Sequence[Sequence[int]], like: Tensor, *randoms: np.random.Generator) -> Noise:
    """A sum of hundreds of these is as Gaussian as one of normal draws, at a bit apiece.

    The generators take turns, a bit at a time. Each gives only a seed, so that the bits can be
    made on the device.
    """
    sizes = [blocks * modes for blocks, modes, *_ in shapes]
    number = torch.arange(sum(sizes), device=like.device)
    words, first = torch.zeros_like(number), sum(1 << bit for bit in range(0, BLOCK, len(randoms)))
    for turn, random in enumerate(randoms):
        words |= _splitmix(int(random.integers(2**63)), number) & _signed(first << turn)
    parts = zip(words.split(sizes), shapes, strict=True)
    return [part.view(blocks, modes) for part, (blocks, modes, *_) in parts]


def _splitmix(seed: int, number: Tensor) -> Tensor:
    """Those words of the generator SplitMix64 (Steele, Lea and Flood 2014)."""
    word = (number + 1) * _signed(0x9E3779B97F4A7C15) + seed
    for shift, factor in (30, 0xBF58476D1CE4E5B9), (27, 0x94D049BB133111EB), (31, 1):
        word ^= (word >> shift) & (2 ** (64 - shift) - 1)  # Torch's shift keeps the sign.
        word *= _signed(factor)
    return word


def _signed(word: int) -> int:
    return (word + 2**63) % 2**64 - 2**63


def _smoothed(nodes: Lattice, length_km: float, lat: Floats, lon: Floats) -> Sparse:
    """(place, node): the value and slopes of the plane that fits best under a Gaussian.

    On an even lattice that is the Gaussian mean. But the lattice is uneven near the poles, and the
    kernel is cut off, which would give a broad field's small slopes errors as large as they are.
    """
    places = KDTree(cartesian(lat, lon), balanced_tree=False, compact_nodes=False)
    pairs = places.sparse_distance_matrix(nodes.tree, _REACH * length_km, output_type="ndarray")
    gaussian = np.exp(-np.square(pairs["v"] / length_km), dtype=np.float32)
    matrix = csr_array((gaussian, (pairs["i"], pairs["j"])), shape=(len(lat), len(nodes)))
    counts = np.diff(matrix.indptr)

    def sums(values: Array) -> Array:
        return np.add.reduceat(values, matrix.indptr[:-1], -1)

    weight = matrix.data / sums(matrix.data).repeat(counts)
    # Unit vectors to the east and north. On a pole they are the limits along each meridian.
    axes = np.array([cartesian(0 * lat, lon + 90).T, cartesian(lat + 90, lon).T]) / EARTH_RADIUS_KM
    node = (nodes.tree.data.T / SLOPE_KM).astype(np.float32).take(matrix.indices, 1)
    offset = np.einsum("axe,xe->ae", axes.astype(np.float32).repeat(counts, 2), node)
    centre = sums(weight * offset)
    x, y = offset - centre.repeat(counts, 1)
    xx, xy, yy = moments = np.array([sums(weight * term) for term in (x * x, x * y, y * y)])
    xx, xy, yy = (moments / (xx * yy - xy * xy)).repeat(counts, 1)
    slopes = weight * np.array([yy * x - xy * y, xx * y - xy * x])
    matrix.data = weight - (slopes * centre.repeat(counts, 1)).sum(0)
    return replace(Sparse.of(matrix), slopes=torch.from_numpy(slopes.T.copy()))


@lru_cache(maxsize=16)
def _between(coarse: Lattice, fine: Lattice) -> Sparse:
    """The fine kernel adds the rest of the coarse one's width. The divisor is the sphere's."""
    rest = coarse.length_km**2 - fine.length_km**2
    rest /= 1 - (fine.length_km / EARTH_RADIUS_KM) ** 2 / 2
    return replace(_smoothed(coarse, rest**0.5, fine.lat, fine.lon), slopes=torch.empty(0, 2))


@lru_cache(maxsize=16)
def _to_grid(nodes: Lattice, grid: Grid) -> Sparse:
    lon, lat = np.meshgrid(grid.lon, grid.lat)
    return _smoothed(nodes, nodes.length_km, lat.ravel(), lon.ravel())
