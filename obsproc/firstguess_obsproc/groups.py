"""Numbering the rows that are alike, and choosing among them."""

from __future__ import annotations

from typing import Any

import numpy as np
import pyarrow as pa
from numpy.typing import NDArray

Index = NDArray[np.int64]
Mask = NDArray[np.bool_]

_SCRAMBLE = np.uint64(0x9E3779B97F4A7C15)


def numbered(cells: pa.Array) -> Index:
    """Equal cells share a number, from 0 up as they appear."""
    return np.asarray(cells.dictionary_encode().indices, np.int64)


def group_numbers(*columns: NDArray[Any] | pa.Array) -> Index:
    """The same for rows that agree in every column, found by sorting a hash. NaNs are equal."""
    bits = list(map(_bits, columns))
    key = np.zeros(len(bits[0]), np.uint64)
    for column in bits:
        key ^= column
        key *= _SCRAMBLE
        key ^= key >> 32
    order = key.argsort()
    ordered = key[order]
    again = np.flatnonzero(ordered[1:] == ordered[:-1]) + 1
    here, before = order[again], order[again - 1]
    if any((column[here] != column[before]).any() for column in bits):
        order = np.lexsort(bits)  # Two keys met by chance. This is slower, but sure.
        again = np.flatnonzero(np.all([np.diff(column[order]) == 0 for column in bits], 0)) + 1
    starts = np.delete(np.arange(len(key)), again)
    first = np.minimum.reduceat(order, starts)
    numbers = np.zeros(len(key), np.int64)
    numbers[first] = 1
    numbers[order] = (numbers.cumsum()[first] - 1).repeat(np.diff(starts, append=len(key)))
    return numbers


def _bits(column: NDArray[Any] | pa.Array) -> NDArray[Any]:
    if not isinstance(column, np.ndarray):
        column = numbered(column)
    elif column.dtype.kind == "f":  # Zero and NaN can each have either sign.
        column = np.where(np.isnan(column), np.nan, column + 0)
    return column.view(f"u{column.itemsize}")


def first_of_each(group: Index) -> Index:
    """The first row of each group, for groups that are numbered as they appear."""
    return np.flatnonzero(np.diff(np.maximum.accumulate(group), prepend=-1))


def least_of_each(group: Index, cost: NDArray[Any]) -> Mask:
    """In each group, the first of the rows that cost least. A cost that is NaN is the highest."""
    cost = np.where(np.isnan(cost), np.inf, cost.astype(float))
    least = np.full(group.max(initial=-1) + 1, np.inf)
    np.minimum.at(least, group, cost)
    rows, first = np.flatnonzero(cost == least[group]), np.full(len(least), len(group))
    np.minimum.at(first, group[rows], rows)
    return np.asarray(first[group] == np.arange(len(group)))
