"""The search for neighbours in flat space, of any number of axes, which may wrap.

Stations are sorted into cells that are wider than the taper's reach, so a point's lie in its own
cell and those around it.
"""

from __future__ import annotations

from collections.abc import Iterator
from itertools import product

import numpy as np
import torch
from numpy import float32, uint64
from torch import Tensor

from firstguess_kernels.backend import Array, compiled
from firstguess_kernels.local.geometry import Neighbours
from firstguess_kernels.local.search import REACH, compiled_taper

_AXES, _CELLS = 3, 2**20  # at most so many axes are cut, each into at most so many cells


def neighbours_in_space(
    points: Array, stations: Array, half_width: float, period: Array, size: int
) -> Iterator[tuple[Tensor, Neighbours]]:
    """For each tile of `size` points, the stations that may be in reach, and its neighbours.

    Places are float64 (·, axis). `period` is that of each axis, or 0 if it does not wrap.
    """
    if not len(points):
        return
    everywhere, reach = np.concatenate([points, stations]), REACH * half_width
    # An axis that does not wrap gets a period so long that nothing is in reach across its ends.
    period = np.where(period > 0, period, np.ptp(everywhere, 0) + 2 * reach)
    points, stations = np.split((everywhere - everywhere.min(0)) % period, [len(points)])
    counts = (period // (1.001 * reach)).clip(1, _CELLS).astype(np.int64)
    counts[np.argsort(-counts)[_AXES:]] = 1
    around = np.array(list(product(*(range(-1, min(count, 3) - 1) for count in counts))))

    def cell(places: Array, steps: Array | int = 0) -> Array:
        index = ((places * (counts / period)).astype(np.int64) + steps) % counts
        return np.asarray(index @ (counts.prod() // counts.cumprod()))

    keys = cell(stations)
    order = np.argsort(keys, kind="stable")
    keys = keys[order]
    for first in range(0, len(points), size):
        columns = points[first : first + size]
        cells, which = np.unique(cell(columns[:, None], around), return_inverse=True)
        begins, ends = np.searchsorted(keys, [cells, cells + 1])
        edges = np.r_[0, np.cumsum(ends - begins)]  # of the cells among the close stations
        close = order[np.repeat(begins - edges[:-1], ends - begins) + np.arange(edges[-1])]
        which, room = which.reshape(len(columns), -1), (ends - begins)[which].sum() + 1
        start = np.zeros(len(columns) + 1, np.int64)
        entries = start, np.empty(room, np.int32), np.empty(room, float32)
        _search(columns, stations[close], period, half_width, which, edges, *entries)
        kept = start, *(part[: start[-1]].copy() for part in entries[1:])
        near = Neighbours._make([*map(torch.from_numpy, kept), torch.ones(1, 1)])
        yield torch.from_numpy(close), near


@compiled
def _search(
    columns: Array, stations: Array, period: Array, half_width: float, cells: Array, edges: Array,
    start: Array, observation: Array, taper: Array,
) -> None:  # fmt: skip
    """Every candidate is written, and stays if it is in reach. So there is no branch to miss."""
    entry, limit, scale = 0, (REACH * half_width) ** 2, 1 / half_width**2
    for column in range(len(columns)):
        for cell in cells[column]:
            for k in range(uint64(edges[cell]), uint64(edges[cell + 1])):
                square = 0.0
                for axis in range(len(period)):
                    apart = abs(stations[k, axis] - columns[column, axis])
                    square += min(apart, period[axis] - apart) ** 2
                observation[uint64(entry)], taper[uint64(entry)] = k, square * scale
                entry += square <= limit
        start[column + 1] = entry
    for k in range(entry):
        taper[k] = compiled_taper(np.sqrt(taper[k]))
