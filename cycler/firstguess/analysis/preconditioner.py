"""A sparse approximate inverse of the departures' covariance (Vecchia 1988).

The superobs are put in a scattered order, and each is regressed on the nearest few before it. Early
ones are far apart and so carry the large scales, which are what slows a plain solve. The covariance
here is a close likeness of the true one; it changes how fast a solve ends, and not where.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from functools import partial

import numpy as np
import torch
from scipy.sparse import csr_array

from firstguess.core.sparse import bilinear
from firstguess.covariance.basis import MAP, Basis, Variances
from firstguess.covariance.modes import Source
from firstguess.covariance.statistics import SOUNDING_DEPTHS, forecast_variance
from firstguess.observing.departures import pressure_of
from firstguess_kernels.backend import side_by_side
from firstguess_kernels.sparse import Sparse
from firstguess_kernels.vecchia import LARGEST_SET, Sites, inverse_root
from firstguess_kernels.vecchia.search import earlier
from firstguess_obsproc.grid import EARTH_RADIUS_KM, Floats, cartesian
from firstguess_obsproc.observations import OCCULTED, Observations, Variable
from firstguess_obsproc.poles import EASTWARD
from firstguess_obsproc.superobs import Index

_HEIGHTS = (Variable.GH, Variable.PS, Variable.MSL, *OCCULTED)
_TEMPERATURES, _WINDS = (Variable.T, Variable.TV), (Variable.U, Variable.V)
_MASS = _HEIGHTS + _TEMPERATURES
# Who takes how many neighbours, among whom, and how many km a unit of ln p counts for. Heights
# need the most, for they are precise beside their background and share errors along a sounding.
_NEIGHBOURS = (
    (_WINDS, 9, _WINDS + _MASS, 1500),
    (_MASS, 15, _MASS, 300),
    (_HEIGHTS, 15, _HEIGHTS, 1500),
    (_TEMPERATURES, 9, _TEMPERATURES, 1500),
    *(((own,), 9, (own,), 1500) for own in (*_WINDS, Variable.Q)),
)
_KIND_STEP = 0.2  # Superobs whose unit vectors of weights round alike see the same of a column.
_MOST_KINDS = 250  # for the work grows with their square
# Shares of the background's variance, and of the members', that the likeness is taken to miss.
_UNLIKE, _UNLIKE_FLOW = 0.001, 0.02


# The learned term's equivalents (superob, pattern), with its length in km and its depth.
Patterns = tuple[Floats, float, float]


@dataclass(frozen=True)
class Likeness:
    """Of the background's covariance between the superobs: see `Sites`."""

    spread: Floats  # (superob,)
    sight: Floats
    covariances: Variances


class Preconditioner:
    def __init__(
        self,
        table: Observations,
        basis: Basis,
        weights: csr_array,
        profile: Index,
        device: torch.device,
    ) -> None:
        """`weights` (superob, plane) are the tangent linear's. `profile` numbers the soundings."""
        self._basis, self._profile = basis, profile
        lat, lon = table.lat.astype(float), table.lon.astype(float)
        self._height = np.log(pressure_of(table) / 100)
        self._position, self._places = cartesian(lat, lon), bilinear(MAP, lat, lon)
        variable = table.variable.astype(np.int64)
        typical = np.sqrt(basis.plane_variance(forecast_variance(basis.modes, {})).mean(0))
        reach = csr_array(weights * typical)
        self._size = np.sqrt(reach.power(2).sum(1)) + 1e-30
        self._kind = _kinds(variable, csr_array(reach / self._size[:, None]))
        count = np.bincount(self._kind)
        share = 1 / (self._size * count[self._kind])
        mean = csr_array((share, (self._kind, np.arange(len(table))))) @ weights
        self._columns = _columns(basis, mean.toarray()).astype(np.float32)
        self._sight = _sight(variable, lat, lon)
        self._sets = Sparse.of(_conditioning(self._position, self._height, variable)).to(device)

    def likeness(self, variance: Variances) -> Likeness:
        """Its shapes are those of the whole globe, and its sizes those of each superob's place."""
        columns, kind, seen = self._columns, self._kind, np.square(self._sight).sum(2)
        corners, shares = self._places.indices.reshape(-1, 4), self._places.data.reshape(-1, 4)
        fields = (np.square(columns) @ variance.T)[:, kind[:, None], corners]
        spread = self._size * np.sqrt(((fields * shares).sum(2).T * seen).sum(1))

        weight = np.sqrt(self._places.sum(0), dtype=np.float32)
        usual = columns * np.sqrt(weight @ variance / weight.sum())
        bands = [usual[:, :, band.modes] for band in self._basis.bands]
        covariances = np.array([own @ own.mT for own in bands]).transpose(2, 3, 0, 1).copy()
        plain = (np.square(usual).sum(2).T[kind] * seen).sum(1)
        sight = self._sight * (spread / np.sqrt(plain + 1e-40))[:, None, None]
        return Likeness(spread, sight, covariances)

    def root(
        self,
        likeness: Likeness,
        error: Floats,
        shared: Floats,
        flow: Floats,
        decoded: Patterns | None = None,
    ) -> Sparse:
        """U, where UᵀU is about the inverse covariance of the departures over their own errors.

        `shared` are the soundings' deviations (superob, part), and `flow` is the variance that the
        localised terms give each superob.
        """
        patterns, length_km, depth = decoded or (np.zeros((len(error), 0)), 1, 1)
        heights = self._height[:, None] / SOUNDING_DEPTHS
        sites = Sites(
            self._position / self._basis.bands[0].lattice.length_km,
            likeness.sight / error[:, None, None],
            self._kind,
            likeness.covariances,
            1 + (_UNLIKE * likeness.spread**2 + _UNLIKE_FLOW * flow) / error**2,
            self._profile,
            np.stack([shared / error[:, None], heights], 2),
            patterns / error[:, None],
            np.c_[self._position / length_km, self._height / depth],
        )
        return inverse_root(sites, self._sets)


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


def _sight(variable: Index, lat: Floats, lon: Floats) -> Floats:
    """(superob, field, 4): see `Sites`."""
    east, north = cartesian(0 * lat, lon + 90), cartesian(lat + 90, lon)
    u, v = ((variable == wind)[:, None] / EARTH_RADIUS_KM for wind in (Variable.U, Variable.V))
    scalar = ~np.isin(variable, (Variable.U, Variable.V))
    first = np.c_[scalar * np.sin(np.radians(lat)), v * east - u * north]
    return np.stack([first, np.c_[scalar, u * east + v * north]], 1)


def _conditioning(position: Floats, height: Floats, variable: Index) -> csr_array:
    """Each superob's row holds some earlier superobs, and last itself."""
    order = np.random.default_rng(0).permutation(len(variable))
    sets = np.full((len(order), LARGEST_SET - 1), -1, np.int32)

    def search(takers: Sequence[int], count: int, among: Sequence[int], km: float) -> list[Index]:
        own = order[np.isin(variable[order], among)]
        asking = np.isin(variable[own], takers)
        found = earlier(np.c_[position[own], km * height[own]], asking, count)
        return [own[asking], np.append(own, -1)[found[asking]]]

    taken = np.zeros(len(order), int)
    for rows, found in side_by_side(torch.empty(0), [partial(search, *own) for own in _NEIGHBOURS]):
        first = taken[rows].max(initial=0)
        sets[rows, first : first + found.shape[1]], taken[rows] = found, first + found.shape[1]
    sets.sort(1)
    sets = np.c_[sets, np.arange(len(order), dtype=np.int32)]
    kept = (sets >= 0) & (np.diff(sets, axis=1, append=np.int32(-1)) != 0)
    index, starts = sets[kept], np.r_[0, kept.sum(1).cumsum()].astype(np.int32)
    return csr_array((np.empty(len(index), np.float32), index, starts), shape=(len(sets),) * 2)
