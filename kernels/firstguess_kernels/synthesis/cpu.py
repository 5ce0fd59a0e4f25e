"""The synthesis on the CPU. Nodes go through in blocks, so a block's modes never leave the cache.

A mode touches few columns, so a mixing is stored as those runs of LANES entries that are not zero.
"""

from __future__ import annotations

from functools import lru_cache

import numpy as np
import torch
from torch import Tensor

from firstguess_kernels.backend import Array, compiled, empty, parallel, wide_vectors
from firstguess_kernels.lanes import LANES, broadcast, load, spread, store
from firstguess_kernels.synthesis import Mixing, Synthesis

_BLOCK = 32  # nodes
_NOTHING = torch.empty(0, 0)
_NO_ROWS = (np.zeros(0, np.int32), np.zeros(0, np.int32), np.zeros((0, 0), np.float32))
Arrays = tuple[Array, Array, Array]


def add(band: Synthesis, noise: Tensor, errors: Tensor, deviation: Tensor | None) -> None:
    _through(band, _NOTHING, noise, _NOTHING if deviation is None else deviation, errors)


def adjoint(band: Synthesis, errors: Tensor, noise: Tensor) -> None:
    _through(band, errors, noise, _NOTHING, _NOTHING)


def add_covariance(band: Synthesis, dual: Tensor, errors: Tensor, deviation: Tensor) -> None:
    _through(band, dual, _NOTHING, deviation, errors)


def _through(
    band: Synthesis, dual: Tensor, noise: Tensor, deviation: Tensor, errors: Tensor
) -> None:
    """From `dual`, or else from `noise`; to `errors`, or else to `noise`."""
    mixing, blocks = band.mixing, -(-len(band.sine) // _BLOCK)
    parts = np.array(mixing.parts(max(dual.shape[1], errors.shape[1])))
    columns = empty(blocks * _BLOCK if len(errors) else 0, mixing.plain.shape[1])
    rows = tuple(x.numpy() for x in band.transposed) if len(dual) else _NO_ROWS
    arguments = (dual, rows, parts, _runs(mixing.T), noise, deviation, _runs(mixing), columns)
    parallel(_at_nodes, blocks, band.sine, *arguments)
    if len(errors):
        rows = tuple(x.numpy() for x in band.rows)
        parallel(_product, len(errors), rows, parts, columns, errors, 0)


@lru_cache(maxsize=64)
def _runs(mixing: Mixing) -> Arrays:
    """For each register of the result, the turning and then the plain runs: starts, rows, runs."""
    both = np.stack([mixing.turning.numpy(), mixing.plain.numpy()])
    both = np.pad(both, ((0, 0), (0, 0), (0, -both.shape[2] % LANES)))
    runs = both.reshape(*both.shape[:2], both.shape[2] // LANES, LANES).transpose(2, 0, 1, 3)
    kept = np.asarray(runs.any(3))
    return np.r_[0, kept.sum(2).cumsum()], kept.nonzero()[2].copy(), runs[kept]


@compiled
def _at_nodes(
    first: int,
    last: int,
    sine: Array,
    dual: Array,
    rows: Arrays,
    parts: Array,
    to_modes: Arrays,
    noise: Array,
    deviation: Array,
    to_columns: Arrays,
    columns: Array,
) -> None:
    wide_vectors()
    gathered = np.zeros((_BLOCK, columns.shape[1]), np.float32)
    modes = np.zeros((_BLOCK, len(to_modes[0]) // 2 * LANES), np.float32)
    sines, back = np.zeros(_BLOCK, np.float32), parts.copy()
    for part in range(3):
        back[part, 0], back[part, 1] = parts[part, 1], parts[part, 0]
    for block in range(first, last):
        start = block * _BLOCK
        count = min(_BLOCK, len(sine) - start)
        for i in range(count):
            sines[i] = sine[start + i]
        if len(dual):
            gathered.fill(0)
            _product(start, start + count, rows, back, dual, gathered, start)
            _mix(gathered, to_modes, sines, modes)
        for i in range(count):
            node = start + i
            if not len(columns):
                for mode in range(noise.shape[1]):
                    noise[node, mode] = modes[i, mode]
            elif len(dual):
                for mode in range(deviation.shape[1]):
                    modes[i, mode] *= deviation[node, mode] * deviation[node, mode]
            elif len(deviation):
                for mode in range(noise.shape[1]):
                    modes[i, mode] = noise[node, mode] * deviation[node, mode]
            else:
                for mode in range(noise.shape[1]):
                    modes[i, mode] = noise[node, mode]
        if len(columns):
            _mix(modes, to_columns, sines, columns[start : start + _BLOCK])


@compiled
def _mix(source: Array, mixing: Arrays, sine: Array, target: Array) -> None:
    wide_vectors()
    starts, index, runs = mixing
    for r in range(0, _BLOCK, 8):
        for register in range(len(starts) // 2):
            a = b = c = d = e = f = g = h = spread(0)
            for half in range(2 * register, 2 * register + 2):
                for entry in range(starts[half], starts[half + 1]):
                    run, k = load(runs, (entry, 0)), index[np.uint64(entry)]
                    a += run * broadcast(source, (r, k))
                    b += run * broadcast(source, (r + 1, k))
                    c += run * broadcast(source, (r + 2, k))
                    d += run * broadcast(source, (r + 3, k))
                    e += run * broadcast(source, (r + 4, k))
                    f += run * broadcast(source, (r + 5, k))
                    g += run * broadcast(source, (r + 6, k))
                    h += run * broadcast(source, (r + 7, k))
                if half == 2 * register:
                    a, b, c, d = a * sine[r], b * sine[r + 1], c * sine[r + 2], d * sine[r + 3]
                    e, f, g, h = e * sine[r + 4], f * sine[r + 5], g * sine[r + 6], h * sine[r + 7]
            at = register * LANES
            store(target, (r, at), a)
            store(target, (r + 1, at), b)
            store(target, (r + 2, at), c)
            store(target, (r + 3, at), d)
            store(target, (r + 4, at), e)
            store(target, (r + 5, at), f)
            store(target, (r + 6, at), g)
            store(target, (r + 7, at), h)


@compiled
def _product(
    first: int, last: int, rows: Arrays, parts: Array, source: Array, target: Array, offset: int
) -> None:
    """Adds to `target`, whose first row is row `offset` of the matrices."""
    wide_vectors()
    starts, index, weights = rows
    for row in range(first, last):
        own, entries = row - offset, range(starts[row], starts[row + 1])
        for part in range(3):
            at, to, width = parts[part, 0], parts[part, 1], parts[part, 2]
            while width:
                a = b = c = d = spread(0)
                if width >= 4 * LANES:
                    for entry in entries:
                        weight, k = broadcast(weights, (part, entry)), index[np.uint64(entry)]
                        a += weight * load(source, (k, at))
                        b += weight * load(source, (k, at + LANES))
                        c += weight * load(source, (k, at + 2 * LANES))
                        d += weight * load(source, (k, at + 3 * LANES))
                    store(target, (own, to + 2 * LANES), c + load(target, (own, to + 2 * LANES)))
                    store(target, (own, to + 3 * LANES), d + load(target, (own, to + 3 * LANES)))
                    step = 4 * LANES
                else:
                    for entry in entries:
                        weight, k = broadcast(weights, (part, entry)), index[np.uint64(entry)]
                        a += weight * load(source, (k, at))
                        b += weight * load(source, (k, at + LANES))
                    step = 2 * LANES
                store(target, (own, to), a + load(target, (own, to)))
                store(target, (own, to + LANES), b + load(target, (own, to + LANES)))
                at, to, width = at + step, to + step, width - step
