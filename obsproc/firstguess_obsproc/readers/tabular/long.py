"""The values of a table that has a row for each."""

from __future__ import annotations

from typing import Any

import numpy as np
from numpy.typing import NDArray

from firstguess_obsproc.errors import InputError
from firstguess_obsproc.observations import Variable
from firstguess_obsproc.readers import levels as lv
from firstguess_obsproc.readers.decoded import Counts
from firstguess_obsproc.readers.tabular.headings import VARIABLES, parse_heading
from firstguess_obsproc.readers.tabular.place import groups
from firstguess_obsproc.readers.tabular.quantities import (
    bounded,
    check_height,
    check_unit,
    missing_codes,
)
from firstguess_obsproc.readers.tabular.sheet import Sheet
from firstguess_obsproc.readers.tabular.units import conversion, unknown_unit
from firstguess_obsproc.thermo import Array


def by_row(
    sheet: Sheet, rows: lv.Levels, counts: Counts, *keys: NDArray[Any]
) -> tuple[lv.Levels, dict[int, lv.Measured], NDArray[np.intp]]:
    """The levels, their values, and the first row of each. Rows whose `keys` differ share none."""
    code = sheet.parse(sheet.text("variable"), _variable)
    mark = bounded(sheet, "mark", sheet.numbers("mark"), 0, 15)
    value, error = sheet.numbers("value"), sheet.numbers("error")
    units = sheet.text("units").dictionary_encode()
    unit_of_row = units.indices.to_numpy()
    counts.drop("rows without a variable or a value", np.isnan(code) | np.isnan(value))
    level, first = _gather(rows, np.nan_to_num(code, nan=-1), sheet.numbers("report_type"), *keys)
    remedy = "convert them, or add a column named units with {unit} for {name}"
    measured = {}
    for name, variable in VARIABLES.items():
        if not (mine := code == variable).any():
            continue
        for number in np.unique(unit_of_row[mine]):
            these, unit = mine & (unit_of_row == number), units.dictionary[number].as_py()
            if (to_si := conversion(name, unit)) is None:
                raise sheet.refusal(these.argmax(), unknown_unit(name, unit))
            values = to_si[0] * value[these] + to_si[1]
            values[missing_codes(name, unit, value[these], values, counts)] = np.nan
            value[these] = values
            error[these] *= to_si[0]
            check_unit(sheet, name, unit, np.where(these, value, np.nan), remedy)
        spread = np.full((3, len(first)), np.nan)
        spread[:, level[mine]] = value[mine], error[mine], mark[mine]
        measured[variable] = lv.Measured(*spread)
    check_height(sheet, np.where(code == Variable.GH, value, np.nan), rows.pressure)
    levels = lv.Levels(**{name: column.take(first) for name, column in vars(rows).items()})
    return levels, measured, first


def _variable(cell: str) -> float:
    meaning = parse_heading(cell)
    if meaning.name not in VARIABLES or meaning.unit:
        raise InputError(f"no variable is called {cell[:40]!r}; use {', '.join(VARIABLES)}")
    return VARIABLES[meaning.name]


def _gather(
    rows: lv.Levels, code: Array, *keys: NDArray[Any]
) -> tuple[NDArray[np.intp], NDArray[np.intp]]:
    """The level of each row, and the first row of each level, in the table's order.

    Rows of one place share a level. A variable that repeats there opens another.
    """
    station = rows.station.dictionary_encode().indices.to_numpy()
    place = groups(
        *(rows.time.view(np.int64), station, rows.lat, rows.lon),
        *(rows.pressure, rows.elevation, rows.surface, *keys),
    )
    same = groups(place, code)
    order = np.argsort(same, kind="stable")
    repeat = np.empty_like(order)
    repeat[order] = np.arange(len(order)) - np.searchsorted(same[order], same[order])
    level = groups(place, repeat)
    return level, np.unique(level, return_index=True)[1]
