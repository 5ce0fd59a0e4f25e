"""Rows that are alike, found by sorting a hash of each."""

from __future__ import annotations

from typing import Any

import numpy as np
from numpy.typing import NDArray

Index = NDArray[np.int64]

_SCRAMBLE = np.uint64(0x9E3779B97F4A7C15)


def group_numbers(*columns: NDArray[Any]) -> Index:
    """Rows that are the same in every column share a number, from 0 up as they appear."""
    # Bits are compared, and adding nothing gives -0.0 those of 0.0.
    plain = (column + 0 if column.dtype.kind == "f" else column for column in columns)
    bits = [column.view(f"u{column.itemsize}") for column in plain]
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


def least_of_each(group: Index, cost: NDArray[Any]) -> NDArray[np.bool_]:
    """In each group, the first of the rows that cost least. A cost that is NaN is the highest."""
    cost = np.where(np.isnan(cost), np.inf, cost.astype(float))
    least = np.full(group.max(initial=-1) + 1, np.inf)
    np.minimum.at(least, group, cost)
    rows, first = np.flatnonzero(cost == least[group]), np.full(len(least), len(group))
    np.minimum.at(first, group[rows], rows)
    return np.asarray(first[group] == np.arange(len(group)))
