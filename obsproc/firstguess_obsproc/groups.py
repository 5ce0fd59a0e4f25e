"""Rows that are alike, found by hashing, in a time proportional to their number."""

from __future__ import annotations

from typing import Any

import numpy as np
import pyarrow as pa
from numpy.typing import NDArray

Index = NDArray[np.int64]


def group_numbers(*columns: NDArray[Any]) -> Index:
    """Rows that are the same in every column share a number, from 0 up as they appear."""
    rows = np.empty(len(columns[0]), [("", column.dtype) for column in columns])
    for name, column in zip(rows.dtype.names or (), columns, strict=True):
        rows[name] = column + 0  # Bits are compared, and this gives -0.0 those of 0.0.
    keys = pa.Array.from_buffers(pa.binary(rows.itemsize), len(rows), [None, pa.py_buffer(rows)])
    return np.asarray(keys.dictionary_encode().indices, np.int64)


def least_of_each(group: Index, cost: NDArray[Any]) -> NDArray[np.bool_]:
    """In each group, the first of the rows that cost least. A cost that is NaN is the highest."""
    cost = np.where(np.isnan(cost), np.inf, cost.astype(float))
    least = np.full(group.max(initial=-1) + 1, np.inf)
    np.minimum.at(least, group, cost)
    rows, first = np.flatnonzero(cost == least[group]), np.full(len(least), len(group))
    np.minimum.at(first, group[rows], rows)
    return np.asarray(first[group] == np.arange(len(group)))
