"""Interpolate weights and apply them, to LANES neighbouring grid points at a time."""

from __future__ import annotations

from typing import Any

import numpy as np
from torch import Tensor

from firstguess_kernels.backend import Array, compiled, parallel
from firstguess_kernels.lanes import LANES, buffer, load, load_first, spread, store, store_first
from firstguess_kernels.local.cpu.matrices import multiply, padded
from firstguess_kernels.local.geometry import Footprint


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

    def work(*arguments: Any) -> None:
        blended = buffer(LANES, -(-(count**2) // LANES) + 1).reshape(LANES, -1)
        room = [blended, buffer(count, count), buffer(count, channels), buffer(channels, count)]
        _add(*arguments, *room)

    parallel(work, len(runs) - 1, runs, out, members, mean, weights.flatten(2), *footprint, shares)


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
    blended: Array,
    transform: Array,
    anomalies: Array,
    increments: Array,
) -> None:
    n, size = len(members), weights.shape[2]
    for run in range(first, last):
        base, lanes = runs[run], runs[run + 1] - runs[run]
        point = points[base]
        for node in range(len(shares)):
            for lane in range(lanes):
                for e in range(0, size, LANES):
                    value = spread(0)
                    for entry in range(start[base + lane], start[base + lane + 1]):
                        part = load_first(weights, (column[entry], node, e), size - e)
                        value += part * share[entry]
                    store(blended, (lane, e), value)
            for i in range(n):
                for j in range(n):
                    for lane in range(LANES):
                        transform[j, i, lane] = blended[lane, i * n + j]
            used = 0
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
                        store_first(out, at, lanes, load_first(out, at, lanes) + change)
                    used += 1
