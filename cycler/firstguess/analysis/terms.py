"""The terms of the hybrid cost: linear maps from white noise to superobs, with their adjoints."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from itertools import groupby
from typing import Protocol

import numpy as np
import torch
from scipy.sparse import csr_array
from torch import Tensor

from firstguess.core.regrid import mend_poles, resample
from firstguess.core.sparse import Sparse, bilinear, compact, row_products, scaled_by
from firstguess.core.state import State
from firstguess.covariance.basis import Band, Basis
from firstguess.covariance.lattice import carrier, grid_kernel, grid_points, kernel
from firstguess.covariance.modes import GROUND, SPACING, bump
from firstguess.covariance.synthesis import Synthesis
from firstguess_obsproc.grid import Floats, Grid
from firstguess_obsproc.thermo import Array


class Term(Protocol):
    size: int  # of its part of the control vector

    def __call__(self, control: Tensor) -> Tensor:
        """What a control (size,) adds to the model equivalents (superob,)."""

    def adjoint(self, dual: Tensor, control: Tensor) -> None:
        """Writes the transpose's product with `dual` (superob,) into `control`."""


@dataclass(frozen=True)
class Places:
    """Of the superobs: arrays of shape (superob,)."""

    lat: Floats
    lon: Floats
    height: Floats  # ln(p / hPa)


class _Sampling:
    """From fields (grid point, plane) to superobs. It reads only `points`."""

    def __init__(
        self, grid: Grid, places: Places, weights: csr_array, maps: Array | None = None
    ) -> None:
        """`maps` (plane, grid point) multiply the fields."""
        corners, self.points = compact(bilinear(grid, places.lat, places.lon))
        matrix = row_products(corners, weights)
        if maps is not None:
            matrix.data *= maps[:, self.points].T.ravel()[matrix.indices]
        self.matrix = Sparse(matrix)


class StaticTerm:
    """The static covariance's square root, seen through the operators' tangent linear.

    Its control is each band's noise (node, mode), already times its deviation.
    """

    def __init__(
        self, basis: Basis, grid: Grid, maps: Tensor, places: Places, jacobian: csr_array
    ) -> None:
        """`maps` are the planes' (plane, lat, lon), and `jacobian` is (superob, channel)."""
        weights, flat = csr_array(jacobian[:, basis.plane_channel]), maps.flatten(1).cpu().numpy()
        self.weights = scaled_by(weights, flat, grid, places.lat, places.lon)  # (superob, plane)
        weights, planes = compact(weights)
        self.basis, self._planes = basis, len(planes)
        self._groups: list[tuple[_Sampling, list[Synthesis]]] = []
        for on, bands in groupby(basis.bands, lambda band: carrier(band.lattice.length_km, grid)):
            if on == grid:
                sampling = _Sampling(on, places, weights, flat[planes])
            else:  # Such broad fields hardly change across one of the state's cells.
                sampling = _Sampling(on, places, csr_array(self.weights[:, planes]))
            points = grid_points(on, sampling.points)
            parts = [Synthesis(basis, b, kernel(b.lattice, *points), planes, maps) for b in bands]
            self._groups.append((sampling, parts))
        self._parts = [part for _, parts in self._groups for part in parts]
        self._sizes = [len(part.nodes) * len(part.modes) for part in self._parts]
        self.size = sum(self._sizes)

    def __call__(self, control: Tensor) -> Tensor:
        noise, sampled = iter(self._split(control)), []
        for sampling, parts in self._groups:
            errors = control.new_zeros(len(sampling.points), self._planes)
            for part in parts:
                part.add(next(noise), errors)
            sampled.append(sampling.matrix @ errors.flatten())
        return torch.stack(sampled).sum(0)

    def adjoint(self, dual: Tensor, control: Tensor) -> None:
        noise = iter(self._split(control))
        for sampling, parts in self._groups:
            errors = (sampling.matrix.T @ dual).view(len(sampling.points), -1)
            for part in parts:
                part.adjoint(errors, next(noise))

    def select(self, whole: Sequence[Tensor]) -> Tensor:
        """A control from each band's values (node, mode) at all nodes and modes."""
        pairs = zip(whole, self._parts, strict=True)
        return torch.cat([own[_cells(part)].flatten() for own, part in pairs])

    def expand(self, control: Tensor) -> list[Tensor]:
        """The reverse of `select`, with zeros elsewhere."""
        whole = [control.new_zeros(len(b.lattice), _width(b)) for b in self.basis.bands]
        for own, part, noise in zip(whole, self._parts, self._split(control), strict=True):
            own[_cells(part)] = noise
        return whole

    def pool(self, squares: Tensor) -> Floats:
        """Sums (place, mode) of values that are laid out like the control."""
        pairs = zip(self.basis.bands, self.expand(squares), strict=True)
        return torch.cat([band.from_map.T @ own for band, own in pairs], 1).cpu().double().numpy()

    def _split(self, control: Tensor) -> list[Tensor]:
        pairs = zip(control.split(self._sizes), self._parts, strict=True)
        return [own.view(len(part.nodes), len(part.modes)) for own, part in pairs]


def _width(band: Band) -> int:
    return len(band.values)


def _cells(part: Synthesis) -> tuple[Tensor, Tensor]:
    return torch.tensor(part.nodes)[:, None], torch.tensor(part.modes)


class EnsembleTerm:
    """Each member's perturbation times a smooth field of weights of its own (Lorenc 2003).

    The fields' correlation is the localisation. The control is their noise (node, level, member).
    """

    def __init__(
        self, members: State, perturbations: Tensor, places: Places, length_km: float, depth: float
    ) -> None:
        """`perturbations` (superob, member) are the equivalents' at each superob's own time."""
        self._members, self._length = members, length_km
        self._grid = carrier(3.2 * length_km, members.grid)  # Weights need not be smooth.
        self._heights = np.log([channel.level or 1000 for channel in members.channels])
        reach = GROUND - min(self._heights.min(), GROUND - 1e-3)
        self._knots = GROUND - np.linspace(reach, 0, int(np.ceil(1.5 * reach / depth)) + 1)
        centres = np.arange(GROUND, GROUND - reach - SPACING * depth, -SPACING * depth)
        profile = bump(self._knots[:, None] - centres, depth)
        profile /= np.linalg.norm(profile, axis=1, keepdims=True)
        self._profile = torch.tensor(profile).to(perturbations)  # (knot, level)
        self._kernel = grid_kernel(length_km, self._grid)
        corners = bilinear(self._grid, places.lat, places.lon)
        self._sampling = Sparse(row_products(corners, self._hats(places.height)))
        # Linear interpolation takes this much from the weights' variance, on average.
        steps = np.r_[[111 * self._grid.spacing / length_km] * 2, np.ptp(self._knots[:2]) / depth]
        self._scale = (
            float((members.members - 1) * np.prod(2 / 3 + np.exp(-0.5 * steps**2) / 3)) ** -0.5
        )
        self._perturbations = perturbations * self._scale
        self.variance = perturbations.var(1)  # (superob,)
        self._shape = (len(self._kernel.nodes), len(centres), members.members)
        self.size = int(np.prod(self._shape))

    def __call__(self, control: Tensor) -> Tensor:
        weights = self._sampling @ self._weights(control).flatten(0, 1)
        return weights.mul_(self._perturbations).sum(1)

    def adjoint(self, dual: Tensor, control: Tensor) -> None:
        weights = self._sampling.T @ (self._perturbations * dual[:, None])
        knots = self._kernel.value.T @ weights.view(-1, len(self._knots) * self._shape[2])
        knots = knots.view(self._shape[0], len(self._knots), -1)
        torch.matmul(self._profile.T, knots, out=control.view(self._shape))

    def fields(self, control: Tensor) -> Tensor:
        """The increment (channel, lat, lon), on the members' grid."""
        members, mean = self._members, self._members.mean().values[0]
        weights = self._weights(control).permute(2, 1, 0).unflatten(2, self._grid.shape)
        hats = torch.tensor(self._hats(self._heights).toarray()).to(mean) * self._scale
        total = torch.zeros_like(mean)
        for member, own in zip(members.values, weights, strict=True):
            own = resample(own, self._grid, members.grid)
            total.addcmul_(member - mean, torch.tensordot(hats, own, 1))
        return mend_poles(members.with_values(total[None])).values[0]

    def _weights(self, control: Tensor) -> Tensor:
        """(grid point, knot, member)"""
        knots = self._profile @ control.view(self._shape)
        return (self._kernel.value @ knots.flatten(1)).view(-1, *knots.shape[1:])

    def _hats(self, height: Floats) -> csr_array:
        """Linear interpolation (height, knot)."""
        position = np.interp(height, self._knots, np.arange(len(self._knots)))
        return csr_array((1 - np.abs(position[:, None] - np.arange(len(self._knots)))).clip(min=0))


class MatrixTerm:
    """Errors that reports share, given as an explicit matrix (superob, control)."""

    def __init__(self, matrix: csr_array) -> None:
        self._matrix, self.size = Sparse(matrix), matrix.shape[1]

    def __call__(self, control: Tensor) -> Tensor:
        return self._matrix @ control

    def adjoint(self, dual: Tensor, control: Tensor) -> None:
        control.copy_(self._matrix.T @ dual)
