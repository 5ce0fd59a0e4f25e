"""Sparse matrices that act on tensors. Sums come in a fixed order on any device and thread count.

Dense arguments are contiguous float32. The rows of a *table* are padded to whole registers.
"""

from __future__ import annotations

from dataclasses import dataclass, field
from functools import cached_property

import numpy as np
import torch
from scipy.sparse import csr_array
from torch import Tensor
from torch.nn import functional as F

from firstguess_kernels.backend import Array, implementation
from firstguess_kernels.lanes import LANES
from firstguess_kernels.transfers import moved

_NO_SLOPES = torch.empty(0, 2)


def aligned(count: int) -> int:
    return -(-int(count) // LANES) * LANES  # Triton takes no NumPy integer.


@dataclass(frozen=True, eq=False)
class Sparse:
    """In compressed rows. It goes to the device of whatever it multiplies."""

    starts: Tensor  # (row + 1,) int32
    index: Tensor  # (entry,) int32
    weights: Tensor  # (entry,)
    columns: int
    slopes: Tensor = _NO_SLOPES  # (entry, 2): a complex matrix of the same pattern, for `spread`
    _moved: dict[torch.device, Sparse] = field(default_factory=dict, init=False, repr=False)

    @classmethod
    def of(cls, matrix: csr_array) -> Sparse:
        matrix = csr_array(matrix)
        parts = ((matrix.indptr, np.int32), (matrix.indices, np.int32), (matrix.data, np.float32))
        starts, index, weights = (torch.from_numpy(np.ascontiguousarray(*part)) for part in parts)
        return cls(starts, index, weights, matrix.shape[1])

    def __len__(self) -> int:
        return len(self.starts) - 1

    def __getitem__(self, rows: Array) -> Sparse:
        """On the host."""
        starts, index, entry = _parts(self._entries()[rows])
        return self._rearranged(starts, index, entry, self.columns)

    @cached_property
    def T(self) -> Sparse:
        """The adjoint, whose slopes are conjugate."""
        if self.index.is_cpu:  # SciPy counts, which is several times faster than a sort.
            starts, index, entry = _parts(self._entries().T.tocsr())
        else:
            column, entry = self.index.sort(stable=True)
            every = torch.arange(self.columns + 1, dtype=torch.int32, device=column.device)
            starts = torch.searchsorted(column, every, out_int32=True)
            index = torch.searchsorted(self.starts, entry.int(), right=True, out_int32=True) - 1
        adjoint = self._rearranged(starts, index, entry, len(self))
        adjoint.slopes[:, 1].neg_()
        return adjoint

    def to(self, device: torch.device) -> Sparse:
        if device == self.weights.device:
            return self
        if device not in self._moved:
            parts = self.starts, self.index, self.weights, self.slopes
            starts, index, weights, slopes = moved(parts, device)
            self._moved[device] = Sparse(starts, index, weights, self.columns, slopes)
        return self._moved[device]

    def __matmul__(self, dense: Tensor) -> Tensor:
        """`dense` is a vector, or a matrix of any width and layout."""
        here = self.to(dense.device)
        _check(dense, self.columns)
        if dense.ndim == 1:
            out = dense.new_empty(len(self))
            implementation(__name__, dense).times(here, dense.contiguous(), out)
            return out
        if not dense.numel():
            return dense.new_zeros(len(self), dense.shape[1])
        return F.embedding_bag(
            here.index, dense.contiguous(), here.starts, mode="sum",
            per_sample_weights=here.weights, include_last_offset=True,
        )  # fmt: skip

    def transposed_times(self, vector: Tensor, out: Tensor | None = None) -> Tensor:
        """The CPU needs no transposed copy for this, nor for `gram` and `outer`."""
        out = vector.new_empty(self.columns) if out is None else out
        _check(vector, len(self))
        _check(out, self.columns)
        implementation(__name__, out).transposed_times(self.to(out.device), vector, out)
        return out

    def gram(self, vector: Tensor, std: Tensor | None = None) -> Tensor:
        """Aᵀ std² A v"""
        out = torch.empty_like(vector)
        std = vector.new_ones(len(self)) if std is None else std
        _check(vector, self.columns)
        _check(std, len(self))
        implementation(__name__, out).gram(self.to(out.device), vector, std, out)
        return out

    def spread(self, source: Tensor, target: Tensor, winds: int = 0, add: bool = False) -> None:
        """The product with one table, into another, in the columns that both have.

        The last `2 * winds` columns are real and imaginary parts, which the slopes multiply.
        """
        _check(source, self.columns)
        _check(target, len(self))
        width = min(source.shape[1], target.shape[1])
        if width % LANES or winds % LANES or 2 * winds > width:
            raise ValueError(f"{width} columns with {winds} winds are not whole registers")
        if winds:
            _check(self.slopes, len(self.index))
        here = self.to(target.device)
        implementation(__name__, target).spread(here, source, target, width, winds, add)

    def dots(self, table: Tensor, rows: Tensor) -> Tensor:
        """Each row of the product with `table`, dotted with that one of `rows`."""
        self._check_tables(table, rows)
        out = rows.new_empty(len(self))
        implementation(__name__, out).dots(self.to(out.device), table, rows, out)
        return out

    def outer(self, vector: Tensor, rows: Tensor, table: Tensor) -> None:
        """The adjoint of `dots`, into `table`."""
        self._check_tables(table, rows)
        _check(vector, len(self))
        implementation(__name__, table).outer(self.to(table.device), vector, rows, table)

    def _check_tables(self, table: Tensor, rows: Tensor) -> None:
        _check(rows, len(self))
        _check(table, self.columns)
        if table.shape[1] != rows.shape[1] or rows.shape[1] % LANES:
            raise ValueError("both tables need rows of the same whole registers")

    def _entries(self) -> csr_array:
        """A matrix of this pattern, which holds each entry's number."""
        number = np.arange(len(self.index), dtype=np.int32)
        parts = (number, self.index.numpy(), self.starts.numpy())
        return csr_array(parts, shape=(len(self), self.columns))

    def _rearranged(self, starts: Tensor, index: Tensor, entry: Tensor, columns: int) -> Sparse:
        slopes = self.slopes.index_select(0, entry if len(self.slopes) else entry[:0])
        return Sparse(starts, index, self.weights.index_select(0, entry), columns, slopes)


def _parts(matrix: csr_array) -> list[Tensor]:
    parts = matrix.indptr, matrix.indices, matrix.data
    return [torch.from_numpy(np.asarray(part, np.int32)) for part in parts]


def _check(dense: Tensor, rows: int) -> None:
    """The kernels do not check bounds."""
    if len(dense) != rows:
        raise ValueError(f"a sparse product needs {rows} rows here, not {len(dense)}")
