"""An approximation of H B Hᵀ + R that is cheap to evaluate between any two superobs.

The static modes keep their sizes at each superob's place, and take the shapes of the whole globe.
"""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np
from scipy.cluster.vq import vq
from scipy.sparse import csr_array
from torch import Tensor

from firstguess.core.sparse import bilinear, compact
from firstguess.covariance.basis import MAP, Basis
from firstguess.covariance.modes import Source
from firstguess.covariance.observation import SuperobErrors
from firstguess.covariance.static import StaticRoot
from firstguess.covariance.statistics import SOUNDING_DEPTHS, Statistics, forecast_variance
from firstguess.covariance.term import Approximation, Patterns
from firstguess.observing.departures import as_array
from firstguess_kernels.vecchia import Sites
from firstguess_obsproc import types
from firstguess_obsproc.grid import EARTH_RADIUS_KM, Floats, cartesian
from firstguess_obsproc.groups import Index
from firstguess_obsproc.observations import Variable
from firstguess_obsproc.poles import EASTWARD

_KIND_STEP = 0.2  # Superobs whose unit vectors of weights round alike see the same of a column.
_MOST_KINDS = 250  # for the work grows with their square
_UNAPPROXIMATED = 0.001  # share of the modes' variance that it is taken to miss
_CLUSTERS, _UNAPPROXIMATED_DEEP = 150, 0.003  # likewise, of superobs that see a whole column


class ApproximateCovariance:
    """`Sites` says what its arrays mean."""

    spread: Floats  # (superob,): the background's error, by the modes

    def __init__(self, static: StaticRoot, R: SuperobErrors) -> None:
        H, weights = static.H.H, static.plane_weights
        self._basis, self._R, self._height = static.term.basis, R, H.log_pressure
        lat, lon = H.table.lat.astype(float), H.table.lon.astype(float)
        self._position, self._places = cartesian(lat, lon), bilinear(MAP, lat, lon)
        basis, variable = self._basis, H.table.variable.astype(np.int64)
        typical = np.sqrt(basis.plane_variance(forecast_variance(basis.modes, {})).mean(0))
        reach = csr_array(weights * typical)
        self._size = np.sqrt(reach.power(2).sum(1)) + 1e-30
        directions = csr_array(reach / self._size[:, None])
        deep = types.look_up(variable, lambda v: v.place == "column")
        self._kind, self._missed = np.zeros(len(H), np.int64), np.full(len(H), _UNAPPROXIMATED)
        self._kind[~deep] = _kinds(variable[~deep], directions[~deep])
        if deep.any():  # The overlap of their channels is only as exact as their kinds are.
            cluster, apart = _clusters(compact(directions[deep])[0].toarray())
            self._kind[deep] = cluster + self._kind[~deep].max(initial=-1) + 1
            self._missed[deep] += apart**2 + _UNAPPROXIMATED_DEEP
        share = 1 / (self._size * np.bincount(self._kind)[self._kind])
        mean = csr_array((share, (self._kind, np.arange(len(H))))) @ weights
        self._columns = _columns(basis, mean.toarray()).astype(np.float32)
        self._directions = _directions(variable, lat, lon)

    def update(self, parts: Sequence[Approximation], θ: Statistics) -> None:
        columns, kind, seen = self._columns, self._kind, np.square(self._directions).sum(2)
        variance = np.asarray(sum(part.modes for part in parts))
        corners, shares = self._places.indices.reshape(-1, 4), self._places.data.reshape(-1, 4)
        fields = (np.square(columns) @ variance.T)[:, kind[:, None], corners]
        self.spread = self._size * np.sqrt(((fields * shares).sum(2).T * seen).sum(1))

        weight = np.sqrt(self._places.sum(0), dtype=np.float32)
        usual = columns * np.sqrt(weight @ variance / weight.sum())
        bands = [usual[:, :, band.modes] for band in self._basis.bands]
        self._covariances = np.array([band @ band.mT for band in bands]).transpose(2, 3, 0, 1)
        plain = (np.square(usual).sum(2).T[kind] * seen).sum(1)
        self._jacobian = self._directions * (self.spread / np.sqrt(plain + 1e-40))[:, None, None]

        self._rest = self._missed * self.spread**2 + sum(part.variance for part in parts)
        none = Patterns(np.zeros((len(kind), 0)), 1, 1)
        self._patterns, *others = [part.patterns for part in parts if part.patterns] or [none]
        self._rest += sum(np.square(patterns.values).sum(1) for patterns in others)
        self._soundings = self._R.soundings(θ)

    def sites(self, superob_error: Tensor) -> Sites:
        error, (sounding, shared) = as_array(superob_error)[:, None], self._soundings
        patterns, length_km, depth = self._patterns
        return Sites(
            self._position / self._basis.bands[0].lattice.length_km,
            self._jacobian / error[:, None],
            self._kind,
            self._covariances,
            1 + self._rest / error[:, 0] ** 2,
            sounding,
            np.stack([shared / error, self._height[:, None] / SOUNDING_DEPTHS], 2),
            patterns / error,
            np.c_[self._position / length_km, self._height / depth],
        )


def _kinds(variable: Index, directions: csr_array) -> Index:
    """A number for each variable and each way of weighting the planes."""
    mixer = np.random.default_rng(0).integers(2**30, size=directions.shape[1])
    step, rounded = _KIND_STEP, directions.copy()
    while True:
        rounded.data = np.rint(directions.data / step)
        kinds, kind = np.unique(rounded @ mixer + variable, return_inverse=True)
        if len(kinds) <= _MOST_KINDS:
            return kind
        step *= 1.2


def _clusters(directions: Floats) -> tuple[Index, Floats]:
    """Kinds for weights that vary with the weather, and each one's distance from its kind's.

    This is one step of k-means. More steps multiply the rounding in which two devices differ, and
    the solve stops too early to forget its preconditioner.
    """
    sample = np.random.default_rng(0).permutation(directions)[: 60 * _CLUSTERS]
    nearest = vq(sample, sample[:_CLUSTERS], check_finite=False)[0]
    centres = np.array([sample[nearest == seed].mean(0) for seed in np.unique(nearest)])
    cluster, apart = vq(directions, centres, check_finite=False)
    return np.unique(cluster, return_inverse=True)[1], apart


def _columns(basis: Basis, weights: Floats) -> Floats:
    """What each kind (kind, plane) sees of each mode, as (field, kind, mode).

    The first field is the streamfunction, which balanced heights follow. The second is the rest.
    """
    scalars, winds = np.split(weights, [basis.scalar_planes], 1)
    planes = basis.plane_channel[basis.scalar_planes :]
    east = np.array([basis.channels[plane].variable in EASTWARD for plane in planes], bool)
    by_x, by_y = np.concatenate([band.gradients for band in basis.bands]).swapaxes(0, 1)
    values = scalars @ np.concatenate([band.values for band in basis.bands]).T
    balanced = basis.modes.source == Source.BALANCED
    first = values * balanced + winds @ np.where(east, -by_y, by_x).T
    return np.stack([first, values * ~balanced + winds @ np.where(east, by_x, by_y).T])


def _directions(variable: Index, lat: Floats, lon: Floats) -> Floats:
    """(superob, field, 4): the weight of each field's value, and of its slope along each axis."""
    east, north = cartesian(0 * lat, lon + 90), cartesian(lat + 90, lon)
    u, v = ((variable == wind)[:, None] / EARTH_RADIUS_KM for wind in (Variable.U, Variable.V))
    scalar = ~np.isin(variable, (Variable.U, Variable.V))
    first = np.c_[scalar * np.sin(np.radians(lat)), v * east - u * north]
    return np.stack([first, np.c_[scalar, u * east + v * north]], 1)
