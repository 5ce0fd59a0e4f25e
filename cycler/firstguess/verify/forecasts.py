"""The errors of forecasts at observations, by lead, quantity, level and region."""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Iterable, Iterator, Mapping
from typing import Any, NamedTuple

import numpy as np

from firstguess.verify.columns import LAYERS, layer_of
from firstguess.verify.labels import ALOFT, quantity_of
from firstguess.verify.places import ZONES, zone_of
from firstguess_obsproc import types
from firstguess_obsproc.grid import Floats
from firstguess_obsproc.groups import Index, group_numbers
from firstguess_obsproc.observations import Observations

FIELDS = ("forecast", "persistence", "background")
FIGURES = ("count", "bias", *FIELDS)

Row = dict[str, Any]  # of one forecast, lead and quantity, as cycle.json holds it


class Key(NamedTuple):
    variable: str
    surface: bool
    level: int  # hPa; 0 for all levels together
    hours: float
    region: str  # the globe, or one of `ZONES`


Scores = dict[Key, dict[str, float]]  # the `FIGURES` in SI units, and NaN for the unknown ones


def parts_of(table: Observations) -> Iterator[tuple[str, Index]]:
    """The rows of each quantity, level and zone, with a name such as "500 north"."""
    aloft = np.take(ALOFT, quantity_of(table.variable, table.surface))
    level, zone = np.take(LAYERS, layer_of(table.pressure)) * aloft, zone_of(table.lat)
    for rows in _groups(table.variable, table.surface.view(np.uint8), level, zone):
        yield f"{level[rows[0]]} {list(ZONES)[zone[rows[0]]]}", rows


def score(hours: float, table: Observations, departures: Mapping[str, Floats]) -> list[Row]:
    """`departures` holds observation minus field, for some of `FIELDS`."""
    misses = np.array([departures.get(name, np.full(len(table), np.nan)) for name in FIELDS], float)

    def figures(rows: Index) -> list[float]:
        means = -misses[0, rows].mean(), *np.sqrt(np.square(misses[:, rows]).mean(1))
        return [len(rows), *(float(f"{mean:.5g}") for mean in means)]

    scores = []
    for rows in _groups(table.variable, table.surface.view(np.uint8)):
        variable, surface = types.variables()[table.variable[rows[0]]], bool(table.surface[rows[0]])
        row: Row = {"hours": hours, "variable": variable.name, "surface": surface}
        row |= dict(zip(FIGURES, figures(rows), strict=True))
        parts = {name: figures(rows[part]) for name, part in parts_of(table[rows])}
        scores.append(row | {"parts": parts})
    return scores


def pool(rows: Iterable[Row]) -> Scores:
    """Over any number of forecasts. The rows of release 0.1 have no bias and no parts."""
    listed: dict[tuple[str, bool, float, str], list[list[Any]]] = defaultdict(list)
    for row in rows:
        parts = row.get("parts", {}) | {"0 globe": [row.get(name) for name in FIGURES]}
        for part, figures in parts.items():
            listed[row["variable"], row["surface"], row["hours"], part].append(figures)

    sums: dict[Key, Floats] = defaultdict(lambda: np.zeros(len(FIGURES)))
    for (variable, surface, hours, part), samples in listed.items():
        count, bias, *errors = np.array(samples, float).T
        total = np.array([np.ones_like(count), bias, *np.square(errors)]) @ count
        level, region = int(part.split()[0]), part.split()[1]
        # The row itself gives all levels over the globe. Its parts give the other totals.
        for at, over in [(level, region)] + [(level, "globe"), (0, region)] * (level > 0):
            sums[Key(variable, surface, at, hours, over)] += total
    return {
        key: dict(zip(FIGURES, [n, bias / n, *np.sqrt(np.divide(squares, n))], strict=True))
        for key, (n, bias, *squares) in sorted(sums.items())
    }


def _groups(*columns: Any) -> list[Index]:
    number = group_numbers(*columns)
    return np.split(number.argsort(kind="stable"), np.bincount(number).cumsum())[:-1]
