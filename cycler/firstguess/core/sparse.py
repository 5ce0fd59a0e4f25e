"""Sparse matrices that act on tensors."""

from __future__ import annotations

from functools import cached_property

import numpy as np
import torch
from scipy.sparse import csr_array
from torch import Tensor
from torch.nn import functional as F

from firstguess_obsproc.grid import Grid
from firstguess_obsproc.superobs import Index
from firstguess_obsproc.thermo import Array


class Sparse:
    """Each row is summed in a fixed order, so results repeat on any device and thread count."""

    def __init__(self, matrix: csr_array) -> None:
        self.matrix = csr_array(matrix, dtype=np.float32)
        self._arrays: dict[torch.device, tuple[Tensor, ...]] = {}

    @cached_property
    def T(self) -> Sparse:
        return Sparse(self.matrix.T)

    def transposed_times(self, vector: Tensor) -> Tensor:
        """The CPU needs no transposed copy for that."""
        if vector.is_cpu:
            return torch.from_numpy(self.matrix.T @ vector.numpy())
        return self.T @ vector

    def __matmul__(self, dense: Tensor) -> Tensor:
        """`dense` is a vector or a matrix."""
        if dense.ndim == 1 and dense.is_cpu:
            return torch.from_numpy(self.matrix @ dense.numpy())
        if dense.ndim == 1:
            return (self @ dense[:, None])[:, 0]
        if not dense.numel():
            return dense.new_zeros(self.matrix.shape[0], dense.shape[1])
        if dense.device not in self._arrays:
            own = (self.matrix.indices, self.matrix.indptr, self.matrix.data)
            self._arrays[dense.device] = tuple(torch.from_numpy(x).to(dense.device) for x in own)
        columns, starts, weights = self._arrays[dense.device]
        return F.embedding_bag(
            columns, dense.contiguous(), starts, mode="sum",
            per_sample_weights=weights, include_last_offset=True,
        )  # fmt: skip


def bilinear(grid: Grid, lat: Array, lon: Array) -> csr_array:
    """Weights (place, grid point), four to a row. Beyond the outermost row its value holds."""
    rows, columns = grid.shape
    y = np.interp(-lat, -grid.lat, np.arange(rows))
    x = (lon - grid.lon[0]) % 360 / grid.spacing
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
    index = left.indices.reshape(rows, width)[row] * right.shape[1] + right.indices[:, None]
    weight = left.data.reshape(rows, width)[row] * right.data[:, None]
    parts = (weight.ravel(), index.ravel(), width * right.indptr)
    return csr_array(parts, shape=(rows, left.shape[1] * right.shape[1]))


def scaled_by(weights: csr_array, maps: Array, grid: Grid, lat: Array, lon: Array) -> csr_array:
    """Weights (place, field), each times its field's map (field, grid point) at its place."""
    row = np.repeat(np.arange(weights.shape[0]), np.diff(weights.indptr))
    corners = bilinear(grid, lat, lon)
    index, share = (x.reshape(-1, 4)[row] for x in (corners.indices, corners.data))
    data = weights.data * (maps[weights.indices[:, None], index] * share).sum(1)
    return csr_array((data, weights.indices, weights.indptr), shape=weights.shape)
