"""The errors that an analysis assumed, in figures for cycle.json and the report."""

from __future__ import annotations

from itertools import pairwise
from typing import Any

import numpy as np

from firstguess.covariance.background import BackgroundErrors
from firstguess.covariance.basis import MAP, TINY
from firstguess.covariance.modes import LENGTHS_KM
from firstguess.covariance.reports import ReportErrors
from firstguess.covariance.statistics import (
    LAYER_EDGES_HPA,
    REPORT_CLASSES,
    Statistics,
    forecast_variance,
)
from firstguess_obsproc.observations import Observations, Variable

_REGIONS = ("north", "tropics", "south")  # divided at 20 degrees
_AREA = np.repeat(MAP.row_weights, MAP.lon.size)
_EDGES = (0, *LAYER_EDGES_HPA, 1100)
_LAYERS = (
    *(f"{top}-{bottom} hPa" for top, bottom in pairwise(_EDGES)),
    "surface",
)


def describe(
    errors: BackgroundErrors, statistics: Statistics, used: Observations
) -> dict[str, Any]:
    return {
        "model_error": _rounded(added_size(errors, statistics)),
        "errors": {
            "cycles": _rounded(statistics.cycles),
            "ensemble_weight": _rounded(errors.ensemble_weight(statistics)),
            "learned_term": _rounded(statistics.decoded) if errors.decoded else None,
            "background": _background(errors, statistics),
            "reports": _reports(used, statistics),
        },
    }


def added_size(errors: BackgroundErrors, statistics: Statistics) -> float:
    """The deviation of the error that a forecast adds, as a multiple of the built-in one."""
    basis, added = errors.basis, errors.added(statistics)
    built_in = basis.channel_variance(forecast_variance(basis.modes, {}))
    return float(np.sqrt(np.average(basis.channel_variance(added) / built_in, 0, _AREA).mean()))


def _background(errors: BackgroundErrors, statistics: Statistics) -> dict[str, dict[str, float]]:
    """For each channel, the deviation in each region and the typical correlation length."""
    basis, grid = errors.basis, errors.mean.grid
    squares = errors.deviation(statistics).values[0].square().mean(2).cpu().numpy()
    rows = (grid.lat > 20, np.abs(grid.lat) <= 20, grid.lat < -20)
    found = {
        name: np.sqrt(np.average(squares[:, own], 1, grid.row_weights[own]))
        for name, own in zip(_REGIONS, rows, strict=True)
        if own.any()
    }
    variance = errors.added(statistics) + errors.inherited + TINY
    logs = np.log(LENGTHS_KM, dtype=np.float32)[basis.modes.length]
    weighted, total = (_AREA @ basis.channel_variance(x) for x in (variance * logs, variance))
    found["length_km"] = np.exp(weighted / total)
    return {
        channel.name: {name: _rounded(column[index]) for name, column in found.items()}
        for index, channel in enumerate(basis.channels)
    }


def _reports(used: Observations, statistics: Statistics) -> list[dict[str, Any]]:
    errors = ReportErrors(used)
    count = np.bincount(errors.class_of)
    prior, learned = (
        np.sqrt(np.bincount(errors.class_of, np.square(x, dtype=float)) / count)
        for x in (used.error, errors.total(statistics.reports))
    )
    rows = zip(
        *np.unravel_index(errors.classes, REPORT_CLASSES), count, prior, learned, strict=True
    )
    return [
        {"type": int(kind), "variable": Variable(variable).name.lower(), "layer": _LAYERS[layer]}
        | {"count": int(number), "prior": _rounded(before), "error": _rounded(after)}
        for kind, variable, layer, number, before, after in rows
    ]


def _rounded(value: float) -> float:
    return float(f"{value:.3g}")
