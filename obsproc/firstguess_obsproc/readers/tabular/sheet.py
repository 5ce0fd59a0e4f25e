"""The columns of a table with their meanings, and their cells as numbers and text."""

from __future__ import annotations

import re
from collections.abc import Callable, Iterable, Mapping
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from firstguess_obsproc.errors import InputError
from firstguess_obsproc.groups import Index, Mask
from firstguess_obsproc.readers.decoded import Counts
from firstguess_obsproc.readers.tabular.headings import (
    MEASURED,
    Declared,
    Meaning,
    Rank,
    parse_heading,
    split,
)
from firstguess_obsproc.readers.tabular.units import CLOCKS, conversion, unknown_unit
from firstguess_obsproc.text import narrow
from firstguess_obsproc.thermo import Array
from firstguess_obsproc.units import SAME

MISSING = {"", "na", "n/a", "#n/a", "nan", "null", "none", "-", "--", "---", "m", "mm", "missing"}
_SENTINELS = (-999, -999.9, -9999, -9999.9)
_TEXT = {*CLOCKS, "station", "variable", "units", "surface"}
_NUMBER = re.compile(r"[+-]?([0-9]+\.?[0-9]*|\.[0-9]+)(e[+-]?[0-9]+)?")
_GROUPED = re.compile(r"[+-]?[1-9][0-9]{0,2}([., '’])[0-9]{3}(\1[0-9]{3})*(?!\1)([.,][0-9]*)?")
_AMBIGUOUS = re.compile(r"[+-]?[1-9][0-9]{0,2}[.,][0-9]{3}")
_WITH_CODE = re.compile(r"[+-](0[0-9]{3}|9999),[0-9]")


def matches(cells: pa.StringArray, pattern: str) -> Mask:
    return np.asarray(pc.match_substring_regex(cells, pattern))


@dataclass(frozen=True, eq=False)
class Column:
    heading: str  # as the file has it
    meaning: Meaning
    cells: pa.Array

    @property
    def label(self) -> str:
        """As much of the heading as a message shows."""
        return self.heading[:40]

    @property
    def is_numeric(self) -> bool:
        return bool(pa.types.is_floating(self.cells.type) or pa.types.is_integer(self.cells.type))

    def text(self) -> pa.StringArray:
        """Trimmed. A Parquet column of lists or bytes is blank, unless it is to be read."""
        try:
            cells = self.cells.cast(pa.string())
        except pa.ArrowException:
            if self.meaning.name:
                raise
            return pa.repeat("", len(self.cells))
        return pc.utf8_trim_whitespace(cells.fill_null(""))

    def meant(self, **changes: Any) -> Column:
        return replace(self, meaning=replace(self.meaning, **changes))


@dataclass(frozen=True)
class Sheet:
    name: str
    kind: str  # the format, for the counts
    every: tuple[Column, ...]  # in the file's order, whether read or skipped
    lines: Index | None = None  # of each row, in a text file
    title: str = ""  # the lines above the headings
    # Every sheet that is made from this one adds to the same two.
    counts: Counts = field(default_factory=Counts)
    warnings: list[str] = field(default_factory=list)

    @classmethod
    def of(
        cls,
        name: str,
        kind: str,
        columns: Iterable[tuple[str, Any]],
        declared: Declared | None = None,
    ) -> Sheet:
        every = (Column(h.strip(), parse_heading(h, declared), cells) for h, cells in columns)
        return cls(name, kind, tuple(every))

    def __len__(self) -> int:
        return len(self.every[0].cells) if self.every else 0

    def __contains__(self, name: str) -> bool:
        return name in self.columns

    @cached_property
    def columns(self) -> dict[str, Column]:
        """Those that are read, by their standard names."""
        columns: dict[str, Column] = {}
        for column in sorted(self.every, key=lambda column: column.meaning.rank):
            name, unit, rank = column.meaning.name, column.meaning.unit, column.meaning.rank
            # A rare name that holds no measurement may mean something else, so it is only skipped.
            matters = rank != Rank.SYNONYM or name in MEASURED
            if name is None:
                continue
            if rival := columns.get(name):
                converted = rank == Rank.SYNONYM and unit != rival.meaning.unit
                repeated = column.heading == rival.heading and column.cells.equals(rival.cells)
                if matters and rank == rival.meaning.rank and not (converted or repeated):
                    raise InputError(
                        f"{self.name}: the columns {rival.heading!r} and {column.heading!r} "
                        f"both mean {name}; keep one, or add --columns '{column.heading}=skip'"
                    )
            elif conversion(name, unit, scaled=rank == Rank.DECLARED):
                columns[name] = column
            elif matters:
                raise InputError(f"{self.name}: {unknown_unit(name, unit)}")
        return columns

    @property
    def skipped(self) -> list[Column]:
        return [c for c in self.every if c.heading and c not in self.columns.values()]

    @property
    def unknown(self) -> list[Column]:
        """The skipped columns, less those that the user has spoken for."""
        return [column for column in self.skipped if column.meaning.rank != Rank.DECLARED]

    def adding(self, columns: Mapping[str, Any]) -> Sheet:
        """With columns that the format implies, as arrays or constants under standard headings."""
        every = list(self.every)
        for heading, given in columns.items():
            cells = pa.array(np.full(len(self), given) if np.isscalar(given) else given)
            every.append(Column("", replace(parse_heading(heading), rank=Rank.SYNONYM), cells))
        return replace(self, every=tuple(every))

    def replacing(self, old: Column, *new: Column) -> Sheet:
        return replace(self, every=tuple(c for o in self.every for c in (new if o is old else [o])))

    def with_cells(self, name: str, cells: Any) -> Sheet:
        """With other cells in this column, if it has that."""
        column = self.columns.get(name)
        return self.replacing(column, replace(column, cells=pa.array(cells))) if column else self

    def with_meaning(self, column: Column, **changes: Any) -> Sheet:
        return self.replacing(column, column.meant(**changes))

    def without(self, *names: str) -> Sheet:
        """With these columns skipped on purpose."""
        skip = Meaning(rank=Rank.DECLARED)
        every = (replace(c, meaning=skip) if c.meaning.name in names else c for c in self.every)
        return replace(self, every=tuple(every))

    def knowing(self, names: Mapping[str, str]) -> Sheet:
        """With a provider's own headings understood. `names` gives a standard one for each."""

        def understood(column: Column) -> Column:
            name, unit = split(column.heading)
            if name not in names or column.meaning.rank != Rank.SYNONYM:
                return column
            meaning = parse_heading(names[name])
            return column.meant(name=meaning.name, unit=column.meaning.unit or unit or meaning.unit)

        return replace(self, every=tuple(map(understood, self.every)))

    def sifted(self, column: Column, failed: Mask, why: str) -> Column:
        """Without the values that `failed`, which are counted."""
        self.counts.drop(why, failed & ~np.isnan(self.any_numbers(column)))
        return replace(column, cells=pc.if_else(failed, None, column.cells))

    def headed(self, name: str) -> Column | None:
        """The column with this heading, whatever its case and unit."""
        return next((column for column in self.every if split(column.heading)[0] == name), None)

    def warn(self, doubt: str) -> None:
        self.warnings.append(f"{self.name}: {doubt}")

    def refusal(self, row: int | np.integer[Any], problem: str) -> InputError:
        place = f"row {row + 1}" if self.lines is None else f"line {self.lines[row]}"
        return InputError(f"{self.name}, {place}: {problem}")

    def text(self, name: str) -> pa.StringArray:
        return self.columns[name].text() if name in self else pa.repeat("", len(self))

    def parse(self, cells: pa.StringArray, parser: Callable[[str], float]) -> Array:
        """Apply `parser` once to each distinct cell. What is missing becomes NaN."""
        encoded, values = cells.dictionary_encode(), []
        for cell in encoded.dictionary.to_pylist():
            plain = narrow(cell)
            try:
                values.append(np.nan if plain.lower().strip("/") in MISSING else parser(plain))
            except InputError as error:
                raise self.refusal(pc.index(cells, cell).as_py(), str(error)) from None
        return np.asarray(np.array(values, float)[encoded.indices.to_numpy()])

    def numbers(self, name: str, words: Mapping[str, float] | None = None) -> Array:
        """As they are written; NaN if the table lacks the column. `words` may stand for some."""
        if name not in self:
            return np.full(len(self), np.nan)
        known = words or {}
        return self._numbers(
            self.columns[name],
            lambda cell: known[cell.lower()] if cell.lower() in known else self.number(name, cell),
        )

    def numbers_of(self, column: Column) -> Array:
        return self._numbers(column, lambda cell: self.number(column.heading, cell))

    def any_numbers(self, column: Column) -> Array:
        """Of an unknown column: NaN for each cell that is no number."""

        def lenient(cell: str) -> float:
            plain = cell.lower().replace(",", ".")
            return float(plain) if _NUMBER.fullmatch(plain) else np.nan

        return self._numbers(column, lenient)

    def conversion(self, name: str) -> tuple[float, float]:
        unit = self.columns[name].meaning.unit if name in self else ""
        return conversion(name, unit, scaled=True) or SAME

    def _numbers(self, column: Column, parser: Callable[[str], float]) -> Array:
        if column.is_numeric:
            values = column.cells.to_numpy(zero_copy_only=False).astype(float)
        else:
            values = self.parse(column.text(), parser)
        return np.where(np.isin(values, _SENTINELS) | (np.abs(values) > 1e30), np.nan, values)

    @cached_property
    def _decimal_marks(self) -> set[str]:
        """Those that some number proves, as 12,5 does and 101,325 does not."""
        proof = r"^[^.,]*[{0}]([0-9]{{0,2}}|[0-9]{{4,}})([eE].*)?$|^[+-]?(0?|[0-9]{{4,}})[{0}]\d"
        columns = (c for name, c in self.columns.items() if name not in _TEXT and not c.is_numeric)
        cells = [pc.utf8_normalize(column.text().unique(), "NFKC") for column in columns]
        return {mark for mark in ".," if any(matches(c, proof.format(mark)).any() for c in cells)}

    def number(self, name: str, cell: str) -> float:
        plain = " ".join(cell.lower().replace("\u2212", "-").split())
        if _WITH_CODE.fullmatch(plain):
            raise InputError(
                f"{name} {cell!r} looks like tenths and a quality code, as in NOAA's ISD; "
                "give the columns their own headings, such as TMP"
            )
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
            raise InputError(f"{name} {cell[:40]!r} is not a number; correct it or leave it blank")
        return float(plain)
