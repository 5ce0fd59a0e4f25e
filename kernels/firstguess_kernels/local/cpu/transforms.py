"""The members' N × N transforms, LANES domains at a time."""

from __future__ import annotations

import numpy as np
from torch import Tensor

from firstguess_kernels.backend import Array, compiled, empty, parallel
from firstguess_kernels.lanes import LANES, buffer, load, store
from firstguess_kernels.local.cpu.matrices import invert, padded
from firstguess_kernels.local.rational import GAIN, POLES, partial_fractions


def square_root(gram: Tensor) -> Tensor:
    members = gram.shape[-1]
    size = padded(members)
    out = empty(*gram.shape)

    def room() -> list[Array]:
        return [*buffer(3, size, size), buffer(members)]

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
    column: Array,
) -> None:
    members = out.shape[1]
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
            invert(inverse, gram, fractions[poles, pole, 0], column)
            weight = fractions[poles, pole, 1]
            for i in range(members):
                for j in range(i + 1):
                    at = (i, j, 0)
                    store(root, at, load(root, at) + load(inverse, at) * weight)
        for lane in range(lanes):
            for i in range(members):
                for j in range(i + 1):
                    out[base + lane, i, j] = out[base + lane, j, i] = root[i, j, lane]
