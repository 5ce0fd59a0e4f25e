"""Whether each row is at the surface or aloft, and what a column headed pressure holds."""

from __future__ import annotations

from dataclasses import replace

import numpy as np
import pyarrow.compute as pc

from firstguess_obsproc.errors import InputError
from firstguess_obsproc.groups import Index, Mask, group_numbers
from firstguess_obsproc.readers import levels as lv
from firstguess_obsproc.readers.tabular import doubts
from firstguess_obsproc.readers.tabular.headings import (
    LEVELLESS,
    MEASURED,
    Rank,
    parse_heading,
    split,
)
from firstguess_obsproc.readers.tabular.quantities import is_code, uncounted
from firstguess_obsproc.readers.tabular.sheet import Sheet
from firstguess_obsproc.thermo import Array, standard_pressure

_TRUTH = dict.fromkeys(("true", "yes", "1"), 1.0) | dict.fromkeys(("false", "no", "0"), 0.0)
_WEATHER = 0.06  # the fraction by which a barometer strays from the standard atmosphere
_CLIMB = 0.5  # Pa/s; weather changes a barometer more slowly
_HIGHEST_STATION = 5000  # m
_LOWLAND = 95_000  # Pa; most barometers read more


def sites(rows: lv.Levels) -> Index:
    """A number for each station. Those without a name are told apart by their position."""
    named = np.asarray(pc.not_equal(rows.station, ""))
    return group_numbers(rows.station, np.where(named, 0, rows.lat), np.where(named, 0, rows.lon))


def place(sheet: Sheet, rows: lv.Levels) -> tuple[Sheet, lv.Levels]:
    """Fill in `rows.surface`, and name a barometer's column ps.

    A column named surface decides, then a report's type, and only then the values.
    """
    stated = sheet.parse(sheet.text("surface"), _truth)
    stated[np.isnan(stated) & (rows.platform >= lv.MARINE)] = 1
    surface, unstated = np.isnan(rows.pressure), np.isnan(stated)
    if unstated.any():
        named, others = _named_at_surface(sheet)
        surface |= named
        if "pressure" not in sheet:
            _check_without_pressure(sheet, rows, others & unstated)
        elif "value" not in sheet and any(c.meaning.at_surface for c in sheet.columns.values()):
            surface |= ~_aloft_beside_surface(sheet, rows, named & unstated, others)
            if surface.all() and not {"ps", "msl"} & sheet.columns.keys():
                _warn_of_pressure(sheet, "only places the rows, and is not assimilated")
        elif _is_barometer(sheet, rows, unstated & np.isnan(rows.platform) & ~surface):
            if sheet.columns["pressure"].meaning.rank == Rank.SYNONYM or not _are_lone(rows):
                sheet, blank = _as_barometer(sheet, rows, unstated), np.full(len(sheet), np.nan)
                return sheet, replace(rows, pressure=blank, surface=np.ones(len(sheet), bool))
            _warn_of_pressure(sheet, "is taken for the level of a report aloft")
        if "pressure" in sheet and "value" not in sheet:
            surface &= named | ~_lost_level(sheet, rows)
    return sheet, replace(rows, surface=np.where(unstated, surface, stated == 1))


def _warn_of_pressure(sheet: Sheet, reading: str) -> None:
    column = sheet.columns["pressure"]
    if not column.meaning.is_level and filled(sheet, "pressure").any():
        sheet.warn(
            f"{column.heading!r} {reading}; add --columns '{column.heading}=ps' "
            "if it is a barometer's reading, or =pressure if it is not"
        )


def _truth(cell: str) -> float:
    if cell.lower() not in _TRUTH:
        raise InputError(f"surface is {cell[:40]!r}; write true or false")
    return _TRUTH[cell.lower()]


def filled(sheet: Sheet, name: str) -> Mask:
    if "value" in sheet and name in MEASURED:
        return sheet.parse(sheet.text("variable"), lambda c: parse_heading(c).name == name) > 0
    if name not in sheet:
        return np.zeros(len(sheet), bool)
    return ~np.isnan(sheet.any_numbers(sheet.columns[name]))


def _named_at_surface(sheet: Sheet) -> tuple[Mask, Mask]:
    """The rows with a value whose name puts it at the surface, and those with any other."""
    if "value" in sheet:
        named = sheet.parse(sheet.text("variable"), lambda c: parse_heading(c).at_surface) == 1
        placed = sheet.parse(sheet.text("variable"), lambda c: parse_heading(c).name in LEVELLESS)
        return named, ~named & (placed != 1)
    named, others = np.zeros((2, len(sheet)), bool)
    for name in (sheet.columns.keys() & MEASURED) - LEVELLESS:
        (named if sheet.columns[name].meaning.at_surface else others)[filled(sheet, name)] = True
    return named, others


def _climbs(rows: lv.Levels) -> tuple[Mask, Mask]:
    """The rows of stations that rise or sink, and the upper row of each quick step."""
    site, seconds = sites(rows), rows.time.astype(float)
    order = np.lexsort((-rows.pressure, seconds, site))
    order = order[~np.isnan(rows.pressure[order])]
    fall, wait = -np.diff(rows.pressure[order]), np.diff(seconds[order])
    step = (np.diff(site[order]) == 0) & ((fall != 0) | (wait != 0))
    quick = step & (np.abs(fall) > _CLIMB * wait)
    steps, quick_steps = (np.bincount(site[order][1:], w, site.max() + 1) for w in (step, quick))
    # A barometer that is read every second jitters quickly, but gets nowhere.
    by_pressure = (quick_steps >= np.maximum(steps / 2, 1)) & (_span(rows.pressure, site) > 500)
    climbing = (by_pressure | (_span(rows.elevation, site) > 100))[site]
    upper = np.zeros(len(site), bool)
    upper[np.where(fall > 0, order[1:], order[:-1])[quick]] = True
    return climbing, upper & climbing


def _span(values: Array, group: Index) -> Array:
    """The range of the values in each group."""
    low, high = np.full((2, group.max() + 1), np.nan)
    np.fmin.at(low, group, values)
    np.fmax.at(high, group, values)
    return np.asarray(high - low)


def _off_the_ground(rows: lv.Levels) -> Mask:
    """The rows whose pressure no barometer at their station would read."""
    lowest = (1 - _WEATHER) * standard_pressure(rows.elevation)
    too_low = rows.pressure < np.where(np.isnan(lowest), 70_000, lowest)
    return too_low | (rows.elevation > _HIGHEST_STATION)


def _are_round(pressure: Array) -> bool:
    """Whether these are levels such as 925 and 850 hPa."""
    known = pressure[~np.isnan(pressure)]
    return not (known % 2500).any() and bool((known < 100_000).any())


def _aloft_beside_surface(sheet: Sheet, rows: lv.Levels, named: Mask, others: Mask) -> Mask:
    """For a table with a pressure and a column such as t2m."""
    climbing, upper = _climbs(rows)
    # A deep low or a mountain must not move a station's own report aloft.
    high = rows.pressure < 0.85 * standard_pressure(np.nan_to_num(rows.elevation, nan=4000))
    for row in np.flatnonzero(named & others & (upper | high))[:1]:
        heading = next(c.heading for c in sheet.columns.values() if c.meaning.at_surface)
        raise sheet.refusal(
            row,
            f"{heading!r} is at the surface, but the row is at {rows.pressure[row] / 100:g} hPa; "
            "leave it blank aloft, or add a column named surface",
        )
    has_named = np.isin(site := sites(rows), site[named])
    certain = climbing | high | filled(sheet, "gh") | sheet.columns["pressure"].meaning.is_level
    doubtful = _off_the_ground(rows) & ~has_named
    return certain | doubtful | _are_round(rows.pressure[~named])


def _is_barometer(sheet: Sheet, rows: lv.Levels, open_rows: Mask) -> bool:
    """Whether half of the stations stay where they are, with a pressure that suits the ground."""
    if sheet.columns["pressure"].meaning.is_level or not open_rows.any():
        return False
    on_ground = np.abs(rows.pressure / standard_pressure(rows.elevation) - 1) < 0.02
    by_chance = "value" not in sheet and on_ground[open_rows].all()
    if (_are_round(rows.pressure[open_rows]) and not by_chance) or filled(sheet, "gh").any():
        return False
    if "value" in sheet:  # where a barometer has a row of its own
        open_rows = open_rows & ~np.isnan(rows.elevation) & ~filled(sheet, "ps")
    site = sites(rows)
    grounded = open_rows & ~_climbs(rows)[0] & ~_off_the_ground(rows)
    grounded &= ~(_moves(rows) & ~(rows.elevation < 300) & (rows.pressure < _LOWLAND))
    staying, in_all = (np.bincount(site, w) for w in (grounded, open_rows))
    return bool(2 * np.sum(2 * staying > in_all) >= max(int(np.count_nonzero(in_all)), 1))


def _moves(rows: lv.Levels) -> Mask:
    site = sites(rows)
    return np.asarray((_span(rows.lat, site) + _span(rows.lon, site) > 0.05)[site])


def _stays(rows: lv.Levels) -> Mask:
    """The rows of stations that report from one place for half an hour or more."""
    site = sites(rows)
    seconds = np.where(np.isnat(rows.time), np.nan, rows.time.astype(float))
    return np.asarray((_span(seconds, site) >= 1800)[site] & ~_moves(rows))


def _are_lone(rows: lv.Levels) -> bool:
    """Single reports with no elevation, none of which has a pressure of the lowlands."""
    return bool(
        np.isnan(rows.elevation).all()
        and not (_stays(rows).any() or (rows.pressure >= _LOWLAND).any())
    )


def _as_barometer(sheet: Sheet, rows: lv.Levels, unstated: Mask) -> Sheet:
    """Its readings are ps only if high stations show that they are not reduced to sea level."""
    column, standard = sheet.columns["pressure"], standard_pressure(rows.elevation)
    known = ~np.isnan(rows.pressure)
    fits = np.abs(rows.pressure / standard - 1) < _WEATHER
    high = known & (rows.elevation >= 300)
    unreduced = rows.pressure < standard + (101_325 - standard) / 3
    proven = bool(2 * np.sum(unreduced & high) > np.sum(high) and np.mean(fits[known]) > 0.95)
    if proven and split(sheet.columns["elevation"].heading)[0] == "altitude":
        proven = bool(_stays(rows)[high].all())  # An aircraft's altitude fits its pressure too.
    alone = not {"ps", "value"} & sheet.columns.keys() and unstated.all()
    if (proven or column.meaning.unreduced) and alone and not _climbs(rows)[0].any():
        return sheet.with_meaning(column, name="ps")
    remedy = f"add --columns '{column.heading}=ps', =msl if it is reduced to sea level"
    if column.meaning.rank == Rank.SYNONYM and not (known & _off_the_ground(rows)).any():
        sheet.warn(f"{column.heading!r} is skipped; to use the barometer, {remedy}")
        return sheet.without("pressure")
    raise InputError(
        f"{sheet.name}: {column.heading!r} could be a barometer's reading or the level of a "
        f"report aloft; {remedy}, or =pressure if it is the level"
    )


def _lost_level(sheet: Sheet, rows: lv.Levels) -> Mask:
    """The rows of an ascent that lack a pressure. They are not at the surface for that."""
    blank, index = np.isnan(rows.pressure), np.arange(len(sheet))
    before = np.maximum.accumulate(np.where(blank, 0, index))
    after = np.minimum.accumulate(np.where(blank, len(sheet) - 1, index)[::-1])[::-1]
    site, seconds = sites(rows), rows.time.astype(float)
    inside = (site[before] == site) & (site[after] == site) & ~blank[before] & ~blank[after]
    inside &= np.abs(seconds[after] - seconds[before]) < 3600
    gh = sheet.conversion("gh")[0] * sheet.numbers("gh")
    above = gh > np.nan_to_num(rows.elevation, nan=np.nanmin(gh, initial=np.inf)) + 50
    barometer = filled(sheet, "ps") | filled(sheet, "msl")
    return np.asarray(blank & (above | (inside & ~barometer & np.isnan(gh))))


def _check_without_pressure(sheet: Sheet, rows: lv.Levels, open_rows: Mask) -> None:
    if not open_rows.any():
        return
    site = sites(rows)
    aloft = bool((rows.platform[open_rows] < lv.MARINE).any())
    if "value" in sheet:
        aloft |= bool((filled(sheet, "gh") & open_rows).any())
    else:
        # Within three hours and a degree or so, the ground has no such range of values.
        near = group_numbers(rows.time.astype(float) // 10_800, rows.lat.round(), rows.lon.round())
        t, gh = uncounted(sheet, "t", "gh")
        usual = np.where((t > 175) & (t < 335), t, np.nan)
        tall = _span(np.where(rows.elevation < 9900, rows.elevation, np.nan), site) > 2000
        cold = _span(usual, near) > 45
        aloft |= bool((gh > np.nan_to_num(rows.elevation, nan=_HIGHEST_STATION) + 100).any())
        aloft |= bool((_span(gh, near) > 500).any() and "elevation" not in sheet)
        flying = (rows.elevation > 6500) & ~is_code(rows.elevation)  # higher than any station
        aloft |= bool(cold.all() or tall.all() or flying.mean() > 0.1)
    if sheet.unknown or aloft:
        report = group_numbers(site, rows.time, sheet.text("variable"))
        doubts.check_level(sheet, rows.elevation, np.bincount(report)[report] > 1, aloft)
