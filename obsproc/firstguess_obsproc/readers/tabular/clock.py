"""Each row's time, from one column or from several."""

from __future__ import annotations

import re
from collections.abc import Callable
from contextlib import suppress

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from firstguess_obsproc.errors import InputError
from firstguess_obsproc.readers.decoded import Times
from firstguess_obsproc.readers.tabular import doubts
from firstguess_obsproc.readers.tabular.headings import Rank
from firstguess_obsproc.readers.tabular.quantities import bounded
from firstguess_obsproc.readers.tabular.sheet import MISSING, Column, Sheet, matches
from firstguess_obsproc.readers.tabular.units import SINCE, ZONE
from firstguess_obsproc.text import narrow
from firstguess_obsproc.thermo import Array
from firstguess_obsproc.times import from_serial, parse_time, shows_day_first, stated_parts

CALENDAR = ("year", "month", "day")
_CLOCK = ("hour", "hhmm", "minute", "second")
_SECONDS = {"millisecond": 0.001, "second": 1, "minute": 60, "hour": 3600, "day": 86400}
# Unix time from 2001 to 2028. 1704110400 is noon on 1 January 2024, and also 4 November 1704.
_UNIX = re.compile(r"(1[0-7][0-9]|18[0-4])[0-9]{7}([0-9]{3})?(\.[0-9]+)?")


def read_times(sheet: Sheet) -> tuple[Sheet, Times]:
    """The times in UTC, and the sheet less the columns that only repeat a part of them."""
    sheet = _without_repeats(sheet)
    stamps = [sheet.columns[name] for name in ("date", "time") if name in sheet]
    seconds, stated = _stamps(sheet, stamps)
    at_midnight = not np.nan_to_num(seconds % 86400).any() and "zone" not in stated
    # Some programs print a date with 00:00 after it.
    if "hour" not in stated or (at_midnight and "time" not in sheet):
        if "hour" in sheet or "hhmm" in sheet:
            sheet, of_day = _time_of_day(sheet)
            seconds += of_day
        else:
            doubts.check_time_of_day(sheet, by_name_only="hour" in stated)
            sheet = sheet.without(*_CLOCK)
    elif at_midnight and "hour" in sheet and np.nansum(sheet.any_numbers(sheet.columns["hour"])):
        raise InputError(
            f"{sheet.name}: every time is at 00:00, but {sheet.columns['hour'].heading!r} says "
            f"otherwise; add --columns '{sheet.columns['time'].heading}=date', or remove the hour"
        )
    else:
        sheet = sheet.without(*_CLOCK)
    seconds -= _offset(sheet, zoned="zone" in stated)
    for row in np.flatnonzero(np.abs(seconds - 1e9) > 1e10)[:1]:
        raise sheet.refusal(row, "the time is centuries away; check its unit")
    return sheet, np.round(seconds).astype("datetime64[s]")


def _without_repeats(sheet: Sheet) -> Sheet:
    time, date = sheet.columns.get("time"), sheet.columns.get("date")
    if time and "day" in _shown(time):
        has_clock = date and time.meaning.rank == Rank.SYNONYM and "hour" in _shown(date)
        return sheet.without(*CALENDAR, "time" if has_clock else "date")
    if date:
        sheet = sheet.without(*CALENDAR)
    elif not all(name in sheet for name in CALENDAR):
        return sheet.without(*CALENDAR)
    if time and matches(time.text(), r"^[0-9]{0,4}$").all():
        return sheet.without("hour").with_meaning(time, name="hour")
    return sheet


def _shown(column: Column) -> set[str]:
    """The parts of a time that the first filled cell has."""
    if pa.types.is_timestamp(column.cells.type) or SINCE.fullmatch(column.meaning.unit.lower()):
        return {"day", "hour"}
    cells = (narrow(cell) for cell in column.text()[:1000].to_pylist())
    return stated_parts(next((cell for cell in cells if cell.lower() not in MISSING), ""))


def _stamps(sheet: Sheet, columns: list[Column]) -> tuple[Array, set[str]]:
    """Seconds since 1970, and whether any cell states an hour or a zone."""
    has_calendar = all(name in sheet for name in CALENDAR)
    if len(columns) == 1 and not has_calendar:
        kind, unit = columns[0].cells.type, columns[0].meaning.unit.lower()
        if pa.types.is_timestamp(kind):
            times = columns[0].cells.to_numpy(zero_copy_only=False).astype("datetime64[s]")
            seconds = np.where(np.isnat(times), np.nan, times.astype(float))
            return seconds, {"hour", "zone"} if kind.tz else {"hour"}
        if since := SINCE.fullmatch(unit):
            epoch = _in_heading(sheet, since["epoch"])
            count = sheet.numbers(columns[0].meaning.name or "")
            return epoch + _SECONDS[since["step"]] * count, {"hour", "zone"}
    parts = [_calendar(sheet)] * has_calendar + [column.text() for column in columns]
    if len(parts) == 2 and matches(parts[0], " 00:00(:00[.0]*)?$").all():
        parts[0] = pc.replace_substring_regex(parts[0], " .*", "")
    cells = pc.utf8_trim_whitespace(pc.binary_join_element_wise(*parts, " "))
    distinct = [narrow(cell) for cell in cells.unique().to_pylist()]
    seconds = sheet.parse(cells, _parser(distinct, "".join(c.meaning.unit for c in columns)))
    seconds[np.asarray(pc.equal(parts[-1], ""))] = np.nan  # a date whose time is left blank
    # Cells of one shape state the same parts.
    shapes = {re.sub("[0-9]", "0", cell): cell for cell in distinct}
    return seconds, set().union(*map(stated_parts, shapes.values()))


def _parser(cells: list[str], picture: str) -> Callable[[str], float]:
    orders = {shows_day_first(cell) for cell in cells} - {None}
    if first := re.match(r"(dd).mm|mm.dd", picture.lower()):
        orders = {bool(first[1])}
    day_first = orders.pop() if len(orders) == 1 else None

    def seconds(cell: str) -> float:
        if _UNIX.fullmatch(cell) and "yy" not in picture.lower():
            raise InputError(
                f"{cell!r} seems to count from 1970; head the column "
                f'"time ({"milli" * (len(cell.partition(".")[0]) > 10)}seconds since 1970-01-01)", '
                'or "time (yyyymmddhh)" if it is a date'
            )
        return (from_serial(cell) or parse_time(cell, day_first=day_first)).timestamp()

    return seconds


def _calendar(sheet: Sheet) -> pa.StringArray:
    """Year, month and day as one date, which is blank if any of them is."""
    year, month, day = (pc.replace_substring_regex(sheet.text(n), r"\.0+$", "") for n in CALENDAR)
    day_first = pc.binary_join_element_wise(day, month, year, "-")
    year_first = pc.binary_join_element_wise(year, month, day, "-")
    dates = pc.if_else(matches(month, "^[A-Za-z]"), day_first, year_first)
    return pc.if_else(pc.match_substring_regex(dates, "^-|--|-$"), "", dates)


def _time_of_day(sheet: Sheet) -> tuple[Sheet, Array]:
    """Seconds after midnight. An hour is 6, 06Z or 6:30; or 630, if some cell has three digits."""
    name = "hour" if "hour" in sheet else "hhmm"
    cells = pc.replace_substring_regex(sheet.text(name), r"\.0$", "")
    packed = name == "hhmm" or matches(cells, r"^\pN{3,4}$").any()

    def seconds(cell: str) -> float:
        clock = cell.zfill(4) if packed and cell.isdigit() else cell
        with suppress(InputError):
            if "." not in cell:  # 6.30 could be 06:30 or 06:18
                return parse_time(f"1970-01-01 {clock}").timestamp()
        raise InputError(f"{name} {cell[:40]!r} is not a time of day; write it as 6, 06:30 or 0630")

    total = sheet.parse(cells, seconds)
    if packed or matches(cells, ":").any():
        return sheet.without("minute", "second"), total
    if "minute" not in sheet:
        doubts.check_minute(sheet)
    for part in {"minute", "second"} & sheet.columns.keys():
        total += _SECONDS[part] * bounded(sheet, part, sheet.numbers(part), 0, 60)
    return sheet, total


def _offset(sheet: Sheet, zoned: bool) -> float:
    """Seconds by which a heading such as "time (UTC+1)" puts the clock ahead of UTC."""
    columns = (sheet.columns.get(name) for name in ("time", "hour", "hhmm", "date"))
    headed = (c.meaning.unit or c.heading[-3:] for c in columns if c)
    zone = next(filter(None, (ZONE.fullmatch(unit.lower()) for unit in headed)), None)
    if zone is None:
        doubts.check_zone(sheet, zoned)
    if zoned or zone is None or not zone["offset"]:
        return 0
    return -_in_heading(sheet, f"1970-01-01 00:00{zone['offset']}")


def _in_heading(sheet: Sheet, time: str) -> float:
    try:
        return parse_time(time).timestamp()
    except InputError as error:
        raise InputError(f"{sheet.name}: in the time's unit, {error}") from None
