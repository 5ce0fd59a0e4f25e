"""The square root of the static covariance: from the modes' noise to errors in the channels."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from functools import lru_cache, partial

import numpy as np
import torch
from torch import Tensor

from firstguess.core.regrid import mend_poles
from firstguess.core.state import State
from firstguess.core.terrain import Terrain
from firstguess.covariance.basis import Basis, Variances
from firstguess.covariance.lattice import KEPT_POINTS, SLOPE_KM, Noise, Pyramid, signs
from firstguess.covariance.modes import Source
from firstguess.covariance.term import Product
from firstguess_kernels.backend import empty_beside, side_by_side
from firstguess_kernels.sparse import Sparse, aligned
from firstguess_kernels.synthesis import Mixing, to_blocks
from firstguess_kernels.transposing import transposed
from firstguess_obsproc.grid import Grid
from firstguess_obsproc.poles import EASTWARD
from firstguess_obsproc.superobs import Index


class Layout:
    """Where some of a basis's planes lie in the rows of errors that the kernels make."""

    def __init__(self, basis: Basis, planes: Index, device: torch.device) -> None:
        scalars, winds = np.split(planes, [np.searchsorted(planes, basis.scalar_planes)])
        # The finest band touches only a few planes, and so works on only the first columns.
        column = np.argsort(np.argsort(~basis.bands[-1].values[:, scalars].any(0), kind="stable"))
        channels = [basis.channels[index] for index in basis.plane_channel[winds]]
        north = np.array([channel.variable not in EASTWARD for channel in channels], bool)
        pair = np.unique([channel.name[1:] for channel in channels], return_inverse=True)[1]
        first, count = aligned(len(scalars)), aligned(pair.max(initial=-1) + 1)
        self.columns = np.r_[column, first + pair + count * north]  # (plane,)
        self.width, self._lattices = first + 2 * count, [band.lattice for band in basis.bands]
        self._mixings = []
        for band in basis.bands:
            both = np.zeros((2, len(band.values), self.width))
            balanced = (basis.modes.source[band.modes] == Source.BALANCED)[:, None]
            both[:, :, column] = band.values[:, scalars] * np.array([~balanced, balanced])
            by_x, by_y = band.gradients[:, :, winds - basis.scalar_planes].swapaxes(0, 1)
            scale = band.lattice.length_km / SLOPE_KM
            both[0][:, first + pair] = scale * np.where(north, by_y, by_x)  # χ
            both[0][:, first + count + pair] = scale * np.where(north, by_x, -by_y)  # ψ
            plain, turning = torch.tensor(band.lattice.gain * both, dtype=torch.float32).to(device)
            self._mixings.append(Mixing(plain, turning, count))

    def at(self, grid: Grid, points: Index) -> Pyramid:
        return Pyramid(self._lattices, self._mixings, grid, points)


def node_deviations(
    basis: Basis, variance: Variances, like: Tensor, from_map: Sequence[Sparse] = ()
) -> Noise:
    """From the modes' variances (place, mode). `from_map` may hold only some of the nodes."""
    maps = torch.from_numpy(variance).to(like)
    pairs = zip(basis.bands, from_map or [band.from_map for band in basis.bands], strict=True)
    return [to_blocks(own @ maps[:, band.modes]).sqrt_() for band, own in pairs]


class Synthesiser:
    """Errors on a state's grid."""

    def __init__(self, basis: Basis, mean: State, terrain: Terrain) -> None:
        self.mean, self.maps, self._basis = mean, basis.plane_maps(mean, terrain), basis
        self._layout = _whole_layout(basis, self.maps.device)
        self._first = np.unique(basis.plane_channel, return_index=True)[1]  # plane of each channel
        self._first_maps = self.maps[self._first.tolist()]

    def __call__(self, noises: Sequence[Noise], variance: Variances) -> Tensor:
        """(sample, channel, lat, lon), from noise that is given these variances (place, mode)."""
        deviation = node_deviations(self._basis, variance, self.maps)
        values = empty_beside(self.maps, len(noises), *self.mean.values.shape[1:])
        for points, pyramid in self._pieces():
            fill = partial(self._fill, points, pyramid, pyramid.select(deviation))
            side_by_side(values, [partial(fill, *own) for own in zip(noises, values, strict=True)])
        return mend_poles(self.mean.with_values(values)).values

    def adjoint(self, fields: Tensor, variance: Variances) -> Noise:
        """From (channel, lat, lon)."""
        basis, fields = self._basis, mend_poles(self.mean.with_values(fields[None].clone())).values
        deviation = node_deviations(basis, variance, self.maps)
        planes = (fields[0, basis.plane_channel.tolist()] * self.maps).flatten(1)
        total = [torch.zeros_like(part) for part in deviation]
        for points, pyramid in self._pieces():
            errors = pyramid.errors().zero_()
            errors[:, self._layout.columns.tolist()] = planes[:, points].T
            noise = pyramid.expand(pyramid.adjoint(errors, pyramid.select(deviation)))
            total = list(map(Tensor.add_, total, noise))
        return total

    def product(self, variance: Variances) -> Product:
        """By the covariance, of fields (channel, lat, lon). The noise is never stored."""
        if np.prod(self.mean.grid.shape) > KEPT_POINTS:
            return lambda fields: self([self.adjoint(fields, variance)], variance)[0]
        (_, pyramid), device = next(self._pieces()), self.maps.device
        deviation = pyramid.select(node_deviations(self._basis, variance, self.maps))
        channel = torch.from_numpy(self._basis.plane_channel).to(device)
        column, maps = torch.from_numpy(self._layout.columns).to(device), self.maps.flatten(1)

        def times(fields: Tensor) -> Tensor:
            planes = maps.new_zeros(self._layout.width, maps.shape[1])
            planes.index_copy_(0, column, fields.flatten(1).index_select(0, channel).mul_(maps))
            errors = pyramid.errors().copy_(transposed(planes))
            planes = transposed(pyramid.covariance(errors, deviation)).index_select(0, column)
            total = maps.new_zeros(len(fields), maps.shape[1])
            return total.index_add_(0, channel, planes.mul_(maps)).view(fields.shape)

        return times

    def draw(self, variance: Variances, samples: int, *randoms: np.random.Generator) -> Tensor:
        shapes = [band.shape for band in self._basis.bands]
        return self([signs(shapes, self.maps, *randoms) for _ in range(samples)], variance)

    def _fill(
        self, points: slice, pyramid: Pyramid, deviation: Noise, noise: Noise, fields: Tensor
    ) -> None:
        planes = transposed(pyramid.forward(pyramid.select(noise), deviation))
        fields, first, maps = (
            x.flatten(1)[:, points] for x in (fields, self._first_maps, self.maps)
        )
        columns = torch.from_numpy(self._layout.columns[self._first]).to(planes.device)
        torch.index_select(planes, 0, columns, out=fields).mul_(first)
        for plane, channel in enumerate(self._basis.plane_channel):
            if plane != self._first[channel]:
                fields[channel].addcmul_(planes[self._layout.columns[plane]], maps[plane])

    def _pieces(self) -> Iterator[tuple[slice, Pyramid]]:
        grid, device = self.mean.grid, self.maps.device
        if (size := grid.lat.size * grid.lon.size) <= KEPT_POINTS:
            yield slice(size), _whole_pyramid(self._basis, grid, device)
            return
        for start in range(0, size, KEPT_POINTS):
            stop = min(start + KEPT_POINTS, size)
            yield slice(start, stop), self._layout.at(grid, np.arange(start, stop))


@lru_cache(maxsize=2)
def _whole_layout(basis: Basis, device: torch.device) -> Layout:
    return Layout(basis, np.arange(len(basis.plane_channel)), device)


@lru_cache(maxsize=2)
def _whole_pyramid(basis: Basis, grid: Grid, device: torch.device) -> Pyramid:
    return _whole_layout(basis, device).at(grid, np.arange(np.prod(grid.shape)))
