"""The columns of a CSV or Parquet file, and their cells as numbers, times and text."""

from __future__ import annotations

import re
from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
from numpy.typing import NDArray

from firstguess_obsproc.errors import InputError
from firstguess_obsproc.readers.headings import parse_heading
from firstguess_obsproc.thermo import Array
from firstguess_obsproc.times import parse_time, shows_day_first

_MISSING = {"", "na", "n/a", "#n/a", "nan", "null", "none", "-", "--"}
_SENTINELS = (-999, -999.9, -9999, -9999.9)
_TEXT = {"time", "date", "station", "variable", "units", "surface"}
_NUMBER = re.compile(r"[+-]?([0-9]+\.?[0-9]*|\.[0-9]+)(e[+-]?[0-9]+)?")
_GROUPED = re.compile(r"[+-]?[1-9][0-9]{0,2}([., '’])[0-9]{3}(\1[0-9]{3})*(?!\1)([.,][0-9]*)?")
_AMBIGUOUS = re.compile(r"[+-]?[1-9][0-9]{0,2}[.,][0-9]{3}")


@dataclass(frozen=True)
class Sheet:
    """Columns under their standard names."""

    name: str
    columns: dict[str, pa.Array]
    headings: dict[str, str]  # as the file has them
    unknown: list[str]  # the headings of other columns
    lines: Sequence[int] | None  # of each row, in a text file

    @classmethod
    def of(
        cls, name: str, columns: Iterable[tuple[str, Any]], lines: Sequence[int] | None = None
    ) -> Sheet:
        sheet = cls(name, {}, {}, [], lines)
        for heading, cells in columns:
            standard = parse_heading(heading)[0]
            if standard in sheet.columns:
                raise InputError(
                    f"{name}: the columns {sheet.headings[standard]!r} and {heading!r} "
                    f"both mean {standard}; keep one"
                )
            if standard:
                sheet.columns[standard], sheet.headings[standard] = cells, heading
            elif heading.strip():
                sheet.unknown.append(heading.strip())
        return sheet

    def __len__(self) -> int:
        return len(next(iter(self.columns.values()), ()))

    def refusal(self, row: int, problem: str) -> InputError:
        place = f"line {self.lines[row]}" if self.lines else f"row {row + 1}"
        return InputError(f"{self.name}, {place}: {problem}")

    def text(self, column: str) -> pa.StringArray:
        if column not in self.columns:
            return pa.repeat("", len(self))
        return pc.utf8_trim_whitespace(self.columns[column].cast(pa.string()).fill_null(""))

    def parse(self, cells: pa.StringArray, parser: Callable[[str], float]) -> Array:
        """Apply `parser` once to each distinct cell. What is missing becomes NaN."""
        encoded, values = cells.dictionary_encode(), []
        for cell in encoded.dictionary.to_pylist():
            try:
                values.append(np.nan if cell.lower() in _MISSING else parser(cell))
            except InputError as error:
                raise self.refusal(pc.index(cells, cell).as_py(), str(error)) from None
        return np.asarray(np.array(values, float)[encoded.indices.to_numpy()])

    def numbers(self, column: str) -> Array:
        if column in self.columns and self._is_numeric(column):
            values = self.columns[column].to_numpy(zero_copy_only=False).astype(float)
        else:
            values = self.parse(self.text(column), lambda cell: self._number(column, cell))
        return np.where(np.isin(values, _SENTINELS) | (np.abs(values) > 1e30), np.nan, values)

    def times(self) -> NDArray[np.datetime64]:
        given = [column for column in ("date", "time") if column in self.columns]
        first = self.columns[given[0]]
        if len(given) == 1 and pa.types.is_timestamp(first.type):
            times = first.to_numpy(zero_copy_only=False).astype("datetime64[s]")
            for row in np.flatnonzero(np.abs(times - np.datetime64("2000")) > 10**10)[:1]:
                raise self.refusal(row, f"{times[row]} is centuries away; check the time's unit")
            return np.asarray(times)
        parts = [self.text(column) for column in given]
        cells = pc.utf8_trim_whitespace(pc.binary_join_element_wise(*parts, " "))
        orders = {shows_day_first(cell) for cell in cells.unique().to_pylist()} - {None}
        day_first = orders.pop() if len(orders) == 1 else None
        seconds = self.parse(cells, lambda cell: parse_time(cell, day_first=day_first).timestamp())
        seconds[np.asarray(pc.equal(parts[-1], ""))] = np.nan  # a date whose time is left blank
        return seconds.astype("datetime64[s]")

    def _is_numeric(self, column: str) -> bool:
        kind = self.columns[column].type
        return bool(pa.types.is_floating(kind) or pa.types.is_integer(kind))

    @cached_property
    def _decimal_marks(self) -> set[str]:
        """Those that some number proves, as 12,5 does and 101,325 does not."""
        proof = r"^[^.,]*{0}([0-9]{{0,2}}|[0-9]{{4,}})([eE].*)?$|^[+-]?(0?|[0-9]{{4,}}){0}[0-9]"
        cells = [self.text(c) for c in self.columns if c not in _TEXT and not self._is_numeric(c)]
        return {
            mark
            for mark in ".,"
            for column in cells
            if pc.any(pc.match_substring_regex(column, proof.format(f"[{mark}]"))).as_py()
        }

    def _number(self, column: str, cell: str) -> float:
        plain = " ".join(cell.lower().replace("\u2212", "-").split())
        if _AMBIGUOUS.fullmatch(plain):
            marks = self._decimal_marks or {"."} & set(plain)
            if len(marks) != 1:
                raise InputError(
                    f"the mark in {cell!r} could be decimal or part thousands; "
                    "use a decimal point throughout, and no separator of thousands"
                )
            plain = plain if plain[-4] in marks else plain.replace(plain[-4], "")
        elif grouped := _GROUPED.fullmatch(plain):
            plain = plain.replace(grouped[1], "")
        if not _NUMBER.fullmatch(plain := plain.replace(",", ".")):
            raise InputError(
                f"{column} {cell[:40]!r} is not a number; correct it or leave it blank"
            )
        return float(plain)
