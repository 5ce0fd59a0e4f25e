"""The work at each point that is no matrix product."""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np

from firstguess_kernels import series
from firstguess_kernels.backend import Array, compiled, inlined, wide_vectors
from firstguess_kernels.lanes import LANES, load, store


class Winds(NamedTuple):
    """For each channel, three channels and their factors, which are zero where it has none."""

    channel: Array  # (3, channel), uint32: the u and v at its level, and a wind's other part
    factor: Array  # to a shift east and north in Earth radii, and from (u, v) to (v, -u)


@compiled
def transpose(source: Array, out: Array, rows: int, columns: int) -> None:
    for first_row in range(0, rows, 16):
        for first_column in range(0, columns, 128):
            for column in range(
                np.uint32(first_column), np.uint32(min(first_column + 128, columns))
            ):
                for row in range(np.uint32(first_row), np.uint32(min(first_row + 16, rows))):
                    out[column, row] = source[row, column]


@inlined
def _cubic(position: float) -> tuple[int, tuple[float, float, float, float]]:
    base = math.floor(position) if abs(position) < 1e6 else 0  # A NaN must not become an index.
    x = position - base
    a, b, c = x + 1, x - 1, x - 2
    return base - 1, (-x * b * c / 6, a * b * c / 2, -a * x * c / 2, a * x * b / 6)


@compiled
def departures(
    shift: Array, lat: Array, halo: int, index: Array, weight: Array, angle: Array
) -> None:
    """The 16 taps (lat, lon, 4, 4) of a semi-Lagrangian step, and the turn (lat, lon) of vectors.

    `shift` is (lat, lon, 2 or more), and `lat` is in radians. Taps count from `halo` rows before.
    """
    rows, columns = angle.shape
    row_step = (lat[0] - lat[-1]) / (rows - 1)
    for row in range(rows):
        sin, cos = math.sin(lat[row]), math.cos(lat[row])
        for column in range(columns):
            east, north = shift[row, column, 0], shift[row, column, 1]
            outward, up = cos + north * sin + 1e-7 * (east == 0), sin - north * cos
            eastward = math.atan2(east, outward)
            northward = lat[row] - math.atan2(up, math.sqrt(outward**2 + east**2))
            angle[row, column] = eastward * sin
            top, down = _cubic(row + northward / row_step)
            left, along = _cubic(column - eastward * columns / (2 * math.pi))
            for j in range(4):
                place = (left + j) % columns
                for i in range(4):
                    line = halo + min(max(top + i, -2), rows + 1)
                    index[row, column, i, j] = line * columns + place
                    weight[row, column, i, j] = down[i] * along[j]


@compiled
def turn(fields: Array, angle: Array, winds: Winds, which: Array) -> None:
    """Turn the channels `which` of (point, channel) in place."""
    turned = np.empty(len(which), np.float32)
    for point in range(len(fields)):
        sin, cos = math.sin(angle[point]), math.cos(angle[point])
        for n, own in enumerate(which):
            other = winds.factor[2, own] * fields[point, winds.channel[2, own]]
            turned[n] = cos * fields[point, own] + sin * other
        for n, own in enumerate(which):
            fields[point, own] = turned[n]


@compiled
def features(
    fields: Array,
    around: Array,
    zonal: Array,
    shift: Array,
    winds: Winds,
    by_row: Array,
    by_channel: Array,
    limit: np.float32,
    slot: Array,
    shown: Array,
    advection: Array,
) -> None:
    """What the layers see, into the last columns of `shown[slot]`, and the whole advection.

    `around` is the carried fields (lat + 2, lon, channel). `by_row` (3, lat) holds the factors of
    the zonal and meridional differences and of the turn. `by_channel` (4, channel) holds whether it
    is carried, whether its zonal mean is hidden, and one over its spread and over its change.
    """
    wide_vectors()
    rows, columns, width = fields.shape
    first, own = shown.shape[1] - 3 * width, np.empty((3, width), np.float32)
    for row in range(rows):
        for column in range(columns):
            for part in range(3):
                for c in range(width):
                    own[part, c] = around[row + 1, column, winds.channel[part, c]]
            before, after = (column - 1) % columns, (column + 1) % columns
            for c in range(0, width, LANES):
                here, steered = load(around, (row + 1, column, c)), load(by_channel, (0, c))
                east = load(own, (0, c)) * load(winds.factor, (0, c))
                north = load(own, (1, c)) * load(winds.factor, (1, c))
                other = load(own, (2, c)) * load(winds.factor, (2, c))
                along = load(around, (row + 1, before, c)) - load(around, (row + 1, after, c))
                across = load(around, (row + 2, column, c)) - load(around, (row, column, c))
                sheared = (east - steered * shift[row, column, 0]) * (
                    along * by_row[0, row] + other * by_row[2, row]
                ) + (north - steered * shift[row, column, 1]) * across * by_row[1, row]
                moved = here - load(fields, (row, column, c))
                eddy = here - load(zonal, (row, c)) * load(by_channel, (1, c))
                store(advection, (row, column, c), moved + sheared)
                for part, value in enumerate((eddy, moved, sheared)):
                    scaled = value * load(by_channel, (min(2 + part, 3), c))
                    bounded = 0 - max(-limit, 0 - max(-limit, scaled))
                    store(shown, (slot[row, column], first + part * width + c), bounded)


@compiled
def normalise(tokens: Array, scale: Array, offset: Array, out: Array) -> None:
    """Layer normalisation of the first `len(scale)` features."""
    width = len(scale)
    for token in range(len(tokens)):
        total = square = np.float32(0)
        for c in range(width):
            total += tokens[token, c]
        mean = total / np.float32(width)
        for c in range(width):
            square += (tokens[token, c] - mean) ** 2
        factor = np.float32(1 / math.sqrt(square / width + 1e-5))
        for c in range(width):
            out[token, c] = (tokens[token, c] - mean) * factor * scale[c] + offset[c]


@compiled
def gate(both: Array, bias: Array, out: Array) -> None:
    """SiLU of each token's first half, times its second half."""
    inner, one, most = out.shape[1], np.float32(1), np.float32(80)
    for token in range(len(out)):
        gates, values, result = both[token, :inner], both[token, inner:], out[token]
        biases = bias[inner:]
        for c in range(inner):
            x = gates[c] + bias[c]
            small = series.exp(-min(abs(x), most))
            result[c] = x * (one if x > 0 else small) / (one + small) * (values[c] + biases[c])


@compiled
def damp(carried: Array, zonal: Array, stationary: Array, fading: Array, change: Array) -> None:
    """Add to `change` (lat, lon, channel) the carried fields, less the fading of their eddies."""
    for row in range(len(change)):
        for column in range(change.shape[1]):
            for c in range(0, len(fading), LANES):
                at = row, column, c
                eddy = load(carried, at) - load(zonal, (row, c)) - load(stationary, at)
                store(change, at, load(change, at) - eddy * load(fading, (c,)) + load(carried, at))


@compiled
def blend(still: Array, moving: Array, kept: Array, moved: Array) -> None:
    """moved = kept (still + moving (moved - still)), for (point, channel) and `kept` (channel,)."""
    for point in range(len(moved)):
        for c in range(0, len(kept), LANES):
            own = load(still, (point, c))
            own += load(moving, (point, c)) * (load(moved, (point, c)) - own)
            store(moved, (point, c), own * load(kept, (c,)))
