"""The terms of the hybrid cost: linear maps from white noise to superobs, with their adjoints."""

from __future__ import annotations

import math
from abc import ABC, abstractmethod
from collections.abc import Sequence
from dataclasses import dataclass
from functools import reduce
from itertools import groupby

import numpy as np
import torch
from scipy.sparse import csr_array
from torch import Tensor
from torch.nn import functional as F

from firstguess.core.sparse import Sparse, bilinear, compact, row_products, scaled_by
from firstguess.covariance.basis import Basis, Variances
from firstguess.covariance.lattice import carrier, kernel_at
from firstguess.covariance.localised import Localised
from firstguess.covariance.synthesis import Layout
from firstguess_kernels.synthesis import Synthesis, aligned
from firstguess_obsproc.grid import Floats, Grid
from firstguess_obsproc.thermo import Array


class Term(ABC):
    size: int  # of its part of the control vector

    @abstractmethod
    def __call__(self, control: Tensor) -> Tensor:
        """What a control (size,) adds to the model equivalents (superob,)."""

    @abstractmethod
    def adjoint(self, dual: Tensor, control: Tensor) -> None:
        """Writes the transpose's product with `dual` (superob,) into `control`."""

    def covariance(self, dual: Tensor, deviation: Tensor) -> Tensor:
        """The adjoint, times the control's variance, and forward again."""
        control = torch.empty_like(deviation)
        self.adjoint(dual, control)
        return self(control.mul_(deviation).mul_(deviation))


@dataclass(frozen=True)
class Places:
    """Of the superobs: arrays of shape (superob,)."""

    lat: Floats
    lon: Floats
    height: Floats  # ln(p / hPa)


class _Sampling:
    """From errors (grid point, column) to superobs. It reads only `points`."""

    def __init__(
        self, grid: Grid, places: Places, weights: csr_array, layout: Layout, maps: Array | None
    ) -> None:
        """`weights` are (superob, plane). `maps` (plane, grid point) multiply the errors."""
        corners, self.points = compact(bilinear(grid, places.lat, places.lon))
        self._shape = (len(self.points), layout.width)
        parts = (weights.data, layout.columns[weights.indices], weights.indptr)
        matrix = row_products(corners, csr_array(parts, shape=(weights.shape[0], layout.width)))
        if maps is not None:
            scale = np.zeros(self._shape, np.float32)
            scale[:, layout.columns] = maps[:, self.points].T
            matrix.data *= scale.ravel()[matrix.indices]
        self._matrix = Sparse(matrix)

    def zeros(self, like: Tensor) -> Tensor:
        return like.new_zeros(self._shape)

    def __call__(self, errors: Tensor) -> Tensor:
        return self._matrix @ errors.flatten()

    def adjoint(self, dual: Tensor) -> Tensor:
        return self._matrix.transposed_times(dual).view(self._shape)


class StaticTerm(Term):
    """The static covariance's square root, seen through the operators' tangent linear.

    Its control is each band's noise (node, mode), at the nodes within reach of a superob.
    """

    def __init__(
        self, basis: Basis, grid: Grid, maps: Tensor, places: Places, jacobian: csr_array
    ) -> None:
        """`maps` are the planes' (plane, lat, lon), and `jacobian` is (superob, channel)."""
        weights, flat = csr_array(jacobian[:, basis.plane_channel]), maps.flatten(1).cpu().numpy()
        self.weights = scaled_by(weights, flat, grid, places.lat, places.lon)  # (superob, plane)
        weights, planes = compact(weights)
        self.basis, layout = basis, Layout(basis, planes, maps.device)
        self._groups: list[tuple[_Sampling, range]] = []  # each with its bands' numbers
        self._parts: list[Synthesis] = []
        self._nodes: list[Tensor] = []
        self._from_map: list[Sparse] = []
        for on, bands in groupby(basis.bands, lambda band: carrier(band.lattice.length_km, grid)):
            if on == grid:
                sampling = _Sampling(on, places, weights, layout, flat[planes])
            else:  # Such broad fields hardly change across one of the state's cells.
                sampling = _Sampling(on, places, csr_array(self.weights[:, planes]), layout, None)
            first = len(self._parts)
            for band in bands:
                at = kernel_at(band.lattice, on, sampling.points)
                self._parts.append(at.synthesis(layout.mixings[len(self._parts)]))
                self._nodes.append(torch.from_numpy(at.nodes).to(maps.device))
                self._from_map.append(Sparse(band.from_map.matrix[at.nodes]))
            self._groups.append((sampling, range(first, len(self._parts))))
        self._sizes = [math.prod(part.shape) for part in self._parts]
        self.size = sum(self._sizes)

    def __call__(self, control: Tensor) -> Tensor:
        noise, sampled = self._split(control), []
        for sampling, bands in self._groups:
            errors = sampling.zeros(control)
            for band in bands:
                self._parts[band].add(noise[band], errors)
            sampled.append(sampling(errors))
        return reduce(Tensor.add_, sampled)

    def adjoint(self, dual: Tensor, control: Tensor) -> None:
        noise = self._split(control)
        for sampling, bands in self._groups:
            errors = sampling.adjoint(dual)
            for band in bands:
                self._parts[band].adjoint(errors, noise[band])

    def covariance(self, dual: Tensor, deviation: Tensor) -> Tensor:
        deviations, sampled = self._split(deviation), []
        for sampling, bands in self._groups:
            given, errors = sampling.adjoint(dual), sampling.zeros(dual)
            for band in bands:
                self._parts[band].add_covariance(given, errors, deviations[band])
            sampled.append(sampling(errors))
        return reduce(Tensor.add_, sampled)

    def deviations(self, variance: Variances, like: Tensor) -> list[Tensor]:
        """The control's, band by band and flat, from the modes' variances (place, mode)."""
        maps = torch.tensor(variance).to(like)
        pairs = zip(self.basis.bands, self._from_map, strict=True)
        return [(own @ maps[:, band.modes]).sqrt_().flatten() for band, own in pairs]

    def select(self, whole: Sequence[Tensor]) -> list[Tensor]:
        """The same from each band's values (node, mode) at all nodes."""
        pairs = zip(whole, self._nodes, strict=True)
        return [own.index_select(0, nodes).flatten() for own, nodes in pairs]

    def expand(self, control: Tensor) -> list[Tensor]:
        """The reverse of `select`, with zeros elsewhere."""
        each = zip(self.basis.bands, self._nodes, self._split(control), strict=True)
        return [
            own.new_zeros(len(band.lattice), own.shape[1]).index_copy_(0, nodes, own)
            for band, nodes, own in each
        ]

    def pool(self, squares: Tensor) -> Variances:
        """Sums (place, mode) of values that are laid out like the control."""
        pairs = zip(self._from_map, self._split(squares), strict=True)
        return torch.cat([from_map.T @ own for from_map, own in pairs], 1).cpu().numpy()

    def _split(self, control: Tensor) -> list[Tensor]:
        pairs = zip(control.split(self._sizes), self._parts, strict=True)
        return [own.view(part.shape) for own, part in pairs]


class LocalisedTerm(Term):
    """The members' perturbations or the decoder's patterns, each times its field of weights."""

    def __init__(self, errors: Localised, equivalents: Tensor, places: Places) -> None:
        """`equivalents` (superob, pattern) are the patterns', at each superob's own time."""
        self.errors, self.size = errors, math.prod(errors.synthesis.shape)
        corners = bilinear(errors.grid, places.lat, places.lon)
        self._sampling = Sparse(row_products(corners, errors.hats(places.height)))
        count = equivalents.shape[1]
        self._equivalents = F.pad(equivalents, (0, aligned(count) - count)).contiguous()
        self.patterns = errors.share**0.5 * equivalents.cpu().numpy()

    def __call__(self, control: Tensor) -> Tensor:
        weights = self._sampling @ self.errors.weights(control).flatten(0, 1)
        return weights.mul_(self._equivalents).sum(1)

    def adjoint(self, dual: Tensor, control: Tensor) -> None:
        weights = self._sampling.T @ (self._equivalents * dual[:, None])
        synthesis = self.errors.synthesis
        synthesis.adjoint(weights.view(-1, synthesis.mixing.scalars), control.view(synthesis.shape))


class MatrixTerm(Term):
    """Errors that reports share, given as an explicit matrix (superob, control)."""

    def __init__(self, matrix: csr_array) -> None:
        self._matrix, self.size = Sparse(matrix), matrix.shape[1]

    def __call__(self, control: Tensor) -> Tensor:
        return self._matrix @ control

    def adjoint(self, dual: Tensor, control: Tensor) -> None:
        control.copy_(self._matrix.transposed_times(dual))
