"""A heavy-tailed likelihood: a report's error comes from one of a few Gaussians, ever wider."""

from __future__ import annotations

import numpy as np
from numpy.typing import NDArray

from firstguess_obsproc.grid import Floats
from firstguess_obsproc.superobs import Index

_WIDTHS = np.array([1.0, 2.2, 5.0, 30.0])[:, None]  # of sound, poor, wrong and absurd reports
_SHARES = np.array([0.93, 0.05, 0.017, 0.003])[:, None]
_FAINTEST = np.array([60, 60, 60, 30], np.float32)[:, None]  # -ln of each one's least likelihood
_PRIOR_REPORTS = 200  # the weight of those shares against a cycle's own
ABSURD = 0.005  # a weight below this is as good as a rejection
_CORE = _SHARES[:2].sum() / (_SHARES * _WIDTHS**2)[:2].sum()
MIXTURE = np.hstack([_CORE * _WIDTHS**2, _SHARES]).tolist()  # (variance, share) of each Gaussian
_MEDIAN_SQUARE = 0.455  # of a normal number
_TOLERATED, _FEWEST = 2.0, 50  # times that, and superobs to take a median of


def credible(variance: Floats, dual: Floats, variable: NDArray[np.uint8]) -> Floats:
    """Leave-one-out variances, shrunk where they would condemn most of a variable's superobs.

    A superob misses its estimate by `dual * variance`, so too large a variance makes sound ones
    look wrong. The preconditioner's are too large where the background is far worse than reports.
    """
    variance = variance.copy()
    for name in np.flatnonzero(np.bincount(variable) >= _FEWEST):
        rows = variable == name
        excess = np.median(dual[rows] ** 2 * variance[rows]) / _MEDIAN_SQUARE
        variance[rows] /= max(excess / _TOLERATED, 1)
    return variance


def weights(miss: Floats, unknown: Floats, group: Index, voice: Floats | float = 1.0) -> Floats:
    """The precision that each report deserves, as a multiple of what its stated error gives.

    `miss` is its distance from what the background and all other reports say, and `unknown` the
    variance of that estimate. Both are in stated errors. Each group has its own shares of the
    Gaussians, and the stated error is the deviation of its sound and poor reports together.
    `voice` is how much each report counts toward those shares.
    """
    order = np.argsort(group.astype(np.uint16), kind="stable")
    counts = np.unique_counts(group).counts
    square, doubt = (x[order].astype(np.float32) for x in (0.5 * miss**2, unknown))
    votes = np.broadcast_to(voice, len(order))[order].astype(np.float32)
    shares = np.tile(_SHARES, len(counts))
    for _ in range(6):  # expectation-maximisation of the shares
        core = shares[:2].sum(0) / (shares[:2] * _WIDTHS[:2] ** 2).sum(0)
        own = (_WIDTHS**2 * core).astype(np.float32).repeat(counts, 1)
        precision = np.reciprocal(own + doubt)
        # Beyond all reason, the widest Gaussian takes the report.
        chance = np.exp(np.maximum(-square * precision, -_FAINTEST))
        chance *= shares.astype(np.float32).repeat(counts, 1)
        chance *= np.sqrt(precision)
        chance /= chance.sum(0)
        shares = np.add.reduceat(chance * votes, counts.cumsum() - counts, 1)
        shares = shares + _PRIOR_REPORTS * _SHARES
    # The Gaussian that moves the state as far as the mixture does.
    pull, weight = chance * precision, np.empty(len(order))
    weight[order] = pull.sum(0) / (pull * own).sum(0)
    return weight
