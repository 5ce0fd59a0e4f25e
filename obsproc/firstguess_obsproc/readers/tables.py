"""Users' own reports in CSV or Parquet: a row for each value, or a column for each variable."""

from __future__ import annotations

import re
from collections import Counter
from pathlib import Path

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
import pyarrow.parquet as pq
from numpy.typing import NDArray

from firstguess_obsproc.errors import IncompleteError, InputError
from firstguess_obsproc.observations import OPTIONAL, Variable
from firstguess_obsproc.readers import levels as lv
from firstguess_obsproc.readers.containers import MAX_BYTES, Member, cut_short
from firstguess_obsproc.readers.csv_file import csv_sheet
from firstguess_obsproc.readers.decoded import MAX_ROWS, Counts, Decoded
from firstguess_obsproc.readers.headings import (
    AT_SURFACE,
    UNITS,
    VARIABLES,
    conversion,
    parse_heading,
)
from firstguess_obsproc.readers.isolation import DecodeError, decode_apart
from firstguess_obsproc.readers.sheet import Sheet
from firstguess_obsproc.thermo import Array

FORMULA = r"'*[=+\-@]"  # how text begins that is written with an apostrophe before it

# Values mostly outside these bounds are in another unit, which is likely this one.
_PLAUSIBLE = {
    **dict.fromkeys(("t", "tv", "td"), (140, np.inf, "C")),
    **dict.fromkeys(("ps", "msl", "pressure"), (1100, np.inf, "hPa")),
    "q": (-np.inf, 0.1, "g/kg"),
}
_TRUTH = dict.fromkeys(("true", "yes", "1"), 1.0) | dict.fromkeys(("false", "no", "0"), 0.0)

_Values = dict[Variable, lv.Measured]


def read(member: Member) -> Decoded:
    if member.format == "csv":
        return _decode(csv_sheet(member.name, member.data), "CSV")
    if len(member.data) < 12 or not member.data.endswith(b"PAR1"):
        raise cut_short(member.name)
    return decode_apart(member.name, [member.data], _decode_parquet, min_speed=20_000)


def _decode_parquet(path: Path) -> Decoded:
    try:
        with pq.ParquetFile(path, page_checksum_verification=True) as file:
            groups = [file.metadata.row_group(k) for k in range(file.num_row_groups)]
            if sum(group.num_rows for group in groups) > MAX_ROWS:
                raise InputError(f"{path}: over the limit of {MAX_ROWS:,} rows; split it by time")
            if sum(group.total_byte_size for group in groups) > MAX_BYTES:
                raise InputError(f"{path}: over the limit of {MAX_BYTES >> 20} MiB; split it")
            table = file.read()
        table.validate(full=True)
        if not table.num_rows:
            raise IncompleteError(f"{path}: has no rows; wait until it is complete")
        return from_arrow(str(path), table)
    except (pa.ArrowException, OSError, UnicodeError) as error:
        raise DecodeError(str(error)) from None


def from_arrow(name: str, table: pa.Table) -> Decoded:
    columns = (column.combine_chunks() for column in table.columns)
    return _decode(Sheet.of(name, zip(table.column_names, columns, strict=True)), "Parquet")


def _decode(sheet: Sheet, kind: str) -> Decoded:
    long = bool({"variable", "value"} & sheet.columns.keys())
    needed = ["date" if "date" in sheet.columns else "time", "lat", "lon"]
    if absent := [c for c in needed + long * ["variable", "value"] if c not in sheet.columns]:
        raise InputError(f"{sheet.name}: has no column {' or '.join(absent)}; add or rename one")
    for column, heading in sheet.headings.items():
        if conversion(column, unit := parse_heading(heading)[1]) is None:
            raise InputError(f"{sheet.name}: {_unknown_unit(column, unit)}")
    counts = Counts(used=Counter({f"{kind} rows": len(sheet)}))
    counts.skipped.update(f"{kind} column {heading[:40]!r}" for heading in sheet.unknown)
    levels = _levels(sheet)
    optional = {name: sheet.numbers(name) for name in OPTIONAL if name in sheet.columns}
    optional["update_number"] = np.nan_to_num(_bounded(sheet, "update_number", 0, 255))
    levels, measured, first = (
        _by_row(sheet, levels, counts, *optional.values())
        if long
        else (levels, _by_column(sheet, levels), np.arange(len(sheet)))
    )
    optional = {name: column[first] for name, column in optional.items()}
    observations = lv.tabulate(levels, measured, counts, **optional)
    if not len(observations):
        reasons = "".join(f" ({number} {reason})" for reason, number in counts.dropped.items())
        raise InputError(f"{sheet.name}: has no usable value{reasons}; fill them in")
    return Decoded(observations, counts)


def _unknown_unit(column: str, unit: str) -> str:
    return f"{column} cannot be in {unit[:20]!r}; use {', '.join(UNITS.get(column, ['no unit']))}"


def _quantity(sheet: Sheet, column: str) -> Array:
    """A column in SI units; NaN if the table lacks it."""
    unit = parse_heading(sheet.headings.get(column, ""))[1]
    factor, offset = conversion(column, unit) or (1, 0)
    values = factor * sheet.numbers(column) + offset
    if not unit:
        _check_unit(sheet, column, values, 'convert them, or head the column "{} ({})"')
    return values


def _check_unit(sheet: Sheet, name: str, values: Array, remedy: str) -> None:
    low, high, unit = _PLAUSIBLE.get(name, (-np.inf, np.inf, ""))
    odd = np.flatnonzero((values <= low) | (values > high))
    if 2 * len(odd) > np.count_nonzero(~np.isnan(values)):
        problem = f"{name} is {values[odd[0]]:g}, and values like it are not in SI units"
        raise sheet.refusal(odd[0], f"{problem}; {remedy.format(name, unit)}")


def _bounded(sheet: Sheet, column: str, low: float, high: float) -> Array:
    values = sheet.numbers(column)
    for row in np.flatnonzero((values < low) | (values > high))[:1]:
        raise sheet.refusal(row, f"{column} is {values[row]:g}; it must be from {low} to {high}")
    return values


def _truth(cell: str) -> float:
    if cell.lower() not in _TRUTH:
        raise InputError(f"surface is {cell[:40]!r}; write true or false")
    return _TRUTH[cell.lower()]


def _levels(sheet: Sheet) -> lv.Levels:
    pressure, stated = _quantity(sheet, "pressure"), sheet.parse(sheet.text("surface"), _truth)
    implied = np.isnan(pressure) | any(re.match(AT_SURFACE, h) for h in sheet.headings.values())
    implied |= np.asarray(pc.match_substring_regex(sheet.text("variable"), AT_SURFACE))
    surface = np.where(np.isnan(stated), implied, stated == 1)
    platform = _bounded(sheet, "report_type", 0, 599) % 100
    station = sheet.text("station")
    if sheet.lines:
        station = pc.replace_substring_regex(station, f"^'({FORMULA})", r"\1")
    return lv.Levels(
        time=sheet.times(),
        station=station,
        platform=np.where(np.isnan(platform), np.where(surface, lv.LAND, lv.SOUNDING), platform),
        lat=_bounded(sheet, "lat", -90, 90),
        lon=_bounded(sheet, "lon", -360, 360),
        pressure=pressure,
        elevation=_quantity(sheet, "elevation"),
        surface=surface,
    )


def _by_column(sheet: Sheet, levels: lv.Levels) -> _Values:
    values = {variable: _quantity(sheet, name) for name, variable in VARIABLES.items()}
    speed, direction = _quantity(sheet, "wind_speed"), _bounded(sheet, "wind_direction", 0, 360)
    u, v = lv.wind_components(speed, direction)
    np.copyto(
        levels.pressure, values[Variable.PS], where=levels.surface & np.isnan(levels.pressure)
    )
    from_dewpoint = lv.humidity(_quantity(sheet, "td"), 1, levels)
    from_relative = lv.humidity(values[Variable.T], _quantity(sheet, "rh") / 100, levels)
    derived = (
        (Variable.U, u),
        (Variable.V, v),
        (Variable.Q, from_dewpoint),
        (Variable.Q, from_relative),
    )
    for variable, substitute in derived:
        np.copyto(values[variable], substitute, where=np.isnan(values[variable]))
    if all(np.isnan(value).all() for value in values.values()):
        raise InputError(
            f"{sheet.name}: has no values; add columns named variable and value, "
            f"or any of {', '.join(VARIABLES)}"
        )
    if stray := {"error", "units"} & sheet.columns.keys():
        raise InputError(
            f"{sheet.name}: the column {min(stray)} could belong to any variable; "
            "remove it, or give a row for each value, with columns named variable and value"
        )
    mark = _bounded(sheet, "mark", 0, 15)
    return {variable: lv.Measured(value, mark=mark) for variable, value in values.items()}


def _variable(cell: str) -> float:
    name, unit = parse_heading(cell)
    if name not in VARIABLES or unit:
        raise InputError(f"no variable is called {cell[:40]!r}; use {', '.join(VARIABLES)}")
    return VARIABLES[name]


def _by_row(
    sheet: Sheet, rows: lv.Levels, counts: Counts, *keys: Array
) -> tuple[lv.Levels, _Values, NDArray[np.intp]]:
    code, mark = sheet.parse(sheet.text("variable"), _variable), _bounded(sheet, "mark", 0, 15)
    value, error = sheet.numbers("value"), sheet.numbers("error")
    units = sheet.text("units").dictionary_encode()
    unit_of_row = units.indices.to_numpy()
    counts.drop("rows without a variable or a value", np.isnan(code) | np.isnan(value))
    level, first = _gather(rows, np.nan_to_num(code, nan=-1), sheet.numbers("report_type"), *keys)
    measured = {}
    for name, variable in VARIABLES.items():
        mine = code == variable
        for number in np.unique(unit_of_row[mine]):
            these, unit = mine & (unit_of_row == number), units.dictionary[number].as_py()
            if (to_si := conversion(name, unit)) is None:
                raise sheet.refusal(int(these.argmax()), _unknown_unit(name, unit))
            if not unit:
                remedy = "convert them, or add a column named units with {1} for {0}"
                _check_unit(sheet, name, np.where(these, value, np.nan), remedy)
            value[these] = to_si[0] * value[these] + to_si[1]
            error[these] *= to_si[0]
        spread = np.full((3, len(first)), np.nan)
        spread[:, level[mine]] = value[mine], error[mine], mark[mine]
        measured[variable] = lv.Measured(*spread)
    levels = lv.Levels(**{name: column.take(first) for name, column in vars(rows).items()})
    return levels, measured, first


def _gather(
    rows: lv.Levels, code: Array, *keys: Array
) -> tuple[NDArray[np.intp], NDArray[np.intp]]:
    """The level of each row, and the first row of each level, in the table's order.

    Rows of one place share a level. A variable that repeats there opens another.
    """
    station = rows.station.dictionary_encode().indices.to_numpy()
    place = _groups(
        *(rows.time.view(np.int64), station, rows.lat, rows.lon),
        *(rows.pressure, rows.elevation, rows.surface, *keys),
    )
    same = _groups(place, code)
    order = np.argsort(same, kind="stable")
    repeat = np.empty_like(order)
    repeat[order] = np.arange(len(order)) - np.searchsorted(same[order], same[order])
    level = _groups(place, repeat)
    return level, np.unique(level, return_index=True)[1]


def _groups(*keys: NDArray[np.generic]) -> NDArray[np.intp]:
    """A number for each distinct combination, counted in order of appearance. NaNs are equal."""
    group = np.zeros(len(keys[0]), np.intp)
    for key in keys:
        codes = pa.array(key, from_pandas=True).dictionary_encode(null_encoding="encode").indices
        combined = pa.array(group * len(key) + codes.to_numpy())
        group = combined.dictionary_encode().indices.to_numpy().astype(np.intp)
    return group
