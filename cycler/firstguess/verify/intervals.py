"""Confidence intervals for the ratio of two root mean square errors.

Errors are alike over hundreds of kilometres and for a day or two, so single values are no sample.
Large blocks of space and time nearly are, and the jackknife leaves out one block at a time. Its
variance and degrees of freedom are corrected for what neighbouring blocks would share under an
assumed correlation (Bell and McCaffrey 2002).
"""

from __future__ import annotations

from dataclasses import dataclass
from datetime import timedelta

import numpy as np
from scipy.special import stdtrit

from firstguess.verify.places import BOX_LAT, BOX_LON
from firstguess_obsproc.grid import EARTH_RADIUS_KM, Floats, cartesian

CONFIDENCE = 0.95

_BLOCKS, _LEAST_FREEDOM = 16, 2.5
_SHORTEST_PERIOD = timedelta(days=2)
_LENGTH_KM = 500  # of the errors' Gaussian correlation; their products have its square
_POINTS = cartesian(BOX_LAT, BOX_LON)


@dataclass(frozen=True)
class Ratio:
    log: float
    standard_error: float = np.nan  # of `log`; NaN if the blocks are too few
    freedom: float = np.nan

    @classmethod
    def of(cls, sums: Floats) -> Ratio:
        """The second error over the first, from (period, box, count and two sums of squares)."""
        boxes = np.flatnonzero(sums[..., 0].any(0))
        sums, points = sums[:, boxes], _POINTS[boxes]
        areas = _areas(points, sums[..., 0].sum(0), -(-_BLOCKS // len(sums)))
        period, area = np.nonzero(sums[..., 0] @ areas.T)
        blocks = sums[period] * areas[area, :, None]  # (block, box, term)
        first, second = (x.sum() - np.r_[0, x] for x in blocks[..., 1:].sum(1).T)
        with np.errstate(divide="ignore", invalid="ignore"):
            whole, *without = np.log(second / first) / 2
        if len(blocks) < 2 or not np.isfinite(without).all():
            return cls(whole)

        weights = blocks[..., 0] / blocks[..., 0].sum()
        correlation = np.exp(2 * (points @ points.T - EARTH_RADIUS_KM**2) / _LENGTH_KM**2)
        assumed = weights @ correlation @ weights.T * (period == period[:, None])
        share = weights.sum(1, keepdims=True)
        leaving_out = (np.eye(len(share)) - share) / (1 - share)
        expected = leaving_out @ assumed @ leaving_out.T  # the covariance of `without`
        variance = np.square(np.subtract(without, whole)).sum() * assumed.sum() / expected.trace()
        freedom = expected.trace() ** 2 / np.square(expected).sum()
        return cls(whole, variance**0.5, freedom) if freedom >= _LEAST_FREEDOM else cls(whole)

    @property
    def value(self) -> float:
        return float(np.exp(self.log))

    def interval(self, comparisons: int) -> Floats:
        """So wide that this many of them hold together (Bonferroni)."""
        t = stdtrit(self.freedom, 1 - (1 - CONFIDENCE) / comparisons / 2)
        with np.errstate(over="ignore"):
            return np.asarray(np.exp(self.log + np.array([-t, t]) * self.standard_error))


def count_periods(span: timedelta) -> int:
    """Time is divided before space: blocks that span the region allow for errors of any width."""
    return min(max(span // _SHORTEST_PERIOD, 1), _BLOCKS)


def _areas(points: Floats, count: Floats, wanted: int) -> Floats:
    """Ones and zeros (area, box). The area with most values is halved, across its longest axis."""
    areas = [np.arange(len(count))]
    while len(areas) < min(wanted, len(count)):
        areas.sort(key=lambda boxes: count[boxes].sum() * (len(boxes) > 1))
        boxes = areas.pop()
        axis = np.linalg.svd(points[boxes] - points[boxes].mean(0), full_matrices=False)[2][0]
        boxes = boxes[(points[boxes] @ axis).argsort()]
        before = count[boxes].cumsum()
        areas += np.split(boxes, [np.abs(before[:-1] - before[-1] / 2).argmin() + 1])
    return np.array([np.bincount(boxes, minlength=len(count)) for boxes in areas], float)
