"""Finding the table in a CSV file, whatever its delimiter and title, and its row of units."""

from __future__ import annotations

import csv
import io
import re
from dataclasses import replace
from itertools import islice

import numpy as np
import pyarrow as pa

from firstguess_obsproc.errors import IncompleteError, InputError
from firstguess_obsproc.readers.containers import cut_short
from firstguess_obsproc.readers.tabular.headings import Declared, Rank, parse_heading, split
from firstguess_obsproc.readers.tabular.sheet import MISSING, Column, Sheet
from firstguess_obsproc.readers.tabular.units import choices, conversion

MAX_TITLE_LINES = 50
MAX_HEADINGS = 100_000  # characters, in all

_DELIMITERS = ",;\t|\uff0c "
# Text that names no columns: how it begins, what it is, and the remedy.
_UNREAD = {
    r"\A[0-9]{4}( [0-9]{2}){3}( +-?[0-9]+){8}$": "NOAA's ISD-Lite, which names no station and no "
    "position; download the full ISD, or its global-hourly CSV",
    r"\A\s*<(?i:(!doctype )?html)": "not prepbufr, BUFR or a table, but a web page; fetch it again",
    r"\b[A-Z][A-Z0-9]{3} [0-9]{6}Z ": "raw METAR, which gives no position; decode it with MetPy, "
    "or download the reports from the Iowa Environmental Mesonet",
    r"^(AAXX|BBXX|TTAA)\b": "raw SYNOP or TEMP; give the same reports in BUFR",
}


def csv_sheet(name: str, text: str, declared: Declared) -> Sheet:
    source = io.StringIO(text)
    title, delimiter, headings = _find_headings(name, source, declared)
    above = text[: source.tell()]
    reader = csv.reader(source, delimiter=delimiter, skipinitialspace=True)
    rows: list[list[str]] = []
    lines, line, units = [], title + 1, None
    try:
        for row in reader:
            start, line = line, title + reader.line_num + 1
            if not rows and not units and _holds_units(headings, row, declared):
                units = row
            if not "".join(row).strip() or row[0].startswith("#") or row == units:
                continue
            if len(row) < len(headings) and not text.endswith("\n") and not source.read(1):
                raise cut_short(name)
            if len(row) < len(headings) or "".join(row[len(headings) :]).strip():
                raise InputError(
                    f"{name}, line {start}: {len(row)} cells under {len(headings)} headings; "
                    f"look for a stray quote or {delimiter!r}"
                )
            if line > start + 1 and any(cell.count(delimiter) >= len(row) - 1 for cell in row):
                raise InputError(f"{name}, line {start}: a quote swallows later rows; close it")
            if row[: len(headings)] != headings:  # which repeat where files were joined
                rows.append(row[: len(headings)])
                lines.append(start)
    except csv.Error as error:
        raise InputError(f"{name}, line {line}: {error}; look for a stray quote") from None
    if not rows:
        raise IncompleteError(f"{name}: has headings but no rows; wait until it is complete")
    columns = (pa.array(cells, pa.string()) for cells in zip(*rows, strict=True))
    every = Sheet.of(name, "CSV", zip(headings, columns, strict=True), declared).every
    if units:
        every = tuple(_in_unit(name, *pair) for pair in zip(every, units, strict=False))
    return Sheet(name, "CSV", every, np.array(lines), above)


def _find_headings(
    name: str, source: io.StringIO, declared: Declared
) -> tuple[int, str, list[str]]:
    """Read up to the line that names most columns; give its number, delimiter and headings."""
    lines = list(islice(source, MAX_TITLE_LINES + 2))
    best, chosen = (False, 0), None
    for number, line in enumerate(lines[: MAX_TITLE_LINES + 1], 1):
        below = next((n for n in lines[number:] if n.strip() and not n.startswith("#")), line)
        for delimiter in _DELIMITERS:
            headings = _cells(line, delimiter)
            names = {parse_heading(heading, declared).name for heading in headings[:1000]}
            if (known := len(names - {None})) > 2:
                while not headings[-1].strip():
                    headings.pop()
                # A title in words may name many columns, but the next line does not match it.
                score = delimiter != " " or len(_cells(below, " ")) >= len(headings), known
                if score > best:
                    best, chosen = score, (number, delimiter, headings)
    for pattern, what in _UNREAD.items() if chosen is None else ():
        if re.search(pattern, "".join(lines)[:MAX_HEADINGS], re.MULTILINE):
            raise InputError(f"{name}: {what}")
    if chosen is None:
        raise InputError(
            f"{name}: not prepbufr, BUFR, GRIB or Parquet, and no line of it names the columns "
            "time, lat, lon and a variable; check the path, or name them with --columns"
        )
    if len(lines[chosen[0] - 1]) > MAX_HEADINGS:
        raise InputError(
            f"{name}: its headings are over the limit of {MAX_HEADINGS:,} characters; "
            "leave out the columns that are not needed"
        )
    source.seek(sum(map(len, lines[: chosen[0]])))
    return chosen


def _cells(line: str, delimiter: str) -> list[str]:
    line = line[:MAX_HEADINGS].rstrip("\n")
    return next(csv.reader([line], delimiter=delimiter, skipinitialspace=True), [])


def _bare(unit: str) -> str:
    return split(f"({unit.strip().lstrip('#([')}")[1]


def _holds_units(headings: list[str], row: list[str], declared: Declared) -> bool:
    """Whether this row has no time or position in it, and a unit that suits its column."""
    names = (parse_heading(heading, declared).name for heading in headings)
    cells = {name: _bare(cell) for name, cell in zip(names, row, strict=False) if name}
    if len(row) < len(headings) or any(
        re.match(r"[+-]?\d", cells.get(name, "")) for name in ("time", "date", "year", "lat")
    ):
        return False
    return any(cell and choices(name) and conversion(name, cell) for name, cell in cells.items())


def _in_unit(name: str, column: Column, cell: str) -> Column:
    """A unit that the user declares prevails; one in the heading must agree."""
    meaning, unit = column.meaning, _bare(cell)
    if unit.lower() in MISSING - {"m"} or (meaning.rank == Rank.DECLARED and meaning.unit):
        return column
    if meaning.name is None and meaning.rank != Rank.DECLARED:
        return replace(column, meaning=parse_heading(f"{column.heading} ({meaning.unit or unit})"))
    if meaning.name is None or not choices(meaning.name):
        return column
    if meaning.unit and conversion(meaning.name, meaning.unit) != conversion(meaning.name, unit):
        raise InputError(
            f"{name}: the heading {column.heading!r} and the unit {unit[:20]!r} under it "
            "disagree; remove one"
        )
    return column.meant(unit=unit)
