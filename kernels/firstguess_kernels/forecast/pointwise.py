"""The work at each point that is no matrix product."""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np

from firstguess_kernels import series
from firstguess_kernels.backend import Array, compiled
from firstguess_kernels.forecast.products import widened
from firstguess_kernels.lanes import LANES, broadcast, exp, load, store, store_first, total


class Winds(NamedTuple):
    """Three maps from channels to channels, as sums of shifted registers times factors.

    They give each channel's shift east and north by its level's wind, and (v, -u) from (u, v).
    """

    starts: Array  # (3 × register + 1,): of each map's terms, register by register
    source: Array  # (term,): the channel in the first lane. It may lie just outside the point.
    factor: Array  # (term, LANES)

    @classmethod
    def of(cls, matrices: Array) -> Winds:
        """From (3, channel in, channel out)."""
        padded = widened(matrices)
        part, source, target = np.nonzero(padded)
        register, lane = np.divmod(target, LANES)
        keys, term = np.unique([3 * register + part, source - lane], return_inverse=True, axis=1)
        factor = np.zeros((keys.shape[1], LANES), np.float32)
        factor[term, lane] = padded[part, source, target]
        starts = np.searchsorted(keys[0], np.arange(3 * padded.shape[2] // LANES + 1))
        return cls(starts, keys[1].copy(), factor)


@compiled
def turn(fields: Array, angle: Array, pairs: Array) -> None:
    """Turn the winds of (point, channel) in place. `pairs` (wind, 2) are their channels u and v."""
    for point in range(len(fields)):
        cos, sin = series.cosine_and_sine(angle[point])
        for pair in range(len(pairs)):
            east, north = pairs[pair, 0], pairs[pair, 1]
            u, v = fields[point, east], fields[point, north]
            fields[point, east], fields[point, north] = cos * u + sin * v, cos * v - sin * u


@compiled
def features(
    fields: Array, around: Array, zonal: Array, shift: Array, by_row: Array, shown: Array,
    advection: Array, by_channel: Array, limit: np.float32, starts: Array, source: Array,
    factor: Array,
) -> None:  # fmt: skip
    """What the layers see (lat, lon, 3 × unpadded channel), and the whole advection.

    `around` is the advected fields (lat + 2, lon, channel). `by_row` (lat, 3) holds the factors of
    the zonal and meridional differences and of the turn. `by_channel` (4, channel) holds whether it
    is advected, whether its zonal mean is hidden, and one over its spread and over its change.
    The last three arguments are `Winds`.
    """
    (rows, columns, width), count = fields.shape, shown.shape[2] // 3
    for row in range(rows):
        for column in range(columns):
            before = column - 1 if column else columns - 1
            after = column + 1 if column + 1 < columns else 0
            for c in range(0, width, LANES):
                east = north = other = broadcast(0)
                first = 3 * c // LANES
                for k in range(starts[first], starts[first + 1]):
                    east += load(around, (row + 1, column, source[k])) * load(factor, (k, 0))
                for k in range(starts[first + 1], starts[first + 2]):
                    north += load(around, (row + 1, column, source[k])) * load(factor, (k, 0))
                for k in range(starts[first + 2], starts[first + 3]):
                    other += load(around, (row + 1, column, source[k])) * load(factor, (k, 0))
                here, steered = load(around, (row + 1, column, c)), load(by_channel, (0, c))
                along = load(around, (row + 1, before, c)) - load(around, (row + 1, after, c))
                across = load(around, (row + 2, column, c)) - load(around, (row, column, c))
                sheared = (east - steered * shift[row, column, 0]) * (
                    along * by_row[row, 0] + other * by_row[row, 2]
                ) + (north - steered * shift[row, column, 1]) * across * by_row[row, 1]
                moved = here - load(fields, (row, column, c))
                eddy = here - load(zonal, (row, c)) * load(by_channel, (1, c))
                store(advection, (row, column, c), moved + sheared)
                for part, value in enumerate((eddy, moved, sheared)):
                    scaled = value * load(by_channel, (min(2 + part, 3), c))
                    bounded = 0 - max(-limit, 0 - max(-limit, scaled))
                    if c + LANES <= count:
                        store(shown, (row, column, part * count + c), bounded)
                    else:
                        store_first(shown, (row, column, part * count + c), count - c, bounded)


@compiled
def normalise(tokens: Array, affine: Array, count: int, out: Array) -> None:
    """Layer normalisation. `affine` (3, feature) is the scale, the offset, and `count` ones."""
    for token in range(len(tokens)):
        sums = squares = broadcast(0)
        for c in range(0, out.shape[1], LANES):
            sums += load(tokens, (token, c))
        mean = total(sums) / np.float32(count)
        for c in range(0, out.shape[1], LANES):
            apart = (load(tokens, (token, c)) - mean) * load(affine, (2, c))
            squares += apart * apart
        factor = 1 / math.sqrt(total(squares) / np.float32(count) + np.float32(1e-5))
        for c in range(0, out.shape[1], LANES):
            scaled = (load(tokens, (token, c)) - mean) * factor
            store(out, (token, c), scaled * load(affine, (0, c)) + load(affine, (1, c)))


@compiled
def gate(both: Array, bias: Array, out: Array) -> None:
    """SiLU of each token's first half, times its second half."""
    inner = out.shape[1]
    for token in range(len(out)):
        for c in range(0, inner, LANES):
            x = load(both, (token, c)) + load(bias, (c,))
            value = load(both, (token, inner + c)) + load(bias, (inner + c,))
            odds = exp(max(0 - max(x, -30), -30))  # Further out, subnormal numbers would come.
            store(out, (token, c), x * value / (1 + odds))


@compiled
def damp(advected: Array, fading: Array, by_row: Array, by_point: Array, change: Array) -> None:
    """Add to `change` (lat, lon, channel) the faded advected fields, and two other terms."""
    for row in range(len(change)):
        for column in range(change.shape[1]):
            for c in range(0, len(fading), LANES):
                at = row, column, c
                rest = load(by_row, (row, c)) - load(advected, at) * load(fading, (c,))
                store(change, at, load(change, at) + load(by_point, at) + rest + load(advected, at))


@compiled
def blend(still: Array, moving: Array, kept: Array, moved: Array) -> None:
    """moved = kept (still + moving (moved - still)), for `kept` (channel,)."""
    for row in range(len(moved)):
        for column in range(moved.shape[1]):
            for c in range(0, len(kept), LANES):
                at = row, column, c
                mixed = load(still, at) + load(moving, at) * (load(moved, at) - load(still, at))
                store(moved, at, mixed * load(kept, (c,)))
