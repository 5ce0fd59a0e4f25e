"""The mixing on the CPU, with a node in each lane, so that it multiplies no zeros.

A mode touches few columns. It is summed from them and added back while it is in four registers.
"""

from __future__ import annotations

from collections.abc import Sequence
from functools import lru_cache

import numpy as np
import torch
from torch import Tensor

from firstguess_kernels.backend import Array, compiled, parallel, wide_vectors
from firstguess_kernels.lanes import (
    LANES,
    broadcast,
    buffer,
    load,
    load_broadcast,
    signs,
    store,
    transpose,
)
from firstguess_kernels.synthesis import BLOCK, Level, Mixing

_NO_NOISE, _NO_BITS = torch.empty(0, 0, 0), torch.empty(0, 0, dtype=torch.int64)
_WORTH_A_THREAD = 150_000  # blocks times entries


def forward(level: Level, noise: Tensor, std: Tensor, columns: Tensor) -> None:
    given = (_NO_NOISE, noise) if noise.dtype == torch.int64 else (noise, _NO_BITS)
    _through(level, *given, std, columns, False, True)


def adjoint(level: Level, columns: Tensor, std: Tensor, noise: Tensor) -> None:
    _through(level, noise, _NO_BITS, std, columns, True, False)


def covariance(level: Level, columns: Tensor, std: Tensor) -> None:
    _through(level, _NO_NOISE, _NO_BITS, std, columns, True, True)


def _through(level: Level, *arguments: Tensor | bool) -> None:
    width = level.mixing.plain.shape[1]

    def room() -> Sequence[Array]:
        return list(buffer(2, width, 4).reshape(2, width, 4 * LANES))

    entries, blocks = _entries(level.mixing), level.shape[0]
    grain = _WORTH_A_THREAD // (len(entries[1]) + 4 * width + 1) + 1
    parallel(_mix, blocks, *entries, level.sine, *arguments, workspace=room, grain=grain)


@lru_cache(maxsize=64)
def _entries(mixing: Mixing) -> tuple[Array, Array, Array]:
    """Each mode's turning and then its plain entries: starts, columns and weights."""
    both = torch.stack([mixing.turning, mixing.plain], 1).flatten(0, 1).numpy()
    starts = np.r_[0, np.count_nonzero(both, 1).cumsum()]
    return starts.astype(np.uint32), both.nonzero()[1].astype(np.uint32), both[both != 0]


@compiled
def _mix(
    first: int, last: int, starts: Array, column: Array, weight: Array, sine: Array, noise: Array,
    bits: Array, std: Array, columns: Array, gather: bool, scatter: bool, given: Array,
    made: Array,
) -> None:  # fmt: skip
    """From `columns` if `gather`, else from the noise; to `columns` if `scatter`, else to it."""
    wide_vectors()
    width, j, k, m = columns.shape[1], LANES, 2 * LANES, 3 * LANES
    for node in range(first * BLOCK, last * BLOCK, 4 * LANES):
        block, i = node // BLOCK, node % BLOCK
        for at in range(0, width if gather else 0, LANES):
            for lane in range(0, 4 * LANES, LANES):
                transpose(columns, node + lane, at, given, (at, lane))
        for at in range(width if scatter else 0):
            for lane in range(0, 4 * LANES, LANES):
                store(made, (at, lane), 0)
        s0, s1 = load(sine, (node,)), load(sine, (node + j,))
        s2, s3 = load(sine, (node + k,)), load(sine, (node + m,))
        for mode in range(std.shape[1]):
            turning, plain, end = starts[2 * mode], starts[2 * mode + 1], starts[2 * mode + 2]
            d0, d1 = load(std, (block, mode, i)), load(std, (block, mode, i + j))
            d2, d3 = load(std, (block, mode, i + k)), load(std, (block, mode, i + m))
            if gather:
                a = b = c = d = broadcast(0)
                for entry in range(turning, plain):
                    w, tap = load_broadcast(weight, (entry,)), column[entry]
                    a, b = a + w * load(given, (tap, 0)), b + w * load(given, (tap, j))
                    c, d = c + w * load(given, (tap, k)), d + w * load(given, (tap, m))
                a, b, c, d = a * s0, b * s1, c * s2, d * s3
                for entry in range(plain, end):
                    w, tap = load_broadcast(weight, (entry,)), column[entry]
                    a, b = a + w * load(given, (tap, 0)), b + w * load(given, (tap, j))
                    c, d = c + w * load(given, (tap, k)), d + w * load(given, (tap, m))
                a, b, c, d = a * d0, b * d1, c * d2, d * d3
            elif len(bits):
                word = bits[block, mode] >> i
                a, b, c, d = signs(word), signs(word >> j), signs(word >> k), signs(word >> m)
            else:
                a, b = load(noise, (block, mode, i)), load(noise, (block, mode, i + j))
                c, d = load(noise, (block, mode, i + k)), load(noise, (block, mode, i + m))
            if not scatter:
                store(noise, (block, mode, i), a)
                store(noise, (block, mode, i + j), b)
                store(noise, (block, mode, i + k), c)
                store(noise, (block, mode, i + m), d)
                continue
            a, b, c, d = a * d0, b * d1, c * d2, d * d3
            for begin, stop in ((plain, end), (turning, plain)):
                for entry in range(begin, stop):
                    w, tap = load_broadcast(weight, (entry,)), column[entry]
                    store(made, (tap, 0), load(made, (tap, 0)) + w * a)
                    store(made, (tap, j), load(made, (tap, j)) + w * b)
                    store(made, (tap, k), load(made, (tap, k)) + w * c)
                    store(made, (tap, m), load(made, (tap, m)) + w * d)
                a, b, c, d = a * s0, b * s1, c * s2, d * s3
        for lane in range(0, 4 * LANES if scatter else 0, LANES):
            for at in range(0, width, LANES):
                transpose(made, at, lane, columns, (node + lane, at))
