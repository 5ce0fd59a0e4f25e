"""Unknown columns that could change what a known one means.

Each check is called only where the known columns leave that meaning open.
"""

from __future__ import annotations

import re
from collections.abc import Iterator

import numpy as np
import pyarrow.compute as pc

from firstguess_obsproc.errors import InputError
from firstguess_obsproc.groups import Mask, group_numbers, numbered
from firstguess_obsproc.readers.levels import Levels
from firstguess_obsproc.readers.tabular.headings import MEASURED, Rank, key, parse_heading, split
from firstguess_obsproc.readers.tabular.sheet import MISSING, Column, Sheet
from firstguess_obsproc.readers.tabular.units import choices, conversion
from firstguess_obsproc.thermo import Array
from firstguess_obsproc.units import SAME


def _words(anywhere: str, whole: str) -> re.Pattern[str]:
    return re.compile("|".join([*anywhere.split(), *(rf"(^|_){w}($|_)" for w in whole.split())]))


_OTHER_QUANTITY = _words(
    "rain precip snow cloud ceiling sky visib sun solar radia gust batt volt signal wave swell "
    "tide water soil tenden change vapo humid temp(?![so]) okta weather altimeter boundary freez",
    "prcp vis uv rssi sea alti qnh ptdy wvht",
)
_BOOKKEEPING = _words(
    "flag quality status count number index record name note comment source code unnamed version",
    "qc id no nr seq n row",
)
_HOUR = _words(
    "hour time clock stunde zeit uhr heure termin cycle 時 时",
    "h hr hh hora ora uur utc gmt step lead",
)
_ELAPSED = _words("elaps (since|after|from)_?(launch|release|start) flight_?time", "etime")
_MINUTE = _words("minut", "mm mi mn mins?")
_ZONE = _words("time_?zone utc_?offset gmt_?offset zeitzone", "tz")
_PRESSURE = _words("pres(?!en) isobar druck 気圧 气压 давлен", "p plev plvl hpa mb mbar pa")
_HEIGHT = _words(
    "level height altitud h(ö|oe)he niveau nivel vertco 高度", "lev lvl niv hgt hght alt z agl fl"
)
_DIRECTION = _words("dir richtung bearing azimut 風向 风向", "dd deg degrees? wd from")
_UNIT = _words("einheit unidad", "unit[sé]? uom")

COMPASS = "n nne ne ene e ese se sse s ssw sw wsw w wnw nw nnw".split()  # noqa: SIM905
_LEVELS = (1000, 925, 850, 700, 500, 400, 300, 250, 200, 150, 100, 70, 50, 30, 20, 10)  # hPa
_SPEEDS, _OUR_WINDS = ("u", "v", "wind_speed"), re.compile(r"[uv](10m?)?|10[uv]|wind_speed")
_SENSOR_HEIGHT = 50  # m; a report from lower than this is one from the surface


def _candidates(sheet: Sheet) -> Iterator[tuple[Column, str]]:
    """Each unknown column that holds something and names no other quantity, with its key."""
    for column in sheet.unknown:
        name = key(re.sub(r"[\W_]+", "_", re.sub(r"([a-z])([A-Z][a-z])", r"\1_\2", column.heading)))
        if not _OTHER_QUANTITY.search(name) and _cells(column):
            yield column, name


def _cells(column: Column) -> set[str]:
    return set(pc.utf8_lower(column.text().unique()[:1000]).to_pylist()) - MISSING


def _all_match(column: Column, pattern: str) -> bool:
    return all(re.fullmatch(pattern, cell) for cell in _cells(column))


def _refusal(sheet: Sheet, column: Column, gap: str, meaning: str) -> InputError:
    return InputError(
        f"{sheet.name}: {gap}, and the unknown column {column.label!r} could hold it; "
        f"add --columns '{column.label}={meaning}', or '{column.label}=skip' if it does not"
    )


def check_time_of_day(sheet: Sheet, by_name_only: bool) -> None:
    hours = r"([01]?\d|2[0-4])([:h]?[0-5]\d(:\d\d)?)? ?(z|utc|h|[ap]m)?"
    for column, name in _candidates(sheet):
        fits = not by_name_only and not _BOOKKEEPING.search(name) and _all_match(column, hours)
        if _HOUR.search(name) or (fits and _cells(column) != {"0"}):
            raise _refusal(sheet, column, "the dates have no time of day", "hour")


def check_minute(sheet: Sheet) -> None:
    for column, name in _candidates(sheet):
        if _MINUTE.search(name) and _all_match(column, r"[0-5]?\d"):
            raise _refusal(sheet, column, "the hours have no minute", "minute")


def check_zone(sheet: Sheet, zoned: bool) -> None:
    for column, name in () if zoned else _candidates(sheet):
        local = _ZONE.search(name) and not _all_match(column, r"(etc/)?(utc|gmt|z)?[+-]?[0:.]*")
        if local or _all_match(column, r"[ap]\.?m\.?"):
            raise InputError(
                f"{sheet.name}: the column {column.label!r} could change what the times mean; "
                f"write them with their offset, or add --columns '{column.label}=skip' if they "
                "are in UTC"
            )


def check_elapsed(sheet: Sheet, rows: Levels) -> None:
    """Warn of a column that counts from a launch, unless the times advance with it."""
    for column, name in _candidates(sheet):
        if not _ELAPSED.search(name) or _all_match(column, r"[0:.,]+"):
            continue
        moment = group_numbers(rows.station, rows.time)
        one_each = group_numbers(moment, column.text()).max() == moment.max()
        if not (one_each and moment.max() > numbered(rows.station).max()):
            sheet.warn(
                f"{column.label!r} is not added to the times; write each row's own time, "
                f"or add --columns '{column.label}=skip' if they are right"
            )


def check_hemisphere(sheet: Sheet) -> None:
    """For positions without a sign, whose letter stands in a column of its own."""
    for name, letters, negative in (("lat", "n north", "s south"), ("lon", "e east", "w west")):
        angle = sheet.columns[name]
        beside = sheet.every[sheet.every.index(angle) + 1 :][:1]
        for column in sheet.unknown:
            named = re.search(rf"hemi|{name}|^({letters[0]}.?{negative[0]})$", key(column.heading))
            if not (named or column in beside):
                continue
            others = _cells(column) - set(letters.split())
            if others and others <= set(negative.split()) and not (sheet.numbers(name) < 0).any():
                raise InputError(
                    f"{sheet.name}: the unknown column {column.label!r} could give the sign of "
                    f"{angle.heading!r}; write south and west as negative numbers, or add "
                    f"--columns '{column.label}=skip' if it does not"
                )


def check_direction(sheet: Sheet) -> None:
    for column, name in _candidates(sheet):
        angles = sheet.any_numbers(column)
        fits = bool(np.mean((angles >= 0) & (angles <= 360)) >= 0.5 and np.nanmax(angles) > 36)
        fits = fits or bool(_cells(column) & set(COMPASS[1::2] + COMPASS[2::4]))
        fits = fits or (_cells(column) <= set(COMPASS) and _cells(column) != {"n"})
        if _DIRECTION.search(name) or (fits and not _BOOKKEEPING.search(name)):
            raise _refusal(sheet, column, "the wind has no direction", "wind_direction")


def check_units(sheet: Sheet) -> None:
    """For a column that names the unit of others, as speed_unit does."""
    bare = [n for n, c in sheet.columns.items() if n in (*MEASURED, "value") and not c.meaning.unit]
    names = MEASURED if "value" in bare and "units" not in sheet else set(bare) - {"value"}
    for column in sheet.unknown:
        if not _UNIT.search(split(column.heading)[0]):
            continue
        for cell in _cells(column):
            to_si = {name: conversion(name, cell) for name in names if choices(name)}
            others = [name for name in to_si if to_si[name] not in (None, SAME) and cell != "1"]
            if others or (names and cell in ("imperial", "english", "us")):
                remedy = f"{column.label}=units" if "value" in bare else "HEADING=NAME (UNIT)"
                raise InputError(
                    f"{sheet.name}: the unknown column {column.label!r} could give the unit of "
                    f"{' or '.join(sorted(others)[:3]) or 'the values'}; state it with "
                    f"--columns '{remedy}', or add --columns '{column.label}=skip'"
                )


def check_wind_units(sheet: Sheet) -> None:
    """No value shows a wind's unit, and providers use their names for knots and km/h as well."""
    bare = [c for n, c in sheet.columns.items() if n in _SPEEDS and c.meaning.rank != Rank.DECLARED]
    headings = [c.heading for c in bare if not c.meaning.unit and sheet.any_numbers(c).any()]
    if "value" in sheet and "units" not in sheet:
        headings = sheet.text("variable").unique().to_pylist()
    for heading in headings:
        name = parse_heading(heading).name
        if name in _SPEEDS and heading and not _OUR_WINDS.fullmatch(split(heading)[0]):
            remedy = f"--columns '{heading}={name} (m/s)'"
            raise InputError(
                f"{sheet.name}: the wind {heading!r} has no unit, and could be in m/s, kt or km/h; "
                f"state it, as in {'a column named units' if 'value' in sheet else remedy}"
            )


def check_level(sheet: Sheet, elevation: Array, repeated: Mask, aloft: bool) -> None:
    """For a table with no pressure, whose rows would all be taken for the surface.

    `repeated` marks the rows that share their station and time. `aloft` says that the values
    themselves cannot be from the surface.
    """
    suspects: list[Column] = []
    has_barometer = "ps" in sheet or "msl" in sheet
    for column, name in _candidates(sheet):
        numbers = sheet.any_numbers(column)
        known = numbers[~np.isnan(numbers)]
        if _PRESSURE.search(name) and len(known):
            hpa = np.where(known > 2000, known / 100, known)
            if aloft or repeated.any() or _like_levels(hpa, float(np.nanmax(elevation, initial=0))):
                suspects.insert(0, column)
        elif _HEIGHT.search(name):
            high = (numbers > _SENSOR_HEIGHT) & ~(np.abs(numbers - elevation) <= _SENSOR_HEIGHT)
            spelt = any(re.search(r"\d ?(hpa|mb)|^fl ?\d", cell) for cell in _cells(column))
            if spelt or (high.any() and (aloft or repeated.any() or not has_barometer)):
                suspects.append(column)
        elif name.split("_")[0] == "depth":
            if (known > 0).any() and _might_be_water(sheet):
                suspects.append(column)
        elif not has_barometer and _are_standard(known) and not _BOOKKEEPING.search(name):
            suspects.append(column)
        elif aloft or repeated.mean() > 0.5:
            varies = len(np.unique(known)) > 1 and np.median(known) > _SENSOR_HEIGHT
            if varies and not _BOOKKEEPING.search(name):
                suspects.append(column)
    if suspects and re.search("height|alt|h(ö|oe)he|hgt|hght|agl", key(suspects[0].heading)):
        heading = suspects[0].label
        raise InputError(
            f"{sheet.name}: the unknown column {heading!r} could put the rows aloft, where they "
            f"need a pressure; add one, or --columns '{heading}=elevation' if it is the station's"
        )
    if suspects:
        raise _refusal(sheet, suspects[0], "the rows have no level", "pressure (hPa)")
    if aloft:
        raise InputError(
            f"{sheet.name}: the rows seem to be aloft, but have no pressure; add a column of that "
            "name, or one named surface with true in it"
        )


def _like_levels(hpa: Array, highest: float) -> bool:
    """False for a barometer, also one in inches or kilopascals, and for small differences."""
    if hpa.max() < 110 and (hpa % 5).any():
        return False
    lowest = min(700, 900 - highest / 8)  # hPa; a little under the pressure at that elevation
    return bool(np.mean(hpa < lowest) > 0.1 or (not (hpa % 25).any() and hpa.min() < 1000))


def _are_standard(numbers: Array) -> bool:
    """Whether these are standard levels, in hPa or Pa, and not just any round numbers."""
    levels = set(np.unique(numbers / 100 if numbers.max(initial=0) > 1000 else numbers))
    telling = bool(levels & {925, 850, 700}) or len(levels & {500, 400, 300, 250, 200}) > 1
    return telling and levels <= set(_LEVELS)


def _might_be_water(sheet: Sheet) -> bool:
    columns = (sheet.columns[name] for name in ("t", "u", "v") if name in sheet)
    return any(not re.search("air|wind|atmp|wsp", key(column.heading)) for column in columns)
