"""The values of a table that has a column for each variable."""

from __future__ import annotations

import numpy as np

from firstguess_obsproc.errors import InputError
from firstguess_obsproc.observations import Variable
from firstguess_obsproc.readers import levels as lv
from firstguess_obsproc.readers.tabular import doubts, quantities
from firstguess_obsproc.readers.tabular.headings import MEASURED, VARIABLES, Rank, key
from firstguess_obsproc.readers.tabular.place import sites
from firstguess_obsproc.readers.tabular.quantities import bounded, quantity
from firstguess_obsproc.readers.tabular.sheet import Sheet
from firstguess_obsproc.thermo import Array

_POINTS = {point: 22.5 * number for number, point in enumerate(doubts.COMPASS)}
_POINTS |= dict(zip(("north", "east", "south", "west"), (0, 90, 180, 270), strict=True))
_POINTS |= dict.fromkeys(("vrb", "var", "variable", "calm"), np.nan)
_STRONGEST = 95  # m/s at the surface, so that 99 and 99.9 are codes there
_GALE = 15  # m/s; few surface winds are so strong, and few relative humidities so low


def by_column(sheet: Sheet, rows: lv.Levels) -> tuple[Sheet, dict[int, lv.Measured]]:
    """A row at the surface that has no pressure is given its `ps`."""
    if not sheet.columns.keys() & MEASURED:
        raise InputError(
            f"{sheet.name}: has no values; add columns named variable and value, or any of "
            f"t, q, u, v, gh, ps, msl{advice(sheet)}"
        )
    if stray := {"error", "units"} & sheet.columns.keys():
        raise InputError(
            f"{sheet.name}: the column {min(stray)} could belong to any variable; "
            "remove it, or give a row for each value, with columns named variable and value"
        )
    values = {variable: quantity(sheet, name) for name, variable in VARIABLES.items()}
    if "surface" not in sheet:
        quantities.check_barometer(sheet, values[Variable.PS], rows.elevation)
        quantities.check_reduced(sheet, values[Variable.MSL], rows.elevation)
    quantities.check_height(sheet, values[Variable.GH], rows.pressure)
    np.copyto(rows.pressure, values[Variable.PS], where=rows.surface & np.isnan(rows.pressure))
    setting = quantity(sheet, "altimeter_setting")
    airport = np.isnan(ps := values[Variable.PS]) & rows.surface
    ps[airport] = lv.station_pressure(setting[airport], rows.elevation[airport], sheet.counts)
    quantities.check_humidity(sheet, values[Variable.Q], values[Variable.T], rows.pressure)
    if _could_be_humidity(sheet, values[Variable.U][rows.surface]):
        u, v = (sheet.columns[name].heading for name in ("u", "v"))
        sheet.warn(
            f"{u!r} is taken for the eastward wind, but looks like a relative humidity; "
            f"add --columns '{u}=rh,{v}=skip' if it is, or '{u}=u' if it is not"
        )
    _add_wind(sheet, rows, values[Variable.U], values[Variable.V])
    sheet = _add_humidity(sheet, rows, values[Variable.Q], values[Variable.T])
    mark = bounded(sheet, "mark", sheet.numbers("mark"), 0, 15)
    return sheet, {variable: lv.Measured(value, mark=mark) for variable, value in values.items()}


def advice(sheet: Sheet) -> str:
    """The end of a refusal for a column that is absent."""
    headings = ", ".join(repr(column.heading[:30]) for column in sheet.unknown[:6])
    return f", or say with --columns which of {headings} it is" if headings else ""


def _could_be_humidity(sheet: Sheet, u: Array) -> bool:
    """Many national archives head it U, and may have a V for the visibility or the wind's speed."""
    column = sheet.columns.get("u")
    if not column or "v" not in sheet or column.meaning.rank == Rank.DECLARED:
        return False
    in_range = not ((u < 0) | (u > 105)).any()  # A sensor may read a little over 100.
    return key(column.heading) == "u" and in_range and quantities.mostly(u > _GALE, u)


def _add_wind(sheet: Sheet, rows: lv.Levels, u: Array, v: Array) -> None:
    """Fill in the components that are missing, from speed and direction."""
    for component in (u, v):
        coded = rows.surface & quantities.is_code(component)
        sheet.counts.drop("codes for a missing value", coded)
        component[coded] = np.nan
    if not (wanted := np.isnan(u) | np.isnan(v)).any():
        return
    if "wind_speed" in sheet and len(lone := sheet.columns.keys() & {"u", "v"}) == 1:
        heading = sheet.columns[lone.pop()].heading  # In much of Europe, U is the humidity.
        raise InputError(
            f"{sheet.name}: {heading!r} would be a component of the wind, but the other is absent; "
            f"add --columns '{heading}=rh' if it is the humidity, or '{heading}=skip'"
        )
    speed = quantity(sheet, "wind_speed", {"calm": 0})
    name = "wind_to_direction" if "wind_direction" not in sheet else "wind_direction"
    direction = bounded(sheet, name, quantity(sheet, name, _POINTS), 0, 360)
    quantities.check_angles(sheet, name, direction, sites(rows))
    direction += 180 * (name == "wind_to_direction")
    wrong = (speed < 0) | (rows.surface & (speed > _STRONGEST) & quantities.is_code(speed))
    drop = sheet.counts.drop
    drop("winds of an impossible speed", wanted & wrong)
    drop("winds without a speed", wanted & np.isnan(speed) & ~np.isnan(direction))
    drop("winds without a direction", wanted & (speed > 0) & ~wrong & np.isnan(direction))
    if name not in sheet and np.isnan(u).all() and (speed > 0).any():
        doubts.check_direction(sheet)
        sheet.warn("has wind speeds but no direction, so only calms are kept")
    derived = lv.wind_components(np.where(wrong, np.nan, speed), direction)
    for component, substitute in zip((u, v), derived, strict=True):
        np.copyto(component, substitute, where=np.isnan(component))


def _add_humidity(sheet: Sheet, rows: lv.Levels, q: Array, t: Array) -> Sheet:
    """Fill in q where it is missing, from the first measure of humidity that gives it."""
    offered = np.zeros(len(q), bool)
    for name in ("td", "dewpoint_depression", "rh", "mixing_ratio"):
        if name not in sheet or not np.isnan(q).any():
            continue
        given = quantity(sheet, name)
        offered |= ~np.isnan(given)
        if name == "rh":
            if quantities.is_fraction(sheet, given, rows.surface, sites(rows)):
                sheet, given = sheet.with_meaning(sheet.columns[name], unit="1"), 100 * given
            fraction = np.where((given < 0) | (given > 120), np.nan, given) / 100
            derived = lv.humidity(t, fraction, rows)
        elif name == "mixing_ratio":
            derived = np.where(given < 0, np.nan, given) / (1 + np.abs(given))
        else:
            derived = lv.humidity(given if name == "td" else t - given, 1, rows)
        np.copyto(q, derived, where=np.isnan(q))
    lost = offered & np.isnan(q)
    sheet.counts.drop("humidities without a temperature", lost & np.isnan(t))
    sheet.counts.drop("humidities out of range", lost & ~np.isnan(t))
    return sheet
