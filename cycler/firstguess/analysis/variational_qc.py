"""Variational quality control: a report's error comes from one of a few Gaussians, ever wider."""

from __future__ import annotations

import numpy as np
import torch
from torch import Tensor

from firstguess.analysis.preconditioner import with_themselves
from firstguess.observing.space import ObsSpace
from firstguess_kernels.sparse import Sparse
from firstguess_kernels.transfers import constant, uploaded
from firstguess_kernels.vecchia import Sites, inverse_root
from firstguess_kernels.vecchia.search import around
from firstguess_obsproc import types
from firstguess_obsproc.grid import cartesian
from firstguess_obsproc.groups import Index

WIDTHS = np.array([1.0, 2.2, 5.0, 30.0])  # of sound, poor, wrong and absurd reports
SHARES = np.array([0.93, 0.05, 0.017, 0.003])
REJECTION_WEIGHT = 0.005  # Less than this is as good as none.
_CORE = SHARES[:2].sum() / (SHARES * WIDTHS**2)[:2].sum()
MIXTURE = np.c_[_CORE * WIDTHS**2, SHARES].tolist()  # (variance, share) of each Gaussian
_FAINTEST = (-60.0, -60.0, -60.0, -30.0)  # ln of each one's least likelihood
_PRIOR_REPORTS = 200  # the weight of those shares against a cycle's own
_NEIGHBOURS, _KM = 10, 1000  # that a superob is estimated from; and what a unit of ln p counts for
_MEDIAN_SQUARE = 0.455  # of a normal number
_TOLERATED, _FEWEST = 2.0, 50  # times that, and superobs to take a median of


def neighbour_sets(obs: ObsSpace) -> Sparse:
    """Each superob's row holds the nearest others of its family, and last itself."""
    table = obs.H.table
    points = np.c_[cartesian(table.lat, table.lon), _KM * obs.H.log_pressure]
    sets = np.empty((len(table), _NEIGHBOURS + 1), np.int64)
    for rows in map(np.flatnonzero, types.families(table).values()):
        sets[rows] = np.append(rows, -1)[around(points[rows], _NEIGHBOURS + 1)]
    sets[sets == np.arange(len(sets))[:, None]] = -1
    return Sparse.of(with_themselves(sets)).to(obs.innovation.device)


def leave_one_out(sites: Sites, neighbours: Sparse) -> Tensor:
    """Each innovation's variance about its neighbours' estimate of it, over its own error's.

    With all the others as neighbours, that is one over the diagonal of (H B Hᵀ + R)⁻¹.
    """
    root = inverse_root(sites, neighbours)
    return root.weights[root.starts[1:] - 1] ** -2


def credible(variance: Tensor, dual: Tensor, series: Index) -> Tensor:
    """Leave-one-out variances, scaled down where they would condemn most superobs of a series.

    A superob misses its estimate by `dual * variance`, so too large a variance makes sound ones
    look wrong. A few neighbours give too large a one where the background is far worse than they.
    """
    squares = (dual.square() * variance).cpu().numpy()
    excess = np.ones(series.max() + 1, np.float32)
    for code in np.flatnonzero(np.bincount(series) >= _FEWEST):
        excess[code] = np.median(squares[series == code]) / _MEDIAN_SQUARE / _TOLERATED
    return variance / uploaded(variance, excess.clip(min=1)[series])[0]


def weights(misfit: Tensor, uncertainty: Tensor, by_class: Sparse, votes: Tensor) -> Tensor:
    """The precision that each report deserves, as a multiple of what its stated error gives.

    `misfit` is its distance from what the background and all other reports say, and `uncertainty`
    the variance of that estimate, both in stated errors. Each class (class, report) has its own
    shares of the Gaussians, toward which a report counts by its `votes`. The stated error is the
    standard deviation of its sound and poor reports together.
    """
    prior, squares, faintest = (constant(x, misfit) for x in (SHARES, WIDTHS**2, _FAINTEST))
    shares, exponent = prior.expand(len(by_class), -1), -0.5 * misfit.square()[:, None]
    for _ in range(6):  # expectation-maximisation of the shares
        core = shares[:, :2].sum(1) / (shares[:, :2] @ squares[:2])
        variance, chance = (by_class.T @ torch.cat([core[:, None] * squares, shares], 1)).chunk(
            2, 1
        )
        precision = (variance + uncertainty[:, None]).reciprocal_()
        # Beyond all reason, the widest Gaussian takes the report.
        chance = (exponent * precision).clamp_(min=faintest).exp_() * chance * precision.sqrt()
        chance /= chance.sum(1, keepdim=True)
        shares = by_class @ (chance * votes[:, None]) + _PRIOR_REPORTS * prior
    # The Gaussian that moves the state as far as the mixture does.
    pull = chance * precision
    return pull.sum(1) / (pull * variance).sum(1)
