"""The members' N × N transforms, as sums of inverses. Each lane is another domain."""

from __future__ import annotations

import numpy as np
from torch import Tensor

from firstguess_kernels.backend import Array, compiled, parallel
from firstguess_kernels.blocks import SIDE, at, subtract_products, transpose
from firstguess_kernels.lanes import LANES, broadcast, buffer, if_less, load, store
from firstguess_kernels.local.cpu.cholesky import factor, matrix_room, padded
from firstguess_kernels.local.rational import GAIN, POLES, RIDGE, partial_fractions


def shifted_root(gram: Tensor, shift: Tensor) -> Tensor:
    members = gram.shape[-1]
    size = padded(members)

    def room() -> list[Array]:
        matrices = [matrix_room(members, more) for more in (members, members, 0)]
        return [*matrices, buffer(size + 1), buffer(size), np.empty(size, np.float32)]

    grams, shifts = gram.view(-1, members, members), shift.view(-1, members)
    batches = -(-len(grams) // LANES)
    parallel(_square_root, batches, grams, shifts, partial_fractions(members), workspace=room)
    return gram


@compiled
def _square_root(
    first: int, last: int, grams: Array, shifts: Array, fractions: Array,
    source: Array, factors: Array, root: Array, diagonal: Array, offset: Array, floor: Array,
) -> None:  # fmt: skip
    """Beneath a shifted Gram matrix L L′ stands √weight × I, which becomes U = √weight × L′⁻¹.

    Then U U′ is a term of the root, whose negative is summed. `diagonal` holds the Gram matrices'
    diagonals, and then their trace. The roots take their place.
    """
    members, size = grams.shape[1], len(floor)
    area, step = members * members, root.shape[1] * LANES
    for base in range(first * LANES, last * LANES, LANES):
        lanes, trace = min(LANES, len(grams) - base), broadcast(0)
        for i in range(members):
            known = min((i // LANES + 1) * LANES, members)
            transpose((at(source, (i, 0, 0)), LANES), (at(grams, (base, i, 0)), area), lanes, known)
            store(diagonal, (i, 0), load(source, (i, i, 0)) * (1 + RIDGE))
            trace += load(source, (i, i, 0))
        store(diagonal, (size, 0), trace)
        for i in range(size):
            for j in range((i // SIDE + 1) * SIDE):
                store(root, (i, j, 0), 0)
        largest = 0.0  # No eigenvalue exceeds the trace.
        for lane in range(lanes):
            largest = max(largest, min(1e30, diagonal[size, lane] / max(members - 1, 1)))
        poles = min(int(np.log(16 * (1 + largest)) / GAIN) + 1, POLES)
        for pole in range(poles):
            shift, weight = fractions[poles, pole, 0], np.sqrt(fractions[poles, pole, 1])
            for i in range(size):
                floor[i] = shift
                store(source, (i, i, 0), load(diagonal, (i, 0)) + shift)
                store(source, (size + i, i, 0), weight)
            factor(factors, source, floor, np.bool_(True))
            for i in range(0, size, SIDE):
                for j in range(0, i + 1, SIDE):
                    left, right = at(factors, (size + i, i, 0)), at(factors, (size + j, i, 0))
                    block = at(root, (i, j, 0))
                    subtract_products(block, block, left, right, step, size - i)
        for i in range(members):  # An unobserved domain keeps its members to the last digit.
            entry = if_less(trace, broadcast(1e-30), broadcast(-1), load(root, (i, i, 0)))
            store(root, (i, i, 0), entry)
        given = at(shifts, (base, 0)), members
        transpose((at(offset, (0, 0)), LANES), given, lanes, members)
        for j in range(members):
            missing = broadcast(1)
            for i in range(members):
                missing += load(root, (max(i, j), min(i, j), 0))
            store(offset, (j, 0), load(offset, (j, 0)) + missing * (1 / members))
        for i in range(members):
            for j in range(members):
                negative = load(root, (max(i, j), min(i, j), 0))
                store(factors, (0, j, 0), load(offset, (j, 0)) - negative)
            target = at(grams, (base, i, 0)), area
            transpose(target, (at(factors, (0, 0, 0)), LANES), members, lanes)
