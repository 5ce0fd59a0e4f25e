"""Sparse matrices that lead from a grid to places."""

from __future__ import annotations

import numpy as np
from scipy.sparse import csr_array

from firstguess_obsproc.grid import Grid
from firstguess_obsproc.superobs import Index
from firstguess_obsproc.thermo import Array


def bilinear(grid: Grid, lat: Array, lon: Array) -> csr_array:
    """Weights (place, grid point), four to a row. Beyond the outermost row its value holds."""
    rows, columns = grid.shape
    y, x = grid.position(lat, lon)
    row, column = np.minimum(np.floor(y), rows - 2), np.floor(x)
    down, right = y - row, x - column
    north, west = row.astype(np.int32) * columns, column.astype(np.int32)
    sides = (west % columns, (west + 1) % columns)
    index = np.stack([start + side for start in (north, north + columns) for side in sides], 1)
    weight = np.stack([a * b for a in (1 - down, down) for b in (1 - right, right)], 1, dtype=float)
    parts = (weight.ravel(), index.ravel(), 4 * np.arange(len(lat) + 1, dtype="i"))
    return csr_array(parts, shape=(len(lat), rows * columns))


def compact(matrix: csr_array) -> tuple[csr_array, Index]:
    """The matrix without its empty columns, and the numbers of the others."""
    used = np.bincount(matrix.indices, minlength=matrix.shape[1]) > 0
    renumbered = (used.cumsum(dtype=np.int32) - 1)[matrix.indices]
    parts = (matrix.data, renumbered, matrix.indptr.astype(np.int32))
    return csr_array(parts, shape=(matrix.shape[0], used.sum())), np.flatnonzero(used)


def row_products(left: csr_array, right: csr_array) -> csr_array:
    """Each row is the Kronecker product of the two rows. `left`'s rows are equally long."""
    rows, width = left.shape[0], left.nnz // max(left.shape[0], 1)
    row = np.repeat(np.arange(rows), np.diff(right.indptr))
    index, weight = (x.reshape(rows, width).take(row, 0) for x in (left.indices, left.data))
    index = index * right.shape[1] + right.indices[:, None]
    weight = np.multiply(weight, right.data[:, None], dtype=np.float32)
    parts = (weight.ravel(), index.ravel(), width * right.indptr)
    return csr_array(parts, shape=(rows, left.shape[1] * right.shape[1]))


def by_entry(weights: csr_array, maps: Array, corners: csr_array) -> csr_array:
    """A row for each entry of the weights (place, field): its place's corners (place, grid point),
    times that entry and its field's map (field, grid point).
    """
    row = np.repeat(np.arange(weights.shape[0]), np.diff(weights.indptr))
    index, share = (x.reshape(-1, 4).take(row, 0) for x in (corners.indices, corners.data))
    data = maps.take(index + weights.indices[:, None] * maps.shape[1])
    data *= np.multiply(share, weights.data[:, None], dtype=np.float32)
    parts = data.ravel(), index.ravel(), 4 * np.arange(weights.nnz + 1, dtype=np.int32)
    return csr_array(parts, shape=(weights.nnz, maps.shape[1]))


def summed(entries: csr_array, weights: csr_array) -> csr_array:
    """From `by_entry`, the weights (place, field), each times its field's map at its place."""
    parts = entries.data.reshape(-1, 4) @ np.ones(4), weights.indices, weights.indptr
    return csr_array(parts, shape=weights.shape)
