"""The errors that an analysis assumed, in figures for cycle.json and the report."""

from __future__ import annotations

from itertools import pairwise
from typing import Any

import numpy as np

from firstguess.covariance.background import BackgroundErrors
from firstguess.covariance.basis import MAP, TINY
from firstguess.covariance.modes import LENGTHS_KM
from firstguess.covariance.observation import ObsErrors
from firstguess.covariance.static import Static
from firstguess.covariance.statistics import (
    LAYER_EDGES_HPA,
    REPORT_CLASSES,
    Statistics,
    forecast_variance,
)
from firstguess_obsproc import types
from firstguess_obsproc.observations import Observations

_REGIONS = ("north", "tropics", "south")  # divided at 20 degrees
_AREA = np.repeat(MAP.row_weights, MAP.lon.size)
_EDGES = (0, *LAYER_EDGES_HPA, 1100)
_LAYERS = (
    *(f"{top}-{bottom} hPa" for top, bottom in pairwise(_EDGES)),
    "surface",
)


def describe(B: BackgroundErrors, θ: Statistics, used: Observations) -> dict[str, Any]:
    weights = {term.name: _rounded(term.weight(θ)) for term in B.others}
    return {
        "model_error": _rounded(added_size(B.static, θ)),
        "errors": {
            "cycles": _rounded(θ.cycles),
            "ensemble_weight": weights.pop("ensemble", 0.0),
            "learned_term": weights.pop("decoder", None),
            "other_terms": weights,
            "background": _background(B, θ),
            "reports": _reports(used, θ),
        },
    }


def added_size(static: Static, θ: Statistics) -> float:
    """The deviation of the error that a forecast adds, as a multiple of the built-in one."""
    basis, added = static.basis, static.added(θ)
    built_in = basis.channel_variance(forecast_variance(basis.modes, {}))
    return float(np.sqrt(np.average(basis.channel_variance(added) / built_in, 0, _AREA).mean()))


def _background(B: BackgroundErrors, θ: Statistics) -> dict[str, dict[str, float]]:
    """For each channel, the deviation in each region and the typical correlation length."""
    basis, grid = B.static.basis, B.static.mean.grid
    squares = B.std(θ).values[0].square().mean(2).cpu().numpy()
    rows = (grid.lat > 20, np.abs(grid.lat) <= 20, grid.lat < -20)
    figures = {
        name: np.sqrt(np.average(squares[:, zone], 1, grid.row_weights[zone]))
        for name, zone in zip(_REGIONS, rows, strict=True)
        if zone.any()
    }
    variance = B.static.added(θ) + B.static.inherited + TINY
    logs = np.log(LENGTHS_KM, dtype=np.float32)[basis.modes.length]
    weighted, total = (_AREA @ basis.channel_variance(x) for x in (variance * logs, variance))
    figures["length_km"] = np.exp(weighted / total)
    return {
        channel.name: {name: _rounded(column[index]) for name, column in figures.items()}
        for index, channel in enumerate(basis.channels)
    }


def _reports(used: Observations, θ: Statistics) -> list[dict[str, Any]]:
    errors = ObsErrors(used)
    count = np.bincount(errors.class_of)
    prior, learned = (
        np.sqrt(np.bincount(errors.class_of, np.square(x, dtype=float)) / count)
        for x in (used.error, errors.total(θ.reports))
    )
    first = np.empty(len(count), np.int64)
    first[errors.class_of] = np.arange(len(used))
    _, codes, layers = np.unravel_index(errors.classes, REPORT_CLASSES)
    examples, rows = used[first], []
    for n, code in enumerate(codes.tolist()):
        row = {"type": int(examples.report_type[n]), "variable": types.variables()[code].name}
        if types.type_of(code).identity:  # one of the series that share the class
            row["channel"] = types.named_series(examples[np.array([n])])[0][0].partition(" ")[2]
        row |= {"layer": _LAYERS[layers[n]], "count": int(count[n])}
        rows.append(row | {"prior": _rounded(prior[n]), "error": _rounded(learned[n])})
    return rows


def _rounded(value: float) -> float:
    return float(f"{value:.3g}")
