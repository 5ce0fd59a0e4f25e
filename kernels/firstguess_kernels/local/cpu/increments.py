"""Interpolate weights and apply them, with the members in the lanes.

Fields are read and written in runs of up to LANES neighbouring grid points.
"""

from __future__ import annotations

import numpy as np
from torch import Tensor

from firstguess_kernels.backend import Array, compiled, parallel
from firstguess_kernels.blocks import REGISTERS, at, multiplier, prefetch, transpose
from firstguess_kernels.lanes import LANES, buffer, load, load_first, store, store_first
from firstguess_kernels.local.geometry import Footprint

_RUNS = 32  # in one task. They take a node at a time, so that few pages of memory are in use.
_SLOTS = 160  # columns whose transposed weights are kept for their other points
_CHANNELS = 5  # at a time, since levels usually have five variables
_apply, _interpolate = multiplier(_CHANNELS, REGISTERS // 8), multiplier(1, 8)


def add_increments(
    out: Tensor,
    members: Tensor,
    mean: Tensor,
    weights: Tensor,
    footprint: Footprint,
    shares: Tensor,
) -> None:
    count, points, start = len(members), footprint.points.numpy(), footprint.start.numpy()
    # Runs of consecutive points, cut to the length of a register.
    position = np.arange(len(points))
    begins = np.maximum.accumulate(np.where(np.diff(points, prepend=-2) != 1, position, 0))
    runs = np.append(np.flatnonzero((position - begins) % LANES == 0), len(points))
    registers, channels = -(-count // LANES), int((shares > 0).sum(1).max())
    most = int(np.diff(start).max(initial=0))

    def room() -> list[Array]:
        slots = max(_SLOTS, 2 * most)
        numbers = (np.zeros(n, np.int32) for n in (len(weights), slots, most, channels))
        turned = buffer(slots + 2, count, registers).reshape(slots + 2, count, -1)
        increments = buffer(LANES, channels, registers).reshape(LANES, channels, registers * LANES)
        return [*numbers, turned, buffer(channels, count), increments, buffer(count)]

    tasks, fields = -(-(len(runs) - 1) // _RUNS), (out, members, mean)
    parallel(_add, tasks, runs, *fields, weights, *footprint, shares, workspace=room)


@compiled
def _add(
    first: int, last: int, runs: Array, out: Array, members: Array, mean: Array, weights: Array,
    points: Array, start: Array, column: Array, share: Array, shares: Array, slot_of: Array,
    owner: Array, taps: Array, channels: Array, turned: Array, anomalies: Array, increments: Array,
    change: Array,
) -> None:  # fmt: skip
    """`turned` holds the transposed weights of the columns last met, a point's own, and zeros."""
    n, slots, width = len(members), len(owner), turned.shape[2]
    table, local = (at(turned, (0, 0, 0)), n * width), (at(turned, (slots, 0, 0)), width)
    nothing = at(turned, (slots + 1, 0, 0)), 0
    for task in range(first * len(shares), last * len(shares)):
        begin, node = task // len(shares) * _RUNS, task % len(shares)
        used, filled = 0, slots
        for channel in range(len(mean)):
            if shares[node, channel] > 0:
                channels[used], used = channel, used + 1
        for run in range(begin, min(begin + _RUNS, len(runs) - 1) if used else 0):
            base, lanes = runs[run], runs[run + 1] - runs[run]
            point = points[base]
            for k in range(used):
                channel = channels[k]
                centre, part = load_first(mean, (channel, point), lanes), shares[node, channel]
                for j in range(n):
                    anomaly = load_first(members, (j, channel, point), lanes) - centre
                    store(anomalies, (k, j, 0), anomaly * part)
            for lane in range(lanes):
                entry, count = start[base + lane], start[base + lane + 1] - start[base + lane]
                if filled + count > slots:
                    filled = 0
                for k in range(count):
                    source = column[entry + k]
                    if slot_of[source] >= filled or owner[slot_of[source]] != source:
                        given = at(weights, (source, node, 0, 0)), n
                        transpose((at(turned, (filled, 0, 0)), width), given, n, n)
                        slot_of[source], owner[filled], filled = filled, source, filled + 1
                    taps[k] = slot_of[source]
                portions = at(share, (entry,)), 0, 1
                _interpolate(local, nothing, 1, portions, table, at(taps, (0,)), count, n * width)
                for k in range(0, used, _CHANNELS):
                    # The fields are too many streams for the processor to foresee.
                    for c in range(k, min(k + _CHANNELS, used)):
                        for j in range(lane, n, LANES):
                            prefetch(at(out, (j, channels[c], point + LANES - 1)))
                            prefetch(at(members, (j, channels[c], point + 2 * LANES - 1)))
                    target = at(increments, (lane, k, 0)), width
                    factors = at(anomalies, (k, 0, lane)), n * LANES, LANES
                    _apply(target, nothing, used - k, factors, local, None, n, width)
            for k in range(used):
                made = at(increments, (0, k, 0)), increments.shape[1] * width
                transpose((at(change, (0, 0)), LANES), made, lanes, n)
                for i in range(n):
                    place = i, channels[k], point
                    total = load_first(out, place, lanes) + load(change, (i, 0))
                    if lanes == LANES:  # A masked store is slow on AMD.
                        store(out, place, total)
                    else:
                        store_first(out, place, lanes, total)
