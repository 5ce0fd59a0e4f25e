"""Variational bias correction: the coefficients β that minimise the analysis's own cost.

    J(β, μ) = |d − P δβ − H μ|² in the metric of H B Hᵀ + R,  plus the priors of δβ and μ

The state has been eliminated, which leaves a small regression. μ is an error of the background
that is the same all over the globe. Without it the coefficients would follow a biased model, for B
takes such an error to be tiny. With it, they follow the anchors: soundings and occultations.

The metric is Vecchia's approximation, on a sample of the corrected superobs and of the anchors.
All of a series are given the errors of a typical one. Their own depend on the background's humidity
and on cloud, as their departures do, and would put the mean off by kelvins.
"""

from __future__ import annotations

import numpy as np
from scipy.sparse import csr_array
from torch import Tensor

from firstguess.analysis.preconditioner import with_themselves
from firstguess.core.sparse import bilinear, by_entry, summed
from firstguess.covariance.background import BackgroundErrors
from firstguess.covariance.basis import proportion
from firstguess.covariance.statistics import Statistics
from firstguess.observing.operator import Jacobian
from firstguess.observing.sites import split
from firstguess.observing.space import ObsSpace
from firstguess.observing.varbc import TERMS, Coefficients, Correction
from firstguess_kernels.sparse import Sparse
from firstguess_kernels.transfers import downloaded, uploaded
from firstguess_kernels.vecchia import Sites, inverse_root
from firstguess_kernels.vecchia.search import earlier
from firstguess_obsproc import types
from firstguess_obsproc.grid import cartesian

_CORRECTED, _ANCHORS = 10_000, 4000  # superobs in the sample
_NEIGHBOURS, _KM = 20, 600  # that each is regressed on; and what a unit of ln p counts for
_PILED_UP = 10  # the most that μ may be, in errors of the background


class BiasRegression:
    def __init__(
        self, correction: Correction, obs: ObsSpace, H: Jacobian, B: BackgroundErrors, θ: Statistics
    ) -> None:
        self._prior, table, random = correction.prior, obs.H.table, np.random.default_rng(0)
        predictors = csr_array(obs.averaging @ correction.predictors)
        self._predictors, constants = Sparse.of(predictors), predictors[:, ::TERMS].tocoo()
        self._seen = np.bincount(constants.col, minlength=len(self._prior.key)) > 0

        anchors = np.flatnonzero(types.ask(table, lambda one, part: one.anchors(part), bool))
        each = _CORRECTED // self._seen.sum()
        parts = [random.permutation(rows)[:each] for rows in split(constants.row, constants.col)]
        rows = np.concatenate([*parts, random.permutation(anchors)[:_ANCHORS]])
        order = random.permutation(len(rows))
        self._rows = rows = rows[order]
        ends = np.cumsum([len(part) for part in parts])
        self._series = np.split(order.argsort(), ends)[:-1]  # their places in the sample
        lat, lon = table.lat[rows], table.lon[rows]
        points = np.c_[cartesian(lat, lon), _KM * obs.H.log_pressure[rows]]
        nearest = earlier(points, np.ones(len(rows), bool), _NEIGHBOURS)
        self._sets = Sparse.of(with_themselves(nearest)).to(obs.innovation.device)

        # μ may be as large as the background's error at one place, and has its shapes in a column.
        size, shapes = np.linalg.eigh(B.static.correlation(θ))
        fields = proportion(B.static.mean).clamp(min=1e-12), B.std(θ).values[0]
        scale, std = downloaded(*(field.flatten(1) for field in fields))
        maps = scale * np.median(std / scale, 1, keepdims=True)
        corners = bilinear(B.static.mean.grid, lat, lon)
        column = H.column[rows]
        uniform = summed(by_entry(column, maps, corners), column)
        # Where no anchor holds it, as in the highest humidity, it piles up from cycle to cycle.
        uniform = uniform @ (shapes * np.sqrt(size.clip(min=0))) * min(1 + θ.cycles, _PILED_UP)
        for members in self._series:
            uniform[members] = np.median(uniform[members], 0)
        self._design = np.hstack([predictors[rows].toarray(), uniform], dtype=np.float32)

    def __call__(
        self, innovation: Tensor, error: Tensor, sites: Sites
    ) -> tuple[Tensor, Coefficients]:
        """What each superob's bias gains, and the new coefficients of the series that have any."""
        prior, columns = self._prior, downloaded(innovation, error)
        departure, deviation = (column[self._rows] for column in columns)
        sample = Sites._make(x if x is sites.covariances else x[self._rows] for x in sites)
        for members in self._series:
            size = sample.sight[members, 1, 0]
            typical = members[size.argsort()[len(size) // 2]]
            sample.sight[members] *= (sample.sight[typical, 1, 0] / (size + 1e-30))[:, None, None]
            for column in (sample.kind, sample.noise, deviation):
                column[members] = column[typical]
            sample.patterns[members] = 0
        (scaled,) = uploaded(error, np.c_[self._design, departure] / deviation[:, None])
        whitened = (inverse_root(sample, self._sets) @ scaled).double()
        gram = (whitened.T @ whitened).cpu().numpy()

        β, precision = slice(prior.mean.size), np.eye(len(gram) - 1)
        precision[β, β] = np.linalg.inv(prior.covariance)
        covariance = np.linalg.inv(gram[:-1, :-1] + precision)
        change = (covariance[β] @ gram[:-1, -1]).reshape(-1, TERMS)
        posterior = Coefficients(prior.key, prior.mean + change, covariance[β, β])
        return self._predictors @ error.new_tensor(change.ravel()), posterior[self._seen]
