"""The square root of the static covariance: from the modes' noise to errors in the channels."""

from __future__ import annotations

from collections.abc import Sequence
from functools import lru_cache, partial

import numpy as np
import torch
from torch import Tensor

from firstguess.core.regrid import mend_poles, resample, resample_adjoint
from firstguess.core.state import State
from firstguess.core.terrain import Terrain
from firstguess.covariance.basis import MAP, Basis, Variances
from firstguess.covariance.lattice import SLOPE_KM, Noise, Pyramid, signs
from firstguess.covariance.modes import Source
from firstguess.covariance.term import Product
from firstguess_kernels.backend import empty_beside, side_by_side
from firstguess_kernels.sparse import aligned
from firstguess_kernels.synthesis import Mixing, to_blocks
from firstguess_kernels.transfers import constant, uploaded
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
        self._spacing, matrices = basis.grid.spacing, []
        for band in basis.bands:
            both = np.zeros((2, len(band.values), self.width))
            balanced = (basis.modes.source[band.modes] == Source.BALANCED)[:, None]
            both[:, :, column] = band.values[:, scalars] * np.array([~balanced, balanced])
            by_x, by_y = band.gradients[:, :, winds - basis.scalar_planes].swapaxes(0, 1)
            scale = band.lattice.length_km / SLOPE_KM
            both[0][:, first + pair] = scale * np.where(north, by_y, by_x)  # χ
            both[0][:, first + count + pair] = scale * np.where(north, by_x, -by_y)  # ψ
            matrices.append(band.lattice.gain * both)
        pairs = uploaded(torch.empty(0, dtype=torch.float32, device=device), *matrices)
        self._mixings = [Mixing(plain, turning, count) for plain, turning in pairs]

    def at(self, grid: Grid, points: Index) -> Pyramid:
        return Pyramid(self._lattices, self._mixings, grid, points, self._spacing)


def layout_for(basis: Basis, planes: Index, device: torch.device) -> Layout:
    """A network sees the same planes from one cycle to the next."""
    return _layout(basis, tuple(planes.tolist()), device)


class Synthesiser:
    """Errors on a state's grid.

    The planes are made at most twice as fine as the basis's grid, which carries even the band of
    the surface. Only their maps have a finer state's detail.
    """

    def __init__(self, basis: Basis, mean: State, terrain: Terrain) -> None:
        self.mean, self.maps, self._basis = mean, basis.plane_maps(mean, terrain), basis
        finest = basis.grid.spacing / 2
        self.grid = mean.grid if mean.grid.spacing >= finest else Grid.regular(finest)
        self._channel = constant(basis.plane_channel, self.maps)

    @property
    def proportion(self) -> Tensor:
        """(channel, lat, lon): the map of each channel's first plane."""
        first = np.unique(self._basis.plane_channel, return_index=True)[1]
        return self.maps.index_select(0, constant(first, self.maps))

    @property
    def _pyramid(self) -> Pyramid:
        return _whole_pyramid(self._basis, self.grid, self.maps.device)

    def __call__(self, noises: Sequence[Noise], std: Noise) -> Tensor:
        """(sample, channel, lat, lon), from noise that is given `node_std`."""
        pyramid = self._pyramid
        values = empty_beside(self.maps, len(noises), *self.mean.values.shape[1:])
        std = pyramid.select(std)

        def fill(noise: Noise, fields: Tensor) -> None:
            self._to_fields(pyramid.forward(pyramid.select(noise), std), fields)

        side_by_side(values, [partial(fill, *pair) for pair in zip(noises, values, strict=True)])
        return mend_poles(self.mean.with_values(values)).values

    def adjoint(self, fields: Tensor, std: Noise) -> Noise:
        """From (channel, lat, lon)."""
        pyramid = self._pyramid
        fields = mend_poles(self.mean.with_values(fields[None].clone())).values[0]
        return pyramid.expand(pyramid.adjoint(self._to_errors(fields), pyramid.select(std)))

    def product(self, variance: Variances) -> Product:
        """By the covariance, of fields (channel, lat, lon). The noise is never stored."""
        pyramid = self._pyramid
        std = pyramid.select(self.node_std(variance))
        return lambda fields: self._to_fields(
            pyramid.covariance(self._to_errors(fields), std), torch.empty_like(fields)
        )

    def draw(self, variance: Variances, samples: int, *randoms: np.random.Generator) -> Tensor:
        shapes = [band.shape for band in self._basis.bands]
        noises = [signs(shapes, self.maps, *randoms) for _ in range(samples)]
        return self(noises, self.node_std(variance))

    def node_std(self, variance: Variances) -> Noise:
        """On the lattices, from the modes' variances (place, mode)."""
        maps, bands = torch.from_numpy(variance).to(self.maps), self._basis.bands
        return [to_blocks(band.from_map @ maps[:, band.modes]).sqrt_() for band in bands]

    def std(self, variance: Variances) -> Tensor:
        """(channel, lat, lon), that those variances give."""
        planes = torch.from_numpy(self._basis.plane_variance(variance)).to(self.maps)
        planes = resample(planes.T.unflatten(1, MAP.shape), MAP, self.mean.grid)
        total = torch.zeros_like(self.mean.values[0])
        return total.index_add_(0, self._channel, planes * self.maps.square()).sqrt_()

    def _to_fields(self, errors: Tensor, fields: Tensor) -> Tensor:
        """From the kernels' (point, column), into `fields`."""
        column = constant(_whole_layout(self._basis, errors.device).columns, errors)
        planes = transposed(errors).index_select(0, column).unflatten(1, self.grid.shape)
        planes = resample(planes, self.grid, self.mean.grid).mul_(self.maps)
        return fields.zero_().index_add_(0, self._channel, planes)

    def _to_errors(self, fields: Tensor) -> Tensor:
        """The transpose."""
        layout = _whole_layout(self._basis, fields.device)
        planes = fields.index_select(0, self._channel).mul_(self.maps)
        planes = resample_adjoint(planes, self.grid, self.mean.grid).flatten(1)
        columns = planes.new_zeros(layout.width, planes.shape[1])
        return transposed(columns.index_copy_(0, constant(layout.columns, planes), planes))


@lru_cache(maxsize=6)
def _layout(basis: Basis, planes: tuple[int, ...], device: torch.device) -> Layout:
    return Layout(basis, np.array(planes, np.int64), device)


def _whole_layout(basis: Basis, device: torch.device) -> Layout:
    return layout_for(basis, np.arange(len(basis.plane_channel)), device)


@lru_cache(maxsize=4)
def _whole_pyramid(basis: Basis, grid: Grid, device: torch.device) -> Pyramid:
    return _whole_layout(basis, device).at(grid, np.arange(np.prod(grid.shape)))
