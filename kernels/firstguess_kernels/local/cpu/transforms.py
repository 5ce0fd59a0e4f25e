"""The members' N × N transforms, LANES domains at a time, held as (row, column, LANES).

Each lane is another domain, so nothing is shuffled, and no size wastes part of a register.
"""

from __future__ import annotations

import numpy as np
from torch import Tensor

from firstguess_kernels.backend import Array, compiled, empty, parallel
from firstguess_kernels.lanes import LANES, buffer, load, store
from firstguess_kernels.local.rational import GAIN, POLES, RIDGE, partial_fractions


def square_root(gram: Tensor) -> Tensor:
    members, out = gram.shape[-1], empty(*gram.shape)
    size = members + members % 2  # Pivots come in pairs.

    def room() -> list[Array]:
        # An odd stride spreads a column over the cache's sets.
        return [*buffer(3, size, size + 1), *buffer(2, size)]

    flat = [x.view(-1, members, members) for x in (gram, out)]
    batches = -(-len(flat[0]) // LANES)
    parallel(_square_root, batches, *flat, partial_fractions(members), workspace=room)
    return out


@compiled
def _square_root(
    first: int,
    last: int,
    grams: Array,
    out: Array,
    fractions: Array,
    gram: Array,
    inverse: Array,
    root: Array,
    a: Array,
    b: Array,
) -> None:
    """Only lower triangles are kept. `a` and `b` are room for two columns."""
    members, size = out.shape[1], len(a)
    for batch in range(first, last):
        base = batch * LANES
        lanes = min(LANES, len(grams) - base)
        for i in range(members):
            for j in range(i + 1):
                store(root, (i, j, 0), 0)
                for lane in range(lanes):
                    gram[i, j, lane] = grams[base + lane, i, j]
        largest = 0.0  # No eigenvalue exceeds the trace.
        for lane in range(lanes):
            trace = 0.0
            for i in range(members):
                trace += gram[i, i, lane]
            largest = max(largest, min(1e30, trace / max(members - 1, 1)))
        poles = min(int(np.log(16 * (1 + largest)) / GAIN) + 1, POLES)
        for pole in range(poles):
            shift, weight = fractions[poles, pole, 0], fractions[poles, pole, 1]
            for i in range(size):
                for j in range(i):
                    store(inverse, (i, j, 0), load(gram, (i, j, 0)))
                store(inverse, (i, i, 0), load(gram, (i, i, 0)) * (1 + RIDGE) + shift)
            # The symmetric sweep gives minus the inverse, and has no chains of dependent sums.
            for k in range(0, size, 2):
                # In exact arithmetic no pivot falls below the shift.
                per_a = 1 / max(load(inverse, (k, k, 0)), shift)
                link = load(inverse, (k + 1, k, 0)) * per_a
                for i in range(size):
                    own = load(inverse, (max(i, k), min(i, k), 0))
                    store(a, (i, 0), own)
                    store(b, (i, 0), load(inverse, (max(i, k + 1), min(i, k + 1), 0)) - own * link)
                per_b = 1 / max(load(b, (k + 1, 0)), shift)
                for i in range(size):
                    x, y = load(a, (i, 0)) * per_a, load(b, (i, 0)) * per_b
                    for j in range(i + 1):
                        rest = load(inverse, (i, j, 0)) - x * load(a, (j, 0))
                        store(inverse, (i, j, 0), rest - y * load(b, (j, 0)))
                for i in range(size):
                    y = load(b, (i, 0)) * per_b
                    store(inverse, (max(i, k), min(i, k), 0), load(a, (i, 0)) * per_a - y * link)
                    store(inverse, (max(i, k + 1), min(i, k + 1), 0), y)
                store(inverse, (k, k, 0), 0 - per_a - link * link * per_b)
                store(inverse, (k + 1, k, 0), link * per_b)
                store(inverse, (k + 1, k + 1, 0), 0 - per_b)
            for i in range(members):
                for j in range(i + 1):
                    store(
                        root, (i, j, 0), load(root, (i, j, 0)) - load(inverse, (i, j, 0)) * weight
                    )
        for lane in range(lanes):
            for i in range(members):
                for j in range(i + 1):
                    out[base + lane, i, j] = out[base + lane, j, i] = root[i, j, lane]
