"""Transposed copies. Torch makes them an element at a time on the CPU, and well on a GPU."""

from __future__ import annotations

from torch import Tensor

from firstguess_kernels.backend import Array, choose, compiled
from firstguess_kernels.blocks import at, transpose
from firstguess_kernels.lanes import LANES


def transposed(values: Tensor) -> Tensor:
    """`values.mT.contiguous()`, of float32."""
    if choose(values) != "cpu" or not values.numel():
        return values.mT.contiguous()
    rows, width = values.shape[-2:]
    out = values.new_empty(values.mT.shape)
    target, source = (x.contiguous().view(-1).numpy() for x in (out, values))
    turn(target, rows, source, width, rows, width, len(source) // (rows * width))
    return out


@compiled
def turn(
    out: Array, out_step: int, source: Array, step: int, rows: int, width: int, batch: int
) -> None:
    """Between flat arrays. The longer axis is the inner loop, so memory is met in few streams."""
    part = LANES if rows > width else width
    for n in range(batch):
        for j in range(0, width, part):
            target = at(out, ((n * width + j) * out_step,)), out_step
            transpose(
                target, (at(source, (n * rows * step + j,)), step), rows, min(part, width - j)
            )
