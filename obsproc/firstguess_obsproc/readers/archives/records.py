"""Lines whose fields lie at fixed positions."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
from numpy.typing import NDArray

from firstguess_obsproc.errors import InputError
from firstguess_obsproc.groups import Index, Mask
from firstguess_obsproc.readers.containers import cut_short
from firstguess_obsproc.readers.decoded import MAX_ROWS, Counts
from firstguess_obsproc.readers.tabular.sheet import Sheet, matches
from firstguess_obsproc.thermo import Array

_NUMBER = r"^ *[+-]?([0-9]+\.?[0-9]*|\.[0-9]+) *$"


@dataclass(frozen=True)
class Records:
    name: str
    kind: str  # the format's name
    lines: pa.StringArray
    numbers: Index  # of the lines in the file, from 1
    unfinished: int  # the number of a last line that has no line end
    counts: Counts = field(default_factory=Counts)  # shared with its parts and their sheets

    @classmethod
    def of(cls, name: str, kind: str, text: str) -> Records:
        """The lines that are not blank."""
        text = text.replace("\u00a0", " ")  # which a page that is copied has for its blanks
        lines = pc.split_pattern(pa.array([text]), "\n").flatten()
        records = cls(name, kind, lines, np.arange(1, len(lines) + 1), len(lines))
        return records[~records.matching(r"^\s*$")]

    def __len__(self) -> int:
        return len(self.lines)

    def __getitem__(self, rows: NDArray[Any]) -> Records:
        index = np.flatnonzero(rows) if rows.dtype == bool else rows
        return replace(self, lines=self.lines.take(index), numbers=self.numbers[index])

    def matching(self, pattern: str) -> Mask:
        return matches(self.lines, pattern)

    def require(self, sound: Mask, what: str) -> None:
        """Refuse the file at the first line that is not sound."""
        for row in np.flatnonzero(~sound)[:1]:
            if self.numbers[row] == self.unfinished:
                raise cut_short(self.name)
            raise InputError(
                f"{self.name}, line {self.numbers[row]}: not {what} in {self.kind}'s fixed "
                "columns; fetch the file again"
            )

    def text(self, start: int, stop: int) -> pa.StringArray:
        """Positions count from 0, and `stop` is left out."""
        return pc.utf8_trim_whitespace(pc.utf8_slice_codeunits(self.lines, start, stop))

    def number(self, start: int, stop: int, *missing: float) -> Array:
        """NaN for a blank field and for each of the `missing` codes."""
        cells = self.text(start, stop).dictionary_encode()
        distinct, index = cells.dictionary, cells.indices.to_numpy()
        sound = matches(distinct, f"{_NUMBER}|^$")
        self.require(sound[index], f"a number at positions {start + 1} to {stop}")
        values = np.array([float(cell or "nan") for cell in distinct.to_pylist()], float)
        return np.asarray(np.where(np.isin(values, missing), np.nan, values)[index])

    def sheet(self, columns: Mapping[str, Any]) -> Sheet:
        """A row for each line, from arrays under standard headings."""
        if len(self) > MAX_ROWS:
            raise InputError(f"{self.name}: over the limit of {MAX_ROWS:,} levels; split it")
        return Sheet(self.name, self.kind, (), self.numbers, counts=self.counts).adding(columns)
