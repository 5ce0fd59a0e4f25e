"""The errors of reports: each one's own, and those shared in a superob or along a sounding."""

from __future__ import annotations

from collections.abc import Sequence
from functools import cached_property

import numpy as np
from scipy.sparse import csr_array

from firstguess.covariance.effects import Effects, multipliers
from firstguess.covariance.modes import GROUND, SPACING, bump
from firstguess.covariance.statistics import (
    PARTS,
    REPORT_CLASSES,
    SOUNDING_DEPTHS,
    report_classes,
    report_factors,
)
from firstguess.observing.departures import Reports
from firstguess_obsproc.grid import Floats
from firstguess_obsproc.observations import Observations, Variable
from firstguess_obsproc.qc import station_codes
from firstguess_obsproc.superobs import Index, merge

LARGEST_SQUARE = 16.0  # No whitened residual counts for more in the learning.
_SOUNDINGS = (120, 132, 220, 221, 223, 229, 232)  # balloons, dropsondes and profilers
# Shares of the parts of an error's variance before any learning: in general, and of a sounding.
# Heights are sums of the temperatures below them, so nearly all of their error is shared.
_PLAIN, _SHARES, _HEIGHT_SHARES = (0.6, 0.4, 0, 0), (0.5, 0.3, 0.15, 0.05), (0.1, 0.05, 0.3, 0.55)


class ReportErrors:
    """Variances are multiples of the square of the table's `error`, for each (part, class)."""

    def __init__(self, table: Observations) -> None:
        self._table = table
        self.classes, self.class_of = np.unique(report_classes(table), return_inverse=True)
        self.factors = report_factors(self.classes)
        kind, variable, layer = np.unravel_index(self.classes, REPORT_CLASSES)
        self._sounding = np.isin(kind, _SOUNDINGS) & (layer < REPORT_CLASSES[2] - 1)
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

    def own(self, effects: Effects) -> Floats:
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

    def shared_deviations(self, effects: Effects) -> Floats:
        """(report, depth)"""
        deviations = np.sqrt(self.variances(effects)[2:]).T[self.class_of]
        return np.asarray(self._table.error[:, None] * deviations)

    def evidence(
        self,
        reports: Reports,
        effects: Effects,
        error: Floats,
        spread: Floats,
        residuals: Sequence[Floats],
    ) -> Floats:
        """Sums of squares (real or simulated, item) for the two parts of the reports' own errors.

        `residuals` are the superobs' whitened squares, real and simulated. `error` is each report's
        in that solve, and `spread` the background's there.
        """
        superob, together, value = reports.superob, self.correlation(effects), self._table.value
        share, merged = merge(error, superob, together)
        # Each report's part in its superob's variance: by itself, and with the others.
        alone = (1 - together) * np.square(share * error / merged[superob])
        parts = np.stack([alone, share * (1 - np.bincount(superob, alone))[superob]])
        squares = np.stack(residuals)[:, None, superob] * parts

        # The scatter about a superob tells the two parts apart.
        due = (1 - together) * (1 - share) * error**2
        variance = due + np.square(reports.stray * spread) + 1e-30
        scatter = np.square(value - np.bincount(superob, share * value)[superob]) / variance
        worth = reports.voice * (1 - share) * due / variance
        squares[:, 0] += [worth * scatter.clip(max=LARGEST_SQUARE), worth]
        item = np.r_[self.class_of, self.class_of + len(self.classes)]
        return np.array([np.bincount(item, x.ravel(), PARTS * len(self.classes)) for x in squares])

    def shared(self) -> tuple[csr_array, Index]:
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
