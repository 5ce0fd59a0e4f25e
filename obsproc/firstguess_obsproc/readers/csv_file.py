"""Finding the table in a CSV file, whatever its encoding, delimiter and title."""

from __future__ import annotations

import csv
import io

import pyarrow as pa

from firstguess_obsproc.errors import IncompleteError, InputError
from firstguess_obsproc.readers.containers import cut_short
from firstguess_obsproc.readers.headings import parse_heading
from firstguess_obsproc.readers.sheet import Sheet
from firstguess_obsproc.text import decode_text

MAX_TITLE_LINES = 50


def csv_sheet(name: str, data: bytes) -> Sheet:
    text = decode_text(name, data)
    source = io.StringIO(text)
    title, delimiter, headings = _find_headings(name, source)
    reader = csv.reader(source, delimiter=delimiter, skipinitialspace=True)
    rows, lines, line = [], [], title + 1
    try:
        for row in reader:
            start, line = line, title + reader.line_num + 1
            if not "".join(row).strip() or row[0].startswith("#"):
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
    return Sheet.of(name, zip(headings, columns, strict=True), lines)


def _find_headings(name: str, source: io.StringIO) -> tuple[int, str, list[str]]:
    """Read up to the line that names most columns; give its number, delimiter and headings."""
    most, found, position = 2, None, 0
    for number in range(1, MAX_TITLE_LINES + 2):
        line = source.readline()[:100_000].rstrip("\n")
        for delimiter in ",;\t| ":
            headings = next(csv.reader([line], delimiter=delimiter, skipinitialspace=True), [])
            known = len({parse_heading(heading)[0] for heading in headings} - {None})
            if known > most:
                while not headings[-1].strip():
                    headings.pop()
                most, found, position = known, (number, delimiter, headings), source.tell()
    if found is None:
        raise InputError(
            f"{name}: not prepbufr, BUFR, GRIB or Parquet, and no line of it names the columns "
            "time, lat, lon and a variable; check the path, or add those headings"
        )
    source.seek(position)
    return found
