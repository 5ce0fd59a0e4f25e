"""The square root of the static covariance: from the modes' noise to errors in the channels."""

from __future__ import annotations

from collections.abc import Iterator, Sequence

import numpy as np
import torch
from torch import Tensor

from firstguess.core.regrid import mend_poles, resample
from firstguess.core.state import State
from firstguess.core.terrain import Terrain
from firstguess.covariance.basis import Band, Basis
from firstguess.covariance.lattice import Kernel, carrier, grid_kernel, grid_points, kernel
from firstguess.covariance.modes import Source
from firstguess_obsproc.grid import Floats, Grid
from firstguess_obsproc.superobs import Index

_KEPT_POINTS = 70_000  # Kernels of larger grids are made afresh, in pieces of this size.


class Synthesis:
    """One band's linear map from noise (node, mode) to errors (place, plane), and its adjoint.

    Nodes, modes and planes that have nothing to do with the others are left out.
    """

    def __init__(self, basis: Basis, band: Band, at: Kernel, planes: Index, like: Tensor) -> None:
        touched = np.r_[band.values.any(0), band.gradients.any((0, 1))][planes]
        self._planes = slice(None) if touched.all() else torch.tensor(np.flatnonzero(touched))
        planes = planes[touched]
        scalar = planes < basis.scalar_planes
        values = band.values[:, planes[scalar]]
        gradients = band.gradients[:, :, planes[~scalar] - basis.scalar_planes]
        self.nodes = at.nodes
        self.modes = np.flatnonzero(values.any(1) | gradients.any((1, 2)))
        source = basis.modes.source[band.modes][self.modes]
        self._first, self._last = np.searchsorted(source, [Source.BALANCED, Source.BALANCED + 1])
        self._kernel, self._scalars = at, int(scalar.sum())
        self._values = torch.tensor(values[self.modes[self._first :]]).to(like)
        self._gradients = torch.tensor(gradients[self.modes[: self._last]]).to(like).flatten(1)
        self._sine = torch.tensor(np.sin(np.radians(band.lattice.lat[at.nodes, None]))).to(like)

    def add(self, noise: Tensor, errors: Tensor) -> None:
        first, last = self._first, self._last
        winds = noise[:, :last] @ self._gradients
        scalars = (noise[:, first:last] * self._sine) @ self._values[: last - first]
        scalars.addmm_(noise[:, last:], self._values[last - first :])
        winds = winds.view(2 * len(noise), winds.shape[1] // 2)
        parts = [self._kernel.value @ scalars, self._kernel.gradient @ winds]
        errors[:, self._planes] += torch.cat(parts, 1)

    def adjoint(self, errors: Tensor, noise: Tensor) -> None:
        """Writes into `noise`."""
        first, last, errors = self._first, self._last, errors[:, self._planes]
        torch.mm(
            self._kernel.value.T @ errors[:, : self._scalars], self._values.T, out=noise[:, first:]
        )
        noise[:, :first] = 0
        noise[:, first:last] *= self._sine
        winds = self._kernel.gradient.T @ errors[:, self._scalars :]
        noise[:, :last].addmm_(winds.view(len(noise), 2 * winds.shape[1]), self._gradients.T)


def node_deviations(basis: Basis, variance: Floats, like: Tensor) -> list[Tensor]:
    """For each band (node, mode), from the modes' variances (place, mode)."""
    maps = torch.tensor(variance).to(like)
    return [(band.from_map @ maps[:, band.modes]).sqrt_() for band in basis.bands]


class Fields:
    """Errors on a state's grid, from each band's noise (node, mode) times its deviation."""

    def __init__(self, basis: Basis, mean: State, terrain: Terrain) -> None:
        self._basis, self._mean, self._maps = basis, mean, basis.plane_maps(mean, terrain)

    def __call__(self, noise: Sequence[Tensor]) -> Tensor:
        """(channel, lat, lon)"""
        basis, grid = self._basis, self._mean.grid
        sums: dict[Grid, Tensor] = {}
        for band, own in zip(basis.bands, noise, strict=True):
            on = carrier(band.lattice.length_km, grid)
            if on not in sums:
                sums[on] = own.new_zeros(on.lat.size * on.lon.size, len(self._maps))
            for rows, at in _kernels(band, on):
                part = Synthesis(basis, band, at, np.arange(len(self._maps)), own)
                whole = len(at.nodes) == len(own)
                part.add(own if whole else own[torch.tensor(at.nodes)], sums[on][rows])
        planes = torch.zeros_like(self._maps)
        for on, total in sums.items():
            planes += resample(total.T.reshape(-1, *on.shape), on, grid)
        fields = basis.sum_planes(planes.mul_(self._maps))
        return mend_poles(self._mean.with_values(fields[None])).values[0]

    def draw(self, variance: Floats, samples: int, random: np.random.Generator) -> Tensor:
        """Random errors (sample, channel, lat, lon) with these variances (place, mode)."""
        deviations = node_deviations(self._basis, variance, self._maps)
        values = self._maps.new_empty(samples, *self._mean.values.shape[1:])
        for sample in values:
            sample.copy_(self([signs(own, random).mul_(own) for own in deviations]))
        return values


def signs(like: Tensor, random: np.random.Generator) -> Tensor:
    """A sum of hundreds of these is as Gaussian as one of normal draws, at a bit apiece."""
    size = like.numel()
    bits = np.unpackbits(np.frombuffer(random.bytes(size // 8 + 1), np.uint8), count=size)
    return torch.from_numpy(bits).to(like).mul_(2).sub_(1).view(like.shape)


def _kernels(band: Band, grid: Grid) -> Iterator[tuple[slice, Kernel]]:
    size = grid.lat.size * grid.lon.size
    if size <= _KEPT_POINTS:
        yield slice(size), grid_kernel(band.lattice.length_km, grid)
        return
    for start in range(0, size, _KEPT_POINTS):
        points = np.arange(start, min(start + _KEPT_POINTS, size))
        yield slice(start, start + len(points)), kernel(band.lattice, *grid_points(grid, points))
