"""The synthesis in plain torch. The Triton form replaces only the sparse product."""

from __future__ import annotations

from collections.abc import Callable

from torch import Tensor
from torch.nn import functional as F

from firstguess_kernels.synthesis import Mixing, Rows, Synthesis

Product = Callable[[Rows, int, Tensor, Tensor], None]


def _product(rows: Rows, part: int, source: Tensor, target: Tensor) -> None:
    """Adds one of the three matrices times `source` to `target`."""
    if source.numel():
        target += F.embedding_bag(
            rows.columns, source.contiguous(), rows.starts, mode="sum",
            per_sample_weights=rows.weights[part], include_last_offset=True,
        )  # fmt: skip


def _mixed(values: Tensor, mixing: Mixing, sine: Tensor) -> Tensor:
    return (values @ mixing.plain).addcmul_(values @ mixing.turning, sine[:, None])


def add(
    band: Synthesis,
    noise: Tensor,
    errors: Tensor,
    deviation: Tensor | None,
    product: Product = _product,
) -> None:
    columns = _mixed(noise if deviation is None else noise * deviation, band.mixing, band.sine)
    for part, (column, plane, width) in enumerate(band.mixing.parts(errors.shape[1])):
        product(band.rows, part, columns.narrow(1, column, width), errors.narrow(1, plane, width))


def adjoint(band: Synthesis, errors: Tensor, noise: Tensor, product: Product = _product) -> None:
    columns, rows = errors.new_zeros(len(noise), band.mixing.plain.shape[1]), band.transposed
    for part, (column, plane, width) in enumerate(band.mixing.parts(errors.shape[1])):
        product(rows, part, errors.narrow(1, plane, width), columns.narrow(1, column, width))
    noise.copy_(_mixed(columns, band.mixing.T, band.sine))


def add_covariance(
    band: Synthesis, dual: Tensor, errors: Tensor, deviation: Tensor, product: Product = _product
) -> None:
    noise = deviation.new_empty(deviation.shape)
    adjoint(band, dual, noise, product)
    add(band, noise.mul_(deviation), errors, deviation, product)
