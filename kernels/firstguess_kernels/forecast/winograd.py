"""A 3 x 3 convolution in a quarter of the products: F(4, 3) of Lavin and Gray (2016)."""

from __future__ import annotations

from typing import Any

import numpy as np
from scipy import sparse

from firstguess_kernels.backend import Array
from firstguess_kernels.forecast.products import Dense, Sparse

# Polynomials are multiplied by their values at these points, and at infinity.
_POINTS = np.array([0.0, 1, -1, 2, -2])
_OUT, _WEIGHTS, _SQUARE = (
    np.r_[np.vander(_POINTS, terms, increasing=True), np.eye(terms)[-1:]] for terms in (4, 3, 6)
)
_IN = np.linalg.inv(_SQUARE).T


class Convolution:
    """On (row, column, feature): periodic along a row, and zero beyond the first and last."""

    def __init__(self, weights: Array, shape: tuple[int, int], dilation: int) -> None:
        """`weights` are (out, in, 3, 3)."""
        (rows_in, rows_out), (columns_in, columns_out) = (
            _tiles(size, dilation, periodic)
            for size, periodic in zip(shape, (False, True), strict=True)
        )
        self.size = rows_in.shape[0] * columns_in.shape[0]  # of the transformed tiles
        order = np.arange(self.size).reshape(6, -1, 6, columns_in.shape[0] // 6).swapaxes(1, 2)
        self._in = Sparse.of(sparse.kron(rows_in, columns_in, "csr")[order.ravel()])
        self._out = Sparse.of(sparse.kron(rows_out, columns_out, "csc")[:, order.ravel()])
        mixed = np.kron(_WEIGHTS, _WEIGHTS).astype(np.float32)[:, None, None]
        self._weights = Dense(
            np.einsum("xiok,oik->xio", mixed, weights.reshape(*weights.shape[:2], 9))
        )

    def __call__(self, fields: Array, tiles: Array, products: Array, out: Array) -> None:
        """`tiles` and `products` are room for `size` inputs and outputs."""
        self._out(self._weights(self._in(fields, tiles), products), out)


def _tiles(size: int, dilation: int, periodic: bool) -> tuple[Any, Any]:
    """Along one axis: to the six values of each tile (value and tile, point), and back."""
    firsts = [first for first in range(size) if first // dilation % 4 == 0]
    into, back = np.zeros((6, len(firsts), size)), np.zeros((size, 6, len(firsts)))
    for tile, first in enumerate(firsts):
        for place in range(6):
            point = first + dilation * (place - 1)
            if periodic or 0 <= point < size:
                into[:, tile, point % size] += _IN[:, place]
            if 1 <= place <= 4 and point < size:
                back[point, :, tile] = _OUT[:, place - 1]
    return sparse.csr_array(into.reshape(-1, size).round(12)), sparse.csr_array(
        back.reshape(size, -1)
    )
