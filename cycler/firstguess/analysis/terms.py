"""The terms of the hybrid cost: linear maps from white noise to superobs, with their adjoints."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Protocol

import numpy as np
import torch
from scipy.sparse import csr_array
from torch import Tensor
from torch.nn import functional as F

from firstguess.core.sparse import bilinear, compact, row_products, scaled_by
from firstguess.covariance.basis import Basis, Variances
from firstguess.covariance.lattice import Noise
from firstguess.covariance.localised import Localised
from firstguess.covariance.synthesis import Layout, node_deviations
from firstguess_kernels.sparse import Sparse, aligned
from firstguess_kernels.synthesis import by_node
from firstguess_kernels.transposing import transposed
from firstguess_obsproc.grid import Floats, Grid


class Term(Protocol):
    """Its control is white. A `deviation` of the same shapes multiplies it."""

    def forward(self, control: Noise, deviation: Noise) -> Tensor:
        """What the control adds to the model equivalents (superob,)."""

    def adjoint(self, dual: Tensor, deviation: Noise) -> Noise: ...

    def covariance(self, dual: Tensor, deviation: Noise) -> Tensor:
        """The adjoint, and forward again."""


@dataclass(frozen=True)
class Places:
    """Of the superobs: arrays of shape (superob,)."""

    lat: Floats
    lon: Floats
    height: Floats  # ln(p / hPa)


class StaticTerm:
    """The static covariance's square root, seen through the operators' tangent linear."""

    def __init__(
        self, basis: Basis, grid: Grid, maps: Tensor, places: Places, jacobian: csr_array
    ) -> None:
        """`maps` are the planes' (plane, lat, lon), and `jacobian` is (superob, channel)."""
        weights, flat = csr_array(jacobian[:, basis.plane_channel]), maps.flatten(1).cpu().numpy()
        corners = bilinear(grid, places.lat, places.lon)
        self.weights = scaled_by(weights, flat, corners)  # (superob, plane)
        (weights, planes), (corners, points) = compact(weights), compact(corners)
        layout = Layout(basis, planes, maps.device)
        self._basis, self._like, self.pyramid = basis, maps[:0], layout.at(grid, points)
        pairs = zip(basis.bands, self.pyramid.nodes, strict=True)
        self._from_map = [band.from_map[nodes] for band, nodes in pairs]

        parts = (weights.data, layout.columns[weights.indices].astype(np.int32), weights.indptr)
        matrix = row_products(corners, csr_array(parts, shape=(weights.shape[0], layout.width)))
        scale = np.zeros(self.pyramid.shape, np.float32)
        scale[:, layout.columns] = flat[planes].take(points, 1).T
        matrix.data *= scale.take(matrix.indices)
        self._sampling = Sparse.of(matrix)  # (superob, point × column)

    def forward(self, control: Noise, deviation: Noise) -> Tensor:
        return self._sampling @ self.pyramid.forward(control, deviation).flatten()

    def adjoint(self, dual: Tensor, deviation: Noise) -> Noise:
        return self.pyramid.adjoint(self._errors(dual), deviation)

    def covariance(self, dual: Tensor, deviation: Noise) -> Tensor:
        return self._sampling @ self.pyramid.covariance(self._errors(dual), deviation).flatten()

    def deviation(self, variance: Variances) -> Noise:
        """From the modes' variances (place, mode)."""
        return node_deviations(self._basis, variance, self._like, self._from_map)

    def pool(self, squares: Noise) -> Variances:
        """Sums (place, mode) of values that are laid out like the control."""
        pairs = zip(self._from_map, squares, strict=True)
        return torch.cat([from_map.T @ by_node(own) for from_map, own in pairs], 1).cpu().numpy()

    def _errors(self, dual: Tensor) -> Tensor:
        errors = self.pyramid.errors()
        self._sampling.transposed_times(dual, errors.flatten())
        return errors


class LocalisedTerm:
    """The members' perturbations or the decoder's patterns, each times its field of weights."""

    def __init__(self, errors: Localised, equivalents: Tensor, places: Places) -> None:
        """`equivalents` (pattern, superob) are the patterns', at each superob's own time."""
        self.errors, count = errors, len(equivalents)
        corners = bilinear(errors.grid, places.lat, places.lon)
        self._sampling = Sparse.of(row_products(corners, errors.hats(places.height)))
        self._equivalents = transposed(F.pad(equivalents, (0, 0, 0, aligned(count) - count)))
        self.variance = errors.share * self._equivalents.norm(dim=1).square_().cpu().numpy()

    @property
    def patterns(self) -> Floats:
        """(superob, pattern), whose squares sum to `variance`"""
        own = self._equivalents[:, : self.errors.states.members].cpu().numpy()
        return np.asarray(self.errors.share**0.5 * own)

    def forward(self, control: Noise, deviation: Noise) -> Tensor:
        return self._sampled(self.errors.pyramid.forward(control, deviation))

    def adjoint(self, dual: Tensor, deviation: Noise) -> Noise:
        return self.errors.pyramid.adjoint(self._weights(dual), deviation)

    def covariance(self, dual: Tensor, deviation: Noise) -> Tensor:
        return self._sampled(self.errors.pyramid.covariance(self._weights(dual), deviation))

    def _sampled(self, weights: Tensor) -> Tensor:
        return self._sampling.dots(weights.view(self._sampling.columns, -1), self._equivalents)

    def _weights(self, dual: Tensor) -> Tensor:
        weights = self.errors.pyramid.errors()
        self._sampling.outer(dual, self._equivalents, weights.view(self._sampling.columns, -1))
        return weights


class MatrixTerm:
    """Errors that reports share, given as an explicit matrix (superob, control)."""

    def __init__(self, matrix: csr_array) -> None:
        self._adjoint = Sparse.of(matrix.T)

    def forward(self, control: Noise, deviation: Noise) -> Tensor:
        return self._adjoint.transposed_times(control[0] * deviation[0])

    def adjoint(self, dual: Tensor, deviation: Noise) -> Noise:
        return [(self._adjoint @ dual).mul_(deviation[0])]

    def covariance(self, dual: Tensor, deviation: Noise) -> Tensor:
        return self._adjoint.gram(dual, deviation[0])
