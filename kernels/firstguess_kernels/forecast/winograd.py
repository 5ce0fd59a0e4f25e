"""A 3 x 3 convolution in a quarter of the products: F(4, 3) of Lavin and Gray (2016)."""

from __future__ import annotations

from typing import Any

import numpy as np
from scipy import sparse

from firstguess_kernels.backend import Array
from firstguess_kernels.forecast import Step
from firstguess_kernels.forecast.products import Sparse, product, widened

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
        by_tile = np.arange(self.size).reshape(36, -1).T
        self._in = Sparse.of(sparse.kron(rows_in, columns_in, "csr")[order.ravel()], by_tile)
        back = sparse.kron(rows_out, columns_out, "csc")[:, order.ravel()].tocsr()
        tile = np.minimum.reduceat(back.indices % len(by_tile), back.indptr[:-1])
        self._out = Sparse.of(back, np.argsort(tile, kind="stable"))
        mixed = np.kron(_WEIGHTS, _WEIGHTS).astype(np.float32)
        taps = np.ascontiguousarray(weights.reshape(*weights.shape[:2], 9).T)
        self._weights = widened(np.einsum("xk,kio->xio", mixed, taps))

    def steps(self, fields: Array, tiles: Array, products: Array, out: Array) -> list[Step]:
        """`tiles` and `products` are room for `size` inputs and outputs."""
        inputs, outputs = (x.reshape(36, -1, x.shape[1]) for x in (tiles, products))
        return [
            self._in.times(fields.reshape(-1, fields.shape[2]), tiles),
            product(inputs, self._weights, outputs),
            self._out.times(products, out.reshape(-1, out.shape[2])),
        ]


def _tiles(size: int, dilation: int, periodic: bool) -> list[Any]:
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
    matrices = into.reshape(-1, size).round(12), back.reshape(size, -1)
    return list(map(sparse.csr_array, matrices))
