"""The semi-Lagrangian step for CPUs, a row at a time."""

from __future__ import annotations

import math
from typing import Any

import numpy as np
from torch import Tensor
from torch.nn import functional as F

from firstguess_kernels import series
from firstguess_kernels.backend import Array, compiled, empty, inlined, parallel
from firstguess_kernels.forecast.products import zeros
from firstguess_kernels.forecast.transport.reference import CALM
from firstguess_kernels.lanes import LANES, broadcast, floor, horner, if_less, load, sqrt, store


def advect(padded: Tensor, shift: Tensor, lat: Tensor) -> Tensor:
    (batch, rows, columns, _), channels = shift.shape, padded.shape[3]
    if channels < LANES:
        padded = F.pad(padded, (0, LANES - channels))
    out = empty(batch, rows, columns, padded.shape[3])

    def room() -> list[Array]:
        return [np.empty((rows, columns), np.float32), workspace(columns)]

    for fields, its_shift, moved in zip(padded, shift, out, strict=True):
        parallel(advect_rows, rows, 0, fields, its_shift, lat, moved, workspace=room)
    return out[..., :channels].contiguous()


def workspace(columns: int) -> Array:
    """For each axis of a row, four weights and how many cells away the second of them lies."""
    return zeros(2, 5, columns)


@inlined
def _arctan2(y: Any, x: Any) -> Any:
    """By the series of `series.arctan_and_slope`."""
    zero, across, up = broadcast(0), x * x, y * y
    inverse = 1 / (across + up)
    angle = x * y * inverse * horner(series.ARCTAN, if_less(up, across, up, across) * inverse)
    half_turn = if_less(y, zero, zero - math.pi, zero + math.pi)
    return if_less(across, up, half_turn * 0.5 - angle, angle + if_less(x, zero, half_turn, zero))


@inlined
def _along(fields: Array, line: int, places: Any, weights: Any, c: int) -> Any:
    total = load(fields, (line, places[0], c)) * weights[0]
    total += load(fields, (line, places[1], c)) * weights[1]
    total += load(fields, (line, places[2], c)) * weights[2]
    return total + load(fields, (line, places[3], c)) * weights[3]


@compiled
def advect_rows(
    first: int, last: int, top: int, fields: Array, shift: Array, lat: Array, out: Array,
    angle: Array, work: Array,
) -> None:  # fmt: skip
    """Also gives the `angle` by which vectors turn. It, `shift` and `out` begin at the row `top`.

    There are `LANES` channels or more, and `shift` may have more than two.
    """
    rows, (_, columns, width) = len(lat), fields.shape
    per_row, zero = (rows - 1) / (lat[0] - lat[rows - 1]), broadcast(0)
    for row in range(first, last):
        sin, cos = math.sin(lat[row]), math.cos(lat[row])
        for j in range(work.shape[2]):
            column = min(j, columns - 1)
            work[0, 0, j], work[1, 0, j] = shift[row - top, column, 0], shift[row - top, column, 1]
        for j in range(0, columns, LANES):
            east, north = load(work, (0, 0, j)), load(work, (1, 0, j))
            outward = north * sin + cos + if_less(zero, east * east, zero, zero + CALM)
            eastward = _arctan2(east, outward)
            reached = _arctan2(sin - north * cos, sqrt(outward * outward + east * east))
            store(work, (0, 0, j), (lat[row] - reached) * per_row)
            store(work, (1, 0, j), eastward * (-columns / math.tau))
        for column in range(columns):
            angle[row - top, column] = work[1, 0, column] * (sin * np.float32(-math.tau / columns))
        for axis in range(2):
            for j in range(0, columns, LANES):
                x = load(work, (axis, 0, j))
                base = if_less(x * x, zero + 1e12, floor(x), zero)  # A NaN is no index.
                x -= base
                a, b, c = x + 1, x - 1, x - 2
                store(work, (axis, 0, j), x * b * c * (-1 / 6))
                store(work, (axis, 1, j), a * b * c * 0.5)
                store(work, (axis, 2, j), a * x * c * -0.5)
                store(work, (axis, 3, j), a * x * b * (1 / 6))
                store(work, (axis, 4, j), base)
        for j in range(columns):
            line, left = row + int(work[0, 4, j]) + 1, j + int(work[1, 4, j]) - 1
            places = left, left + 1, left + 2, left + 3
            if not 0 <= left < columns - 3:
                n = columns
                places = left % n, (left + 1) % n, (left + 2) % n, (left + 3) % n
            along = work[1, 0, j], work[1, 1, j], work[1, 2, j], work[1, 3, j]
            down = work[0, 0, j], work[0, 1, j], work[0, 2, j], work[0, 3, j]
            for start in range(0, width, LANES):
                channel, total = min(start, width - LANES), zero
                for i in range(4):
                    source = min(max(line + i, 0), rows + 3)
                    total += _along(fields, source, places, along, channel) * down[i]
                store(out, (row - top, j, channel), total)
