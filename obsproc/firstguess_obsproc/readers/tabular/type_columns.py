"""The columns that belong to one type of observation, such as a sounder's channel.

Stations' tables use the same headings for other things, so they count only beside that type's rows.
"""

from __future__ import annotations

import re
from typing import Any

import numpy as np
import pyarrow.compute as pc
from numpy.typing import NDArray

from firstguess_obsproc import types
from firstguess_obsproc.errors import InputError
from firstguess_obsproc.groups import Mask, numbered
from firstguess_obsproc.observations import BLANKS, Observations
from firstguess_obsproc.readers.decoded import Counts
from firstguess_obsproc.readers.tabular.headings import Rank, split
from firstguess_obsproc.readers.tabular.place import filled
from firstguess_obsproc.readers.tabular.sheet import MISSING, Sheet
from firstguess_obsproc.text import narrow


def type_columns(sheet: Sheet) -> tuple[Sheet, dict[str, NDArray[Any]]]:
    """The sheet with their headings understood, and their cells, which are blank in other rows."""
    wanted: dict[str, tuple[type, Mask]] = {}
    for kind in (kind for kind in types.installed() if kind.columns):
        rows = np.any([filled(sheet, variable.name) for variable in kind.variables], 0)
        if not rows.any():
            continue
        for column in sheet.unknown:
            name, unit = split(column.heading)
            if name in kind.columns:
                sheet = sheet.with_meaning(column, name=name, unit=unit, rank=Rank.USUAL)
        if absent := ", ".join(name for name in kind.required if name not in sheet):
            raise InputError(f"{sheet.name}: has no column {absent}, which {kind.name} need")
        for name in filter(sheet.__contains__, kind.columns):
            wanted[name] = kind.columns[name], rows | wanted.get(name, (str, False))[1]
    return sheet, {name: _cells(sheet, name, *how) for name, how in wanted.items()}


def complete(table: Observations, counts: Counts) -> Observations:
    """Without the rows that lack what their type requires."""
    lacking = np.zeros(len(table), bool)
    for kind, rows in types.shares(table):
        for name in kind.required:
            blank = table.blank(name)[rows] & ~lacking[rows]
            counts.drop(f"{kind.name} without {name}", blank)
            lacking[rows] |= blank
    return table[~lacking] if lacking.any() else table


def _cells(sheet: Sheet, name: str, kind: type, rows: Mask) -> NDArray[Any]:
    if not rows.all():
        sheet = sheet.with_cells(name, pc.if_else(rows, sheet.columns[name].cells, None))
    if kind is str:
        return _words(sheet, name)
    numbers = sheet.numbers(name)
    if kind is float:
        return numbers
    for row in np.flatnonzero((numbers < 0) | (numbers > 32767) | (numbers % 1 > 0))[:1]:
        raise sheet.refusal(row, f"{name} is {numbers[row]:g}; use a whole number up to 32,767")
    return np.nan_to_num(numbers, nan=BLANKS[int]).astype(np.int16)


def _words(sheet: Sheet, name: str) -> NDArray[np.bytes_]:
    """In lower case, and without what parts their letters: AMSU-A is amsua."""
    cells, words = sheet.text(name), []
    for cell in cells.unique().to_pylist():
        word = "" if cell.lower() in MISSING else re.sub(r"[\s_-]", "", narrow(cell).lower())
        if not re.fullmatch("[a-z0-9]{0,8}", word):
            row = pc.index(cells, cell).as_py()
            raise sheet.refusal(row, f"{name} is {cell[:40]!r}; use up to 8 letters and digits")
        words.append(word)
    return np.array(words, BLANKS[str].dtype)[numbered(cells)]
