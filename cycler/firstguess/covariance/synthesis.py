"""The square root of the static covariance: from the modes' noise to errors in the channels."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from functools import lru_cache, partial

import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor

from firstguess.core.regrid import mend_poles, resample
from firstguess.core.sparse import Sparse, bilinear
from firstguess.core.state import State
from firstguess.core.terrain import Terrain
from firstguess.covariance.basis import Band, Basis, Variances
from firstguess.covariance.lattice import Kernel, carrier, grid_kernel, kernel_at
from firstguess.covariance.modes import Source
from firstguess_kernels.backend import side_by_side
from firstguess_kernels.synthesis import Mixing, aligned
from firstguess_obsproc.grid import Grid
from firstguess_obsproc.superobs import Index

_KEPT_POINTS = 70_000  # Kernels of larger grids are made afresh, in pieces of this size.
_SIGNS = np.unpackbits(np.arange(256, dtype=np.uint8)[:, None], axis=1) * np.float32(2) - 1


class Layout:
    """Where some of a basis's planes lie in the rows of errors that the kernels make."""

    def __init__(self, basis: Basis, planes: Index, device: torch.device) -> None:
        scalars, winds = np.split(planes, [np.searchsorted(planes, basis.scalar_planes)])
        # A band that touches only a few planes then works on only the first columns.
        bands = sum(band.values[:, scalars].any(0).astype(int) for band in basis.bands)
        column = np.argsort(np.argsort(-bands, kind="stable"))
        self.columns = np.r_[column, aligned(len(scalars)) + np.arange(len(winds))]  # (plane,)
        self.width = aligned(len(scalars)) + aligned(len(winds))
        self.mixings = []  # for each band
        for band in basis.bands:
            values = np.zeros((len(band.values), aligned(len(scalars))))
            values[:, column] = band.values[:, scalars]
            values = values[:, : aligned(column[values[:, column].any(0)].max(initial=-1) + 1)]
            slopes = band.gradients[:, :, winds - basis.scalar_planes]
            slopes = np.pad(slopes, ((0, 0), (0, 0), (0, aligned(len(winds)) - len(winds))))
            slopes = slopes.reshape(len(values), -1)[:, : None if slopes.any() else 0]
            balanced = (basis.modes.source[band.modes] == Source.BALANCED)[:, None]
            both = np.array(
                [np.c_[values * ~balanced, slopes], np.c_[values * balanced, 0 * slopes]]
            )
            plain, turning = torch.tensor(both, dtype=torch.float32, device=device)
            self.mixings.append(Mixing(plain, turning, values.shape[1], slopes.shape[1] // 2))


@lru_cache(maxsize=2)
def _whole_layout(basis: Basis, device: torch.device) -> Layout:
    return Layout(basis, np.arange(len(basis.plane_channel)), device)


def node_deviations(basis: Basis, variance: Variances, like: Tensor) -> list[Tensor]:
    """For each band (node, mode), from the modes' variances (place, mode)."""
    maps = torch.tensor(variance).to(like)
    return [(band.from_map @ maps[:, band.modes]).sqrt_() for band in basis.bands]


class Fields:
    """Errors on a state's grid, from each band's noise (node, mode) times its deviation."""

    def __init__(self, basis: Basis, mean: State, terrain: Terrain) -> None:
        self.mean, self.maps = mean, basis.plane_maps(mean, terrain)
        self._basis, self._layout = basis, _whole_layout(basis, mean.values.device)

    def __call__(self, noise: Sequence[Tensor]) -> Tensor:
        """(channel, lat, lon)"""
        values = torch.zeros_like(self.mean.values)
        self._add(values[0], noise, None)
        return mend_poles(self.mean.with_values(values)).values[0]

    def draw(self, variance: Variances, samples: int, *randoms: np.random.Generator) -> Tensor:
        """Random errors (sample, channel, lat, lon) with these variances (place, mode)."""
        deviations = node_deviations(self._basis, variance, self.maps)
        values = self.maps.new_zeros(samples, *self.mean.values.shape[1:])
        bits = [[_bits(own, randoms) for own in deviations] for _ in values]

        def fill(sample: int) -> None:
            self._add(values[sample], list(map(_unpacked, bits[sample], deviations)), deviations)

        side_by_side(values, [partial(fill, sample) for sample in range(samples)])
        return mend_poles(self.mean.with_values(values)).values

    def _add(
        self, fields: Tensor, noise: Sequence[Tensor], deviations: Sequence[Tensor] | None
    ) -> None:
        basis, grid, layout = self._basis, self.mean.grid, self._layout
        sums: dict[Grid, Tensor] = {}
        for index, band in enumerate(basis.bands):
            on, own = carrier(band.lattice.length_km, grid), [noise[index]]
            own += [deviations[index]] if deviations else []
            if on not in sums:
                sums[on] = fields.new_zeros(on.lat.size * on.lon.size, layout.width)
            for rows, at in _kernels(band, on):
                whole = len(at.nodes) == len(band.lattice)
                first, *rest = own if whole else (x[torch.from_numpy(at.nodes)] for x in own)
                at.synthesis(layout.mixings[index]).add(first, sums[on][rows], *rest)
        on, total = sums.popitem()  # the finest
        for coarser, broad in sums.items():
            total += _refining(coarser, on) @ broad
        planes = resample(total.T.contiguous().view(-1, *on.shape), on, grid)
        for column, scale, channel in zip(
            layout.columns, self.maps, basis.plane_channel, strict=True
        ):
            fields[channel].addcmul_(planes[column], scale)


@lru_cache(maxsize=8)
def _refining(source: Grid, target: Grid) -> Sparse:
    lat, lon = np.meshgrid(target.lat, target.lon, indexing="ij")
    return Sparse(bilinear(source, lat.ravel(), lon.ravel()))


def signs(like: Tensor, *randoms: np.random.Generator) -> Tensor:
    """A sum of hundreds of these is as Gaussian as one of normal draws, at a bit apiece.

    The generators take turns, a byte at a time.
    """
    return _unpacked(_bits(like, randoms), like)


def _bits(like: Tensor, randoms: Sequence[np.random.Generator]) -> NDArray[np.uint8]:
    size = like.numel() // (8 * len(randoms)) + 1
    return np.stack([np.frombuffer(own.bytes(size), np.uint8) for own in randoms], 1)


def _unpacked(bits: NDArray[np.uint8], like: Tensor) -> Tensor:
    values = _SIGNS.take(bits, 0).ravel()[: like.numel()]
    return torch.from_numpy(values).to(like).view(like.shape)


def _kernels(band: Band, grid: Grid) -> Iterator[tuple[slice, Kernel]]:
    size = grid.lat.size * grid.lon.size
    if size <= _KEPT_POINTS:
        yield slice(size), grid_kernel(band.lattice.length_km, grid)
        return
    for start in range(0, size, _KEPT_POINTS):
        points = np.arange(start, min(start + _KEPT_POINTS, size))
        yield slice(start, start + len(points)), kernel_at(band.lattice, grid, points)
