"""How large the model's errors are, judged from the departures."""

from __future__ import annotations

import numpy as np

from firstguess.core.state import State
from firstguess.covariance.spread import Errors
from firstguess.observing.departures import Departures, deviation_at
from firstguess_obsproc.grid import Floats

_SIZES = np.geomspace(0.4, 3, 41)[:, None]
_FREEDOM = 5  # of the Student t, which keeps gross errors from counting for much
_REDUNDANCY = 100  # departures are correlated: about this many say as much as an independent one
_DRIFT = 0.2  # deviation of ln(size) from one cycle to the next
_SAMPLE = 50_000


def estimate_size(departures: Departures, ensemble: State, errors: Errors, last: float) -> float:
    """The multiple of the built-in forecast errors that best explains this cycle's departures.

    This is why one set of statistics serves persistence as well as a state-of-the-art model.
    """
    rows = np.flatnonzero(~departures.withheld)
    if not rows.size:
        return last
    rows = rows[:: 1 + len(rows) // _SAMPLE]
    mean = ensemble.mean()
    usual = mean.with_values(errors.forecast.deviation(mean)[None])
    return most_likely_size(
        departures.table.value[rows].astype(float),
        departures.table.error[rows].astype(float),
        deviation_at(departures, mean, usual)[rows],
        deviation_at(departures, mean, ensemble.spread())[rows],
        last,
    )


def most_likely_size(
    departure: Floats, error: Floats, usual: Floats, inherited: Floats, last: float
) -> float:
    """`usual` is the built-in deviation, and `inherited` the spread that the forecast carried."""
    # Where the inherited spread is the larger, departures say nothing of the model.
    variance = error**2 + np.maximum((_SIZES * usual) ** 2, inherited**2)
    # Scaled so that Gaussian departures of this variance are the best fit.
    misfit = (_FREEDOM + 1) * np.log1p(departure**2 / (0.73 * _FREEDOM * variance))
    cost = (np.log(variance) + misfit).sum(1) / _REDUNDANCY
    cost += (np.log(_SIZES[:, 0] / last) / _DRIFT) ** 2
    return float(_SIZES[cost.argmin(), 0])
