"""Every sparse product in terms of one, which is torch's here. The Triton form replaces that."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import replace

from torch import Tensor

from firstguess_kernels.sparse import Sparse

Product = Callable[[Sparse, Tensor], Tensor]
_product: Product = Sparse.__matmul__


def times(matrix: Sparse, vector: Tensor, out: Tensor, product: Product = _product) -> None:
    out.copy_(product(matrix, vector[:, None])[:, 0])


def transposed_times(
    matrix: Sparse, vector: Tensor, out: Tensor, product: Product = _product
) -> None:
    times(matrix.T, vector, out, product)


def gram(
    matrix: Sparse, vector: Tensor, std: Tensor, out: Tensor, product: Product = _product
) -> None:
    times(matrix.T, product(matrix, vector[:, None])[:, 0] * std.square(), out, product)


def spread(
    matrix: Sparse, source: Tensor, target: Tensor, width: int, winds: int, add: bool
) -> None:
    scalars = width - 2 * winds
    if not add:
        target[:, :width] = 0
    target[:, :scalars] += matrix @ source[:, :scalars]
    if winds:
        east, north = (
            replace(matrix, weights=slope.contiguous()) @ source[:, scalars:width]
            for slope in matrix.slopes.T
        )
        target[:, scalars : scalars + winds] += east[:, :winds] - north[:, winds:]
        target[:, scalars + winds : width] += east[:, winds:] + north[:, :winds]


def dots(
    matrix: Sparse, table: Tensor, rows: Tensor, out: Tensor, product: Product = _product
) -> None:
    out.copy_(product(matrix, table).mul_(rows).sum(1))


def outer(
    matrix: Sparse, vector: Tensor, rows: Tensor, table: Tensor, product: Product = _product
) -> None:
    table.copy_(product(matrix.T, rows * vector[:, None]))
