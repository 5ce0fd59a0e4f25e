"""The values of a table that has a row for each."""

from __future__ import annotations

from typing import Any

import numpy as np
from numpy.typing import NDArray

from firstguess_obsproc.errors import InputError
from firstguess_obsproc.groups import Index, first_of_each, group_numbers
from firstguess_obsproc.observations import Variable
from firstguess_obsproc.readers import levels as lv
from firstguess_obsproc.readers.tabular import quantities
from firstguess_obsproc.readers.tabular.headings import VARIABLES, parse_heading
from firstguess_obsproc.readers.tabular.sheet import Sheet
from firstguess_obsproc.readers.tabular.units import conversion, unknown_unit
from firstguess_obsproc.thermo import Array


def by_row(
    sheet: Sheet, rows: lv.Levels, *keys: NDArray[Any]
) -> tuple[lv.Levels, dict[int, lv.Measured], Index]:
    """The levels, their values, and the first row of each. Rows whose `keys` differ share none."""
    code = sheet.parse(sheet.text("variable"), _variable)
    mark = quantities.bounded(sheet, "mark", sheet.numbers("mark"), 0, 15)
    value, error = sheet.numbers("value"), sheet.numbers("error")
    units = sheet.text("units").dictionary_encode()
    unit_of_row = units.indices.to_numpy()
    sheet.counts.drop("rows without a variable or a value", np.isnan(code) | np.isnan(value))
    level = _levels(rows, code, sheet.numbers("report_type"), *keys)
    first = first_of_each(level)
    remedy = "convert them, or add a column named units with {unit} for {name}"
    measured = {}
    for name, variable in VARIABLES.items():
        if not (of_variable := code == variable).any():
            continue
        for number in np.unique(unit_of_row[of_variable]):
            these, unit = of_variable & (unit_of_row == number), units.dictionary[number].as_py()
            if (to_si := conversion(name, unit)) is None:
                raise sheet.refusal(these.argmax(), unknown_unit(name, unit))
            values = to_si[0] * value[these] + to_si[1]
            values[quantities.missing_codes(sheet, name, unit, value[these], values)] = np.nan
            value[these] = values
            error[these] *= to_si[0]
            quantities.check_unit(sheet, name, unit, np.where(these, value, np.nan), remedy)
        by_level = np.full((3, len(first)), np.nan)
        by_level[:, level[of_variable]] = value[of_variable], error[of_variable], mark[of_variable]
        measured[variable] = lv.Measured(*by_level)
    quantities.check_height(sheet, np.where(code == Variable.GH, value, np.nan), rows.pressure)
    levels = lv.Levels(**{name: column.take(first) for name, column in vars(rows).items()})
    return levels, measured, first


def _variable(cell: str) -> float:
    meaning = parse_heading(cell)
    if meaning.name not in VARIABLES or meaning.unit:
        raise InputError(f"no variable is called {cell[:40]!r}; use {', '.join(VARIABLES)}")
    return VARIABLES[meaning.name]


def _levels(rows: lv.Levels, code: Array, *keys: NDArray[Any]) -> Index:
    """Rows of one place share a level. A variable that repeats there opens another."""
    position = rows.lat, rows.lon, rows.pressure, rows.elevation, rows.surface
    place = group_numbers(rows.time, rows.station, *position, *keys)
    same = group_numbers(place, code)
    order = np.argsort(same, kind="stable")
    repeat = np.empty_like(order)
    repeat[order] = np.arange(len(order)) - np.searchsorted(same[order], same[order])
    return group_numbers(place, repeat)
