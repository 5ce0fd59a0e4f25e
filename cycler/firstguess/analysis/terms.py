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

from firstguess.core.regrid import mend_poles, resample
from firstguess.core.sparse import Sparse, bilinear, compact, row_products, scaled_by
from firstguess.core.state import State
from firstguess.covariance.basis import Basis, Variances
from firstguess.covariance.lattice import carrier, grid_kernel, kernel_at
from firstguess.covariance.modes import GROUND, SPACING, bump
from firstguess.covariance.synthesis import Layout
from firstguess_kernels.synthesis import Mixing, Synthesis, aligned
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
        maps, pairs = (
            torch.tensor(variance).to(like),
            zip(self.basis.bands, self._from_map, strict=True),
        )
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


class EnsembleTerm(Term):
    """Each member's perturbation times a smooth field of weights of its own (Lorenc 2003).

    The fields' correlation is the localisation. The control is their noise (node, level, member).
    """

    def __init__(
        self, members: State, perturbations: Tensor, places: Places, length_km: float, depth: float
    ) -> None:
        """`perturbations` (superob, member) are the equivalents' at each superob's own time."""
        self._members, self._mean = members, members.mean().values[0]
        self._grid = carrier(3.2 * length_km, members.grid)  # Weights need not be smooth.
        self._heights = np.log([channel.level or 1000 for channel in members.channels])
        reach = GROUND - min(self._heights.min(), GROUND - 1e-3)
        self._knots = GROUND - np.linspace(reach, 0, int(np.ceil(1.5 * reach / depth)) + 1)
        centres = np.arange(GROUND, GROUND - reach - SPACING * depth, -SPACING * depth)
        profile = bump(self._knots[:, None] - centres, depth)
        profile /= np.linalg.norm(profile, axis=1, keepdims=True)  # (knot, level)
        self._width = aligned(members.members)
        plain = torch.tensor(np.kron(profile.T, np.eye(members.members, self._width)))
        plain = plain.to(perturbations)
        mixing = Mixing(plain, torch.zeros_like(plain), plain.shape[1], 0)
        self._synthesis = grid_kernel(length_km, self._grid).synthesis(mixing)
        corners = bilinear(self._grid, places.lat, places.lon)
        self._sampling = Sparse(row_products(corners, self._hats(places.height)))
        # Linear interpolation takes this much from the weights' variance, on average.
        steps = np.r_[[111 * self._grid.spacing / length_km] * 2, np.ptp(self._knots[:2]) / depth]
        self._scale = (
            float((members.members - 1) * np.prod(2 / 3 + np.exp(-0.5 * steps**2) / 3)) ** -0.5
        )
        padding = (0, self._width - members.members)
        self._perturbations = F.pad(perturbations * self._scale, padding).contiguous()
        self.variance = perturbations.var(1)  # (superob,)
        self.size = math.prod(self._synthesis.shape)

    def __call__(self, control: Tensor) -> Tensor:
        weights = self._sampling @ self._weights(control).flatten(0, 1)
        return weights.mul_(self._perturbations).sum(1)

    def adjoint(self, dual: Tensor, control: Tensor) -> None:
        weights = self._sampling.T @ (self._perturbations * dual[:, None])
        weights = weights.view(-1, len(self._knots) * self._width)
        self._synthesis.adjoint(weights, control.view(self._synthesis.shape))

    def fields(self, control: Tensor) -> Tensor:
        """The increment (channel, lat, lon), on the members' grid."""
        members, total = self._members, torch.zeros_like(self._mean)
        weights = self._weights(control).permute(2, 1, 0).unflatten(2, self._grid.shape)
        hats = torch.tensor(self._hats(self._heights).toarray()).to(total) * self._scale
        for member, own in zip(members.values, weights, strict=False):
            own = resample(own.contiguous(), self._grid, members.grid)
            total.addcmul_(member - self._mean, torch.tensordot(hats, own, 1))
        return mend_poles(members.with_values(total[None])).values[0]

    def _weights(self, control: Tensor) -> Tensor:
        """(grid point, knot, member), with the members padded"""
        weights = control.new_zeros(math.prod(self._grid.shape), len(self._knots), self._width)
        self._synthesis.add(control.view(self._synthesis.shape), weights.flatten(1))
        return weights

    def _hats(self, height: Floats) -> csr_array:
        """Linear interpolation (height, knot)."""
        position = np.interp(height, self._knots, np.arange(len(self._knots)))
        return csr_array((1 - np.abs(position[:, None] - np.arange(len(self._knots)))).clip(min=0))


class MatrixTerm(Term):
    """Errors that reports share, given as an explicit matrix (superob, control)."""

    def __init__(self, matrix: csr_array) -> None:
        self._matrix, self.size = Sparse(matrix), matrix.shape[1]

    def __call__(self, control: Tensor) -> Tensor:
        return self._matrix @ control

    def adjoint(self, dual: Tensor, control: Tensor) -> None:
        control.copy_(self._matrix.transposed_times(dual))
