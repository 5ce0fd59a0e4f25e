"""R, the errors of reports: each one's own, and those shared in a superob or along a sounding."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace
from functools import cached_property
from typing import NamedTuple

import numpy as np
import torch
from scipy.sparse import csr_array
from torch import Tensor

from firstguess.covariance.effects import Effects, SumsOfSquares, multipliers
from firstguess.covariance.modes import GROUND, SPACING, bump
from firstguess.covariance.statistics import (
    PARTS,
    REPORT_CLASSES,
    SOUNDING_DEPTHS,
    Statistics,
    report_classes,
    report_factors,
)
from firstguess.covariance.term import LinearMap
from firstguess.covariance.tuning import Tuner
from firstguess.observing.space import ObsSpace
from firstguess_kernels.sparse import Sparse
from firstguess_kernels.transfers import downloaded, uploaded
from firstguess_obsproc.grid import Floats
from firstguess_obsproc.observations import Observations, Variable
from firstguess_obsproc.qc import station_codes
from firstguess_obsproc.superobs import Index
from firstguess_obsproc.types.in_situ import IN_SITU

_LARGEST_SQUARE = 16.0  # No whitened residual counts for more in the learning.
_SOUNDINGS = (120, 132, 220, 221, 223, 229, 232)  # balloons, dropsondes and profilers
# Shares of the parts of an error's variance before any learning: in general, and of a sounding.
# Heights are sums of the temperatures below them, so nearly all of their error is shared.
_PLAIN, _SHARES, _HEIGHT_SHARES = (0.6, 0.4, 0, 0), (0.5, 0.3, 0.15, 0.05), (0.1, 0.05, 0.3, 0.55)


class ObsErrors:
    """Variances are multiples of the square of the table's `error`, for each (part, class)."""

    def __init__(self, table: Observations) -> None:
        self._table = table
        self.classes, self.class_of = np.unique(report_classes(table), return_inverse=True)
        self.factors = report_factors(self.classes)
        kind, variable, layer = np.unravel_index(self.classes, REPORT_CLASSES)
        self._sounding = np.isin(kind, _SOUNDINGS) & (layer < REPORT_CLASSES[2] - 1)
        self._sounding &= np.isin(variable, IN_SITU.codes)
        shares = np.where((variable == Variable.GH)[:, None], _HEIGHT_SHARES, _SHARES)
        self._shares = np.where(self._sounding[:, None], shares, _PLAIN).T

    @cached_property
    def profile(self) -> Index:
        """A number for each sounding."""
        table = self._table
        six_hours = (table.time.astype(np.int64) + 3 * 3600) // (6 * 3600)
        key = station_codes(table) * 1000 + table.report_type.clip(0, 999)
        key = (key * REPORT_CLASSES[1] + table.variable) * 64 + six_hours % 64
        return np.asarray(np.unique(key, return_inverse=True)[1])

    def variances(self, effects: Effects) -> Floats:
        """(part, class)"""
        return np.asarray(self._shares * multipliers(self.factors, effects).reshape(PARTS, -1))

    def uncorrelated(self, effects: Effects) -> Floats:
        """The deviation (report,) of the error that a report shares with no other superob."""
        variance = self.variances(effects)[:2].sum(0)
        return np.asarray(self._table.error * np.sqrt(variance[self.class_of]))

    def correlation(self, effects: Effects) -> Floats:
        """Of that error (report,) with those of the superob's other reports."""
        alone, together = self.variances(effects)[:2]
        return np.asarray(together / (alone + together))[self.class_of]

    def total(self, effects: Effects) -> Floats:
        variance = self.variances(effects).sum(0)
        return np.asarray(self._table.error * np.sqrt(variance[self.class_of]))

    def shared_std(self, effects: Effects) -> Floats:
        """(report, depth)"""
        deviations = np.sqrt(self.variances(effects)[2:]).T[self.class_of]
        return np.asarray(self._table.error[:, None] * deviations)

    def bumps(self) -> tuple[csr_array, Index]:
        """Bumps (report, bump) along each sounding, and each bump's item in `variances`."""
        rows = np.flatnonzero(self._sounding[self.class_of])
        profile = np.unique(self.profile[rows], return_inverse=True)[1][:, None, None]
        rise = GROUND - np.log(self._table.pressure[rows, None, None].astype(float) / 100)
        depth, part = np.array(SOUNDING_DEPTHS)[:, None], np.arange(2, PARTS)[:, None]
        level = np.floor(rise / (SPACING * depth)) + np.arange(-1, 3)  # (report, part, bump)
        weight = bump(rise - level * SPACING * depth, depth)
        level = (level - level.min(initial=0)).astype(np.int64)
        name = (profile * PARTS + part) * (level.max(initial=0) + 1) + level
        column = (np.bincount(name.ravel()) > 0).cumsum().take(name) - 1

        # A bump is of the class of the report that lies nearest to its centre.
        item = part * len(self.classes) + self.class_of[rows, None, None]
        nearest = np.zeros(column.max(initial=-1) + 1, np.int64)
        np.maximum.at(
            nearest, column.ravel(), ((2**30 * weight).astype(np.int64) << 24 | item).ravel()
        )
        counts = np.zeros(len(self._table) + 1, np.int64)
        counts[rows + 1] = 4 * len(depth)
        parts = (
            (weight * self._table.error[rows, None, None]).ravel(),
            column.ravel(),
            counts.cumsum(),
        )
        return csr_array(parts, shape=(len(self._table), len(nearest))), nearest % 2**24


class _Sizes(NamedTuple):
    """R for one θ, on the device."""

    uncorrelated: Tensor  # (report,)
    correlation: Tensor
    bumps: Tensor  # (bump,): their deviations


class SuperobErrors:
    """R for a solve: a diagonal for the superobs, plus S Sᵀ for what a sounding's levels share."""

    def __init__(self, obs: ObsSpace) -> None:
        self._obs, self.reports = obs, ObsErrors(obs.table)
        bumps, self._item_of_bump = self.reports.bumps()
        self._S_transposed, self.bumps = Sparse.of((obs.averaging @ bumps).T), bumps.shape[1]
        classes, count = self.reports.class_of, len(obs.table)
        self.by_class = Sparse.of(csr_array((np.ones(count), (classes, np.arange(count)))))
        self._made: dict[Statistics, _Sizes] = {}

    def of_reports(self, θ: Statistics, weight: Tensor | float) -> Tensor:
        """The standard deviation (report,) of all that it shares with no other superob."""
        error = self._sizes(θ).uncorrelated
        return (error / weight**0.5).hypot(self._obs.temporal_error)

    def superobs(self, θ: Statistics, weight: Tensor) -> tuple[Tensor, Tensor]:
        """Their innovations and their errors."""
        share, error = self._obs.merged(self.of_reports(θ, weight), self._sizes(θ).correlation)
        return self._obs.total(share * self._obs.innovation), error

    def shared(self, θ: Statistics) -> LinearMap:
        """S"""
        std, matrix = self._sizes(θ).bumps, self._S_transposed
        return LinearMap(
            lambda control: matrix.transposed_times(control[0] * std),
            lambda dual: [(matrix @ dual).mul_(std)],
            lambda dual: matrix.gram(dual, std),
        )

    def soundings(self, θ: Statistics) -> tuple[Index, Floats]:
        """Each superob's sounding, and the size (superob, depth) of the errors shared along it."""
        averaging = self._obs.averaging
        first = averaging.indices[averaging.indptr[:-1]]
        return self.reports.profile[first], averaging @ self.reports.shared_std(θ.reports)

    def tuned(
        self,
        θ: Statistics,
        weight: Tensor,
        spread: Tensor,
        residuals: Tensor,
        bumps: Sequence[Tensor],
        tuner: Tuner,
    ) -> Statistics:
        """From a solve's whitened `residuals` (real and then each sample, superob).

        `bumps` are the mean squares of S's control, real and simulated. `spread` (superob,) is the
        background's error.
        """
        obs, error, together = self._obs, self.of_reports(θ, weight), self._sizes(θ).correlation
        share, merged = obs.merged(error, together)
        # Each report's part in its superob's variance: by itself, and with the others.
        alone = (1 - together) * (share * error / merged[obs.superob]).square()
        parts = torch.stack([alone, share * (1 - obs.total(alone))[obs.superob]], 1)
        real, *samples = residuals.square().clamp_(max=_LARGEST_SQUARE)
        squares = torch.stack([real, torch.stack(samples).mean(0)], 1)
        squares = squares[obs.superob, :, None] * parts[:, None]  # (report, real or not, part)

        # The scatter about a superob tells the two parts apart.
        due = (1 - together) * (1 - share) * error.square()
        variance = due + (obs.offset * spread[obs.superob]).square() + 1e-30
        scatter = obs.innovation - obs.total(share * obs.innovation)[obs.superob]
        worth = obs.learning_weight * (1 - share) * due / variance
        squares[:, 0, 0] += worth * (scatter.square() / variance).clamp_(max=_LARGEST_SQUARE)
        squares[:, 1, 0] += worth

        by_class, *by_bump = downloaded(self.by_class @ squares.flatten(1), *bumps)
        items = PARTS * len(by_class)
        sums = np.array([np.bincount(self._item_of_bump, x, items) for x in by_bump], float)
        sums[:, : 2 * len(by_class)] += by_class.T.reshape(2, -1)
        effects = tuner.stepped("reports", self.reports.factors, SumsOfSquares(*sums[:, None]))
        return replace(θ, reports=effects)

    def _sizes(self, θ: Statistics) -> _Sizes:
        if θ not in self._made:
            R, effects = self.reports, θ.reports
            bumps = np.sqrt(R.variances(effects).ravel()[self._item_of_bump])
            arrays = R.uncorrelated(effects), R.correlation(effects), bumps
            self._made = {θ: _Sizes(*uploaded(self._obs.innovation, *arrays))}
        return self._made[θ]
