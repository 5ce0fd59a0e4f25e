"""Interpolate weights and apply them, to LANES neighbouring grid points at a time."""

from __future__ import annotations

import numpy as np
from torch import Tensor

from firstguess_kernels.backend import Array, compiled, parallel
from firstguess_kernels.lanes import (
    LANES,
    broadcast,
    buffer,
    load,
    load_first,
    spread,
    store,
    store_first,
)
from firstguess_kernels.local.geometry import Footprint

_RUNS = 32  # in one task. They take a node at a time, so that few pages of memory are in use.


def add_increments(
    out: Tensor,
    members: Tensor,
    mean: Tensor,
    weights: Tensor,
    footprint: Footprint,
    shares: Tensor,
) -> None:
    count, channels = len(members), len(mean)
    points = footprint.points.numpy()
    # Runs of consecutive points, cut to the length of a register.
    position = np.arange(len(points))
    begins = np.maximum.accumulate(np.where(np.diff(points, prepend=-2) != 1, position, 0))
    runs = np.append(np.flatnonzero((position - begins) % LANES == 0), len(points))

    most = int(np.diff(footprint.start.numpy()[runs]).max(initial=1))

    def room() -> list[Array]:
        # Blocks of 4 members and 2 channels reach into the padding.
        matrices = [buffer(count + 3, count + 3), *buffer(2, channels + 1, count + 3)]
        return [np.empty(most, np.int64), np.empty(channels, np.int64), buffer(most), *matrices]

    tasks, fields = -(-(len(runs) - 1) // _RUNS), (out, members, mean)
    parallel(_add, tasks, runs, *fields, weights, *footprint, shares, workspace=room)


@compiled
def _add(
    first: int,
    last: int,
    runs: Array,
    out: Array,
    members: Array,
    mean: Array,
    weights: Array,
    points: Array,
    start: Array,
    column: Array,
    share: Array,
    shares: Array,
    sources: Array,
    channels: Array,
    portions: Array,
    transform: Array,
    anomalies: Array,
    increments: Array,
) -> None:
    n = len(members)
    for task in range(first * len(shares), last * len(shares)):
        begin, node = task // len(shares) * _RUNS, task % len(shares)
        used = 0
        for channel in range(len(mean)):
            if shares[node, channel] > 0:
                channels[used], used = channel, used + 1
        for run in range(begin, min(begin + _RUNS, len(runs) - 1)):
            base, lanes = runs[run], runs[run + 1] - runs[run]
            point, count = points[base], 0
            # The run's columns, and each lane's share of them.
            for lane in range(lanes):
                for entry in range(start[base + lane], start[base + lane + 1]):
                    k = 0
                    while k < count and sources[k] != column[entry]:
                        k += 1
                    if k == count:
                        sources[k], count = column[entry], count + 1
                        store(portions, (k, 0), 0)
                    portions[k, lane] += share[entry]
            for i in range(n):
                for j in range(0, n, 4):
                    # Past the last member, it is repeated into the padding.
                    a, b, c = min(j + 1, n - 1), min(j + 2, n - 1), min(j + 3, n - 1)
                    s0 = s1 = s2 = s3 = spread(0)
                    for k in range(count):
                        own, portion = sources[k], load(portions, (k, 0))
                        s0 += broadcast(weights, (own, node, i, j)) * portion
                        s1 += broadcast(weights, (own, node, i, a)) * portion
                        s2 += broadcast(weights, (own, node, i, b)) * portion
                        s3 += broadcast(weights, (own, node, i, c)) * portion
                    store(transform, (i, j, 0), s0)
                    store(transform, (i, j + 1, 0), s1)
                    store(transform, (i, j + 2, 0), s2)
                    store(transform, (i, j + 3, 0), s3)
            for k in range(used):
                channel = channels[k]
                centre = load_first(mean, (channel, point), lanes)
                for j in range(n):
                    anomaly = load_first(members, (j, channel, point), lanes) - centre
                    store(anomalies, (k, j, 0), anomaly * shares[node, channel])
            for k in range(0, used, 2):
                for i in range(0, n, 4):
                    s0 = s1 = s2 = s3 = t0 = t1 = t2 = t3 = spread(0)
                    for j in range(n):
                        x, y = load(anomalies, (k, j, 0)), load(anomalies, (k + 1, j, 0))
                        w0, w1 = load(transform, (i, j, 0)), load(transform, (i + 1, j, 0))
                        w2, w3 = load(transform, (i + 2, j, 0)), load(transform, (i + 3, j, 0))
                        s0, s1, s2, s3 = s0 + x * w0, s1 + x * w1, s2 + x * w2, s3 + x * w3
                        t0, t1, t2, t3 = t0 + y * w0, t1 + y * w1, t2 + y * w2, t3 + y * w3
                    for r in range(4):
                        store(increments, (k, i + r, 0), (s0, s1, s2, s3)[r])
                        store(increments, (k + 1, i + r, 0), (t0, t1, t2, t3)[r])
            for k in range(used):
                for i in range(n):
                    at, change = (i, channels[k], point), load(increments, (k, i, 0))
                    if lanes == LANES:  # A masked store is slow on AMD.
                        store(out, at, load(out, at) + change)
                    else:
                        store_first(out, at, lanes, load_first(out, at, lanes) + change)
