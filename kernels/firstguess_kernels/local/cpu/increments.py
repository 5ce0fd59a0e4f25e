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
from firstguess_kernels.local.cpu.matrices import multiply, padded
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
    count, channels = padded(len(members)), padded(len(mean))
    points = footprint.points.numpy()
    # Runs of consecutive points, cut to the length of a register.
    position = np.arange(len(points))
    begins = np.maximum.accumulate(np.where(np.diff(points, prepend=-2) != 1, position, 0))
    runs = np.append(np.flatnonzero((position - begins) % LANES == 0), len(points))

    most = int(np.diff(footprint.start.numpy()[runs]).max(initial=1))

    def room() -> list[Array]:
        matrices = [buffer(count, count), buffer(count, channels), buffer(channels, count)]
        return [np.empty(most, np.int64), buffer(most), *matrices]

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
    portions: Array,
    transform: Array,
    anomalies: Array,
    increments: Array,
) -> None:
    n = len(members)
    for task in range(first * len(shares), last * len(shares)):
        begin, node = task // len(shares) * _RUNS, task % len(shares)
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
                    store(transform, (j, i, 0), s0)
                    store(transform, (j + 1, i, 0), s1)
                    store(transform, (j + 2, i, 0), s2)
                    store(transform, (j + 3, i, 0), s3)
            used = int(np.intp(0))  # For a literal, numba would compile `multiply` once more.
            for channel in range(len(mean)):
                if shares[node, channel] > 0:
                    centre = load_first(mean, (channel, point), lanes)
                    for j in range(n):
                        anomaly = load_first(members, (j, channel, point), lanes) - centre
                        store(anomalies, (j, used, 0), anomaly)
                    used += 1
            multiply(increments, anomalies, transform, used, n, n, np.bool_(False))
            used = 0
            for channel in range(len(mean)):
                if shares[node, channel] > 0:
                    for i in range(n):
                        at = (i, channel, point)
                        change = load(increments, (used, i, 0)) * shares[node, channel]
                        if lanes == LANES:  # A masked store is slow on AMD.
                            store(out, at, load(out, at) + change)
                        else:
                            store_first(out, at, lanes, load_first(out, at, lanes) + change)
                    used += 1
