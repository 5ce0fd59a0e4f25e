"""Gram matrices and their Cholesky solves, a few columns at a time, without leaving the cache."""

from __future__ import annotations

import numpy as np
from torch import Tensor

from firstguess_kernels.backend import Array, compiled, empty, parallel
from firstguess_kernels.blocks import at, multiplier, prefetch, transpose
from firstguess_kernels.lanes import LANES, buffer, load, load_first, store, store_first
from firstguess_kernels.local.cpu.cholesky import factor, matrix_room, padded
from firstguess_kernels.local.geometry import Neighbours
from firstguess_kernels.local.rational import RIDGE

_CHUNK = 128  # observations packed at a time, which fit the first-level cache
_AHEAD = 8  # observations whose rows are on their way to the cache
_ROWS = 11 if LANES == 16 else 6  # of a Gram matrix at a time
_multiply = multiplier(_ROWS, 2)


def regress(rows: Tensor, precision: Tensor, near: Neighbours) -> tuple[Tensor, Tensor]:
    (columns, nodes), members, width = near.shape, len(precision), rows.shape[1]
    weights = empty(columns, nodes, width - members, members)
    gram = empty(columns, nodes, members, members)
    floor = np.ones(padded(members), np.float32)
    floor[:members] = precision.numpy()

    def workspace() -> list[Array]:
        # The last block of rows reaches into the padding.
        sums = buffer(nodes + 1, width + _ROWS, -(-members // LANES))
        packed = buffer(_CHUNK + 2, -(-width // LANES))
        matrices = (matrix_room(members, width - members) for _ in range(2))
        return [packed.reshape(len(packed), -1), sums.reshape(*sums.shape[:2], -1), *matrices]

    def work(first: int, last: int, *room: Array) -> None:
        # Enough domains to be worth a call from Python, and few enough to stay in the cache.
        step = LANES * max(1, 8 // nodes)
        for begin in range(first * LANES, min(last * LANES, columns), step):
            end = min(begin + step, last * LANES, columns)
            _sum(begin, end, *given, *flat, *room[:2])
            _solve(begin * nodes, end * nodes, floor, *flat, *room[2:])

    given = [x.detach().numpy() for x in (rows, *near)]
    flat = [x.flatten(0, 1).numpy() for x in (weights, gram)]
    parallel(work, -(-columns // LANES), workspace=workspace)
    return weights, gram


@compiled
def _sum(
    first: int, last: int, rows: Array, start: Array, index: Array, taper: Array, blend: Array,
    targets: Array, gram: Array, packed: Array, sums: Array,
) -> None:  # fmt: skip
    """Each domain's D′ W Y and Y′ W Y. `sums` holds lower triangles: each node's, and a layer's."""
    (nodes, layers), members = blend.shape, gram.shape[1]
    width, stride, across = rows.shape[1], packed.shape[1], sums.shape[2]
    table, nothing = (at(packed, (0, 0)), stride), (at(packed, (_CHUNK + 1, 0)), 0)
    flat = sums.reshape(nodes + 1, -1)
    for column in range(first, last):
        for node in range(nodes):
            for k in range(0, width * across, LANES):
                store(flat, (node, k), 0)
        for layer in range(layers):
            begin, end = start[column * layers + layer], start[column * layers + layer + 1]
            for chunk in range(begin, end, _CHUNK):
                count = min(_CHUNK, end - chunk)
                for k in range(count):
                    row, root = index[chunk + k], np.sqrt(taper[chunk + k])
                    coming = index[min(chunk + k + _AHEAD, len(index) - 1)]
                    for j in range(0, width, LANES):
                        prefetch(at(rows, (coming, j)))
                        store(packed, (k, j), load_first(rows, (row, j), width - j) * root)
                for i in range(0, width, _ROWS):
                    out, factors = (at(sums, (nodes, i, 0)), across), at(packed, (0, i))
                    before = nothing if chunk == begin else out
                    needed = min((i + _ROWS + LANES - 1) // LANES * LANES, across)
                    _multiply(out, before, _ROWS, (factors, 1, stride), table, None, count, needed)
            for node in range(nodes if begin < end else 0):
                share = blend[node, layer]
                for k in range(0, width * across if share > 0 else 0, LANES):
                    store(flat, (node, k), load(flat, (node, k)) + load(flat, (nodes, k)) * share)
        for node in range(nodes):
            domain = column * nodes + node
            for j in range(LANES, members, LANES):
                upper, lower = at(sums, (node, 0, j)), at(sums, (node, j, 0))
                transpose((upper, across), (lower, across), min(LANES, members - j), j)
            for i in range(width):
                out_of, line = (gram, i) if i < members else (targets, i - members)
                for j in range(0, members, LANES):
                    place, part = (domain, line, j), load(sums, (node, i, j))
                    if j + LANES <= members:  # A masked store is slow on AMD.
                        store(out_of, place, part)
                    else:
                        store_first(out_of, place, members - j, part)


@compiled
def _solve(
    first: int, last: int, precision: Array, targets: Array, gram: Array, source: Array,
    factors: Array,
) -> None:  # fmt: skip
    """Overwrite these domains' `targets` with their weights. Each lane is another domain."""
    (_, count, members), size = targets.shape, len(precision)
    for base in range(first, last, LANES):
        lanes = min(LANES, last - base)
        for i in range(members):
            row, known = at(gram, (base, i, 0)), min((i // LANES + 1) * LANES, members)
            transpose((at(source, (i, 0, 0)), LANES), (row, members * members), lanes, known)
            store(source, (i, i, 0), load(source, (i, i, 0)) * (1 + RIDGE) + precision[i])
        for t in range(count):
            given = at(targets, (base, t, 0)), count * members
            transpose((at(source, (size + t, 0, 0)), LANES), given, lanes, members)
        factor(factors, source, precision, np.bool_(False))
        for t in range(size, size + count):
            for i in range(members - 1, -1, -1):
                x = load(factors, (t, i, 0)) * load(factors, (i, i, 0))
                store(factors, (t, i, 0), x)
                for j in range(i):
                    rest = load(factors, (t, j, 0)) - x * load(factors, (i, j, 0))
                    store(factors, (t, j, 0), rest)
            out = at(targets, (base, t - size, 0)), count * members
            transpose(out, (at(factors, (t, 0, 0)), LANES), members, lanes)
