"""Reports in CSV, in Parquet or in an archive's text. Each becomes a sheet, read in one way."""

from __future__ import annotations

from dataclasses import replace
from pathlib import Path

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
import pyarrow.parquet as pq

from firstguess_obsproc.errors import IncompleteError, InputError
from firstguess_obsproc.observations import COMMON
from firstguess_obsproc.readers import levels as lv
from firstguess_obsproc.readers.archives import (
    airports,
    earth2studio,
    erddap,
    ghcnh,
    igra,
    isd,
    little_r,
    nnja,
    wyoming,
)
from firstguess_obsproc.readers.containers import MAX_BYTES, Member, cut_short
from firstguess_obsproc.readers.decoded import MAX_ROWS, Decoded, Span, Window, span_of
from firstguess_obsproc.readers.isolation import DecodeError, decode_apart
from firstguess_obsproc.readers.tabular import doubts
from firstguess_obsproc.readers.tabular.clock import CALENDAR, read_times
from firstguess_obsproc.readers.tabular.csv_file import csv_sheet
from firstguess_obsproc.readers.tabular.headings import MEASURED, Declared, declare
from firstguess_obsproc.readers.tabular.long import by_row
from firstguess_obsproc.readers.tabular.place import place
from firstguess_obsproc.readers.tabular.quantities import bounded, quantity
from firstguess_obsproc.readers.tabular.sheet import Sheet, matches
from firstguess_obsproc.readers.tabular.type_columns import complete, type_columns
from firstguess_obsproc.readers.tabular.units import choices
from firstguess_obsproc.readers.tabular.wide import advice, by_column
from firstguess_obsproc.text import FORMULA, decode_text

# Each gives back, as it is, a sheet that is not of its archive.
_DIALECTS = (ghcnh, nnja, earth2studio, isd, airports, wyoming, erddap)


def read(member: Member, window: Window | None) -> Decoded:
    name, declared = member.name, declare(member.columns)
    if member.format == "parquet":
        if len(member.data) < 12 or not member.data.endswith(b"PAR1"):
            raise cut_short(name)
        decoded = decode_apart(name, [member.data], _parquet, name, declared, min_speed=20_000)
        return decoded.within(window)
    text = decode_text(name, member.data)
    if member.format == "igra":  # Only the window is parsed, and it may well be empty.
        return _decode(igra.sheet(name, text, window), window is not None).within(window)
    if member.format == "isd":
        sheet = isd.sheet(name, text)
    elif member.format == "little_r":
        sheet = little_r.sheet(name, text)
    elif wyoming.is_list(text):
        sheet = wyoming.sheet(name, text)
    else:
        sheet = _adapted(csv_sheet(name, text, declared))
    return _decode(sheet).within(window)


def spans(member: Member) -> set[Span]:
    if member.format == "igra":
        return igra.spans(member.name, decode_text(member.name, member.data))
    return span_of(read(member, None).observations.time)


def _parquet(path: Path, name: str, declared: Declared) -> Decoded:
    try:
        with pq.ParquetFile(path, page_checksum_verification=True) as file:
            groups = [file.metadata.row_group(k) for k in range(file.num_row_groups)]
            if sum(group.num_rows for group in groups) > MAX_ROWS:
                raise InputError(f"{name}: over the limit of {MAX_ROWS:,} rows; split it by time")
            if sum(group.total_byte_size for group in groups) > MAX_BYTES:
                raise InputError(f"{name}: over the limit of {MAX_BYTES >> 20} MiB; split it")
            table = file.read()
        table.validate(full=True)
        if not table.num_rows:
            raise IncompleteError(f"{name}: has no rows; wait until it is complete")
        return from_arrow(name, table, declared)
    except (pa.ArrowException, OSError, UnicodeError) as error:
        raise DecodeError(str(error)) from None


def from_arrow(name: str, table: pa.Table, declared: Declared | None = None) -> Decoded:
    columns = (column.combine_chunks() for column in table.columns)
    sheet = Sheet.of(name, "Parquet", zip(table.column_names, columns, strict=True), declared)
    return _decode(_adapted(sheet))


def _adapted(sheet: Sheet) -> Sheet:
    versions = (dialect.adapt(sheet) for dialect in _DIALECTS)
    return next((adapted for adapted in versions if adapted is not sheet), sheet)


def _decode(sheet: Sheet, may_be_empty: bool = False) -> Decoded:
    long = "variable" in sheet or "value" in sheet
    dated = "date" in sheet or all(name in sheet for name in CALENDAR)
    needed = ["time"] * (not dated) + ["lat", "lon"] + ["variable", "value"] * long
    if absent := " or ".join(name for name in needed if name not in sheet):
        raise InputError(f"{sheet.name}: has no column {absent}; add one{advice(sheet)}")
    if not len(sheet):
        if may_be_empty:
            return Decoded.empty()
        raise _nothing_usable(sheet)
    sheet, optional = type_columns(sheet.without(*MEASURED) if long else sheet)
    doubts.check_units(sheet)
    doubts.check_wind_units(sheet)
    doubts.check_hemisphere(sheet)
    sheet, rows = place(*_rows(sheet))
    usual = np.where(rows.surface, lv.LAND, lv.SOUNDING)
    rows = replace(rows, platform=np.where(np.isnan(rows.platform), usual, rows.platform))
    optional |= {name: sheet.numbers(name) for name in COMMON if name in sheet}
    if (update := optional.get("update_number")) is not None:
        optional["update_number"] = np.nan_to_num(bounded(sheet, "update_number", update, 0, 255))
    if long:
        levels, measured, first = by_row(sheet, rows, *optional.values())
        optional = {name: column[first] for name, column in optional.items()}
    else:
        levels, (sheet, measured) = rows, by_column(sheet, rows)
    counts = sheet.counts
    observations = complete(lv.tabulate(levels, measured, counts, **optional), counts)
    if not len(observations) and not may_be_empty:
        raise _nothing_usable(sheet)
    counts.used[f"{sheet.kind} rows"] += len(sheet)
    counts.skipped.update(f"{sheet.kind} column {column.label!r}" for column in sheet.skipped)
    doubts.check_elapsed(sheet, rows)
    return Decoded(observations, counts, _understood(sheet), tuple(sheet.warnings))


def _nothing_usable(sheet: Sheet) -> InputError:
    return InputError(f"{sheet.name}: has no usable value{sheet.counts.reasons()}; fill them in")


def _rows(sheet: Sheet) -> tuple[Sheet, lv.Levels]:
    """Each row's time and place, except for whether it is at the surface."""
    sheet, time = read_times(sheet)
    station = pc.utf8_trim(sheet.text("station"), " \0")  # Fixed-width exports pad with NULs.
    if sheet.lines is not None:
        station = pc.replace_substring_regex(station, f"^'({FORMULA})", r"\1")
    if (full_width := matches(station, "^[\uff10-\uff19]+$")).any():
        station = pc.if_else(full_width, pc.utf8_normalize(station, "NFKC"), station)
    return sheet, lv.Levels(
        time=time,
        station=station,
        platform=bounded(sheet, "report_type", sheet.numbers("report_type"), 0, 599) % 100,
        lat=bounded(sheet, "lat", quantity(sheet, "lat"), -90, 90),
        lon=bounded(sheet, "lon", quantity(sheet, "lon"), -360, 360),
        pressure=quantity(sheet, "pressure"),
        elevation=quantity(sheet, "elevation"),
        surface=np.zeros(len(sheet), bool),
    )


def _understood(sheet: Sheet) -> tuple[tuple[str, str], ...]:
    """Each heading with its meaning, in the words that --columns takes."""
    meanings = []
    for column in sheet.every:
        name = column.meaning.name if column in sheet.columns.values() else None
        unit = name and (column.meaning.unit or next(iter(choices(name)), ""))
        meanings.append((column.heading, f"{name} ({unit})" if unit else name or "skip"))
    return tuple(pair for pair in meanings if pair[0])
