"""Observation errors for reports that carry none.

Soundings, aircraft, satellite winds and ships follow the error table of NCEP's global analysis.
That has no heights, land temperatures, land winds or sea-level pressures: those are set here.
"""

from __future__ import annotations

from collections.abc import Iterable, Sequence

import numpy as np
from numpy.typing import NDArray

from firstguess_obsproc.observations import Variable
from firstguess_obsproc.thermo import Array

HUMIDITY = 0.2  # of saturation
REDUCTION = 0.2  # Pa of sea-level pressure per metre of elevation: a column that is 5 K wrong

_HPA = (50, 100, 200, 250, 300, 500, 700, 850, 1000)
_ALL = range(300)

# Report types and their error, constant or at each of those pressures. Later lines prevail.
_Rules = Sequence[tuple[Iterable[int], float | Sequence[float]]]
_TEMPERATURE: _Rules = (
    (_ALL, (0.9, 0.8, 1.2, 1.2, 0.9, 0.8, 0.8, 0.8, 1.2)),
    ([126], 2.0),
    ([130], (1.7, 1.7, 1.7, 1.7, 1.7, 1.7, 1.7, 1.9, 2.5)),
    ([131, *range(133, 140)], (1.0, 1.0, 1.0, 1.0, 1.0, 1.0, 1.0, 1.12, 1.47)),
    (range(180, 200), 2.5),
)
_SATELLITE_WIND = (7.0, 7.0, 7.0, 7.0, 6.6, 4.1, 3.9, 3.8, 3.8)
_WIND: _Rules = (
    (_ALL, (2.1, 2.1, 2.7, 3.2, 3.0, 2.1, 1.6, 1.5, 1.4)),
    ([230], 3.6),
    ([231, *range(234, 240)], 3.0),
    ([233], 2.5),
    (range(240, 280), _SATELLITE_WIND),
    (range(280, 300), 3.5),
    ([280, 285, 286, 289, 290], 2.5),
    ([282], 2.2),
)
_HEIGHT: _Rules = ((_ALL, (32, 26, 20, 18, 16, 12, 9, 8, 8)),)
_PRESSURE: _Rules = ((_ALL, 110), ([187], 120), ([180], 130), ([191], 300))


def _table(rules: _Rules) -> Array:
    table = np.empty((len(_ALL), len(_HPA)))
    for report_types, errors in rules:
        table[list(report_types)] = errors
    return table


_TABLES = {
    **dict.fromkeys((Variable.T, Variable.TV), _table(_TEMPERATURE)),
    **dict.fromkeys((Variable.U, Variable.V), _table(_WIND)),
    **dict.fromkeys((Variable.PS, Variable.MSL), _table(_PRESSURE)),
    Variable.GH: _table(_HEIGHT),
}


def default_error(variable: Variable, report_type: NDArray[np.int16], pressure: Array) -> Array:
    """In SI units, linear in pressure (Pa). Humidity's is `HUMIDITY`, and depends on neither."""
    position = np.interp(pressure / 100, _HPA, np.arange(len(_HPA)))
    lower = np.minimum(position.astype(int), len(_HPA) - 2)
    table, weight = _TABLES[variable], position - lower
    lower += np.where(report_type < len(table), report_type, 0) * len(_HPA)
    return np.asarray((1 - weight) * table.take(lower) + weight * table.take(lower + 1))
