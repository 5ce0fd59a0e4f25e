"""The reverse diffusion, with a domain's members in the lanes. The reference explains it.

Each stage is a long chain of dependent steps. So a column's nodes take a stage one after another,
and the processor overlaps them.
"""

from __future__ import annotations

import numpy as np
from numpy import float32
from torch import Tensor

from firstguess_kernels.backend import Array, compiled, parallel
from firstguess_kernels.blocks import at, dot_rows, multiplier, transpose
from firstguess_kernels.lanes import LANES, broadcast, buffer, exp, load, store, total
from firstguess_kernels.local.geometry import Neighbours
from firstguess_kernels.local.reference import TINY, WEAK

# Rows of every node's members. LIVE is 1 but in the padding.
LIVE, NOTHING, Z, X, GAIN = range(5)
# Of a Gaussian: its posterior, its prior odds and the report's surprise, and the terms of a step.
MEAN, VARIANCE, ODDS, SURPRISE, PRECISION, KEEP, SHARE = range(7)

_multiply = multiplier(1, 6)


def diffuse(
    out: Tensor, anomalies: Tensor, innovation: Tensor, error: Tensor, mixture: Tensor,
    noise: Tensor, near: Neighbours,
) -> None:  # fmt: skip
    columns, nodes, members, _ = out.shape
    registers = -(-members // LANES)

    def room() -> list[Array]:
        weights, rows = (
            buffer(n, nodes * registers).reshape(n, -1) for n in (registers * LANES, 5)
        )
        rows[LIVE].reshape(nodes, -1)[:, :members] = 1
        fits = np.zeros((nodes, len(mixture), 7), float32)
        return [weights, rows, np.zeros(nodes, np.int64), fits]

    reports = anomalies, innovation, error
    parallel(_diffuse, columns, out, *reports, mixture, noise, *near, workspace=room)


@compiled
def _diffuse(
    first: int, last: int, out: Array, anomalies: Array, innovation: Array, error: Array,
    mixture: Array, noise: Array, start: Array, index: Array, taper: Array, blend: Array,
    weights: Array, rows: Array, steps: Array, fits: Array,
) -> None:  # fmt: skip
    """In `weights` a member's are a column, and the nodes stand side by side."""
    (nodes, layers), members, (width, stride) = blend.shape, out.shape[2], weights.shape
    per_freedom, per_member = float32(1 / max(members - 1, 1)), float32(1 / members)
    z, nothing, table = (at(rows, (Z, 0)), 0), (at(rows, (NOTHING, 0)), 0), at(weights, (0, 0))
    for column in range(first, last):
        if start[column * layers] == start[(column + 1) * layers]:
            continue
        for node in range(nodes):
            turned, given = at(weights, (0, node * width)), at(out, (column, node, 0, 0))
            transpose((turned, stride), (given, members), members, members)
        layer = 0
        for entry in range(start[column * layers], start[(column + 1) * layers]):
            while entry >= start[column * layers + layer + 1]:
                layer += 1
            row, longest = index[entry], 0
            factors, square = (at(anomalies, (row, 0)), 0, 1), error[row] * error[row]
            _multiply(z, nothing, 1, factors, (table, stride), None, members, stride)
            for node in range(nodes):
                steps[node], weight = 0, taper[entry] * blend[node, layer]
                if blend[node, layer] <= 0:
                    continue
                begin, sums, squares = node * width, broadcast(0), broadcast(0)
                for i in range(begin, begin + width, LANES):
                    sums += load(rows, (Z, i))
                middle = total(sums) * per_member
                for i in range(begin, begin + width, LANES):
                    apart = (load(rows, (Z, i)) - middle) * load(rows, (LIVE, i))
                    squares += apart * apart
                size = np.sqrt(total(squares) * per_freedom + float32(TINY))
                for i in range(begin, begin + width, LANES):
                    apart = (load(rows, (Z, i)) - middle) * load(rows, (LIVE, i))
                    store(rows, (Z, i), apart * (float32(1) / size))
                    store(rows, (X, i), load(rows, (Z, i)) * noise[0])
                miss = innovation[row] - middle
                for k in range(len(mixture)):
                    r = mixture[k, 0] * square
                    gain = float32(1) / (r + weight * size * size)
                    per_expected = float32(1) / (r + size * size)
                    fits[node, k, MEAN] = gain * weight * size * miss
                    fits[node, k, VARIANCE] = gain * r
                    fits[node, k, ODDS] = mixture[k, 1] * np.sqrt(per_expected)
                    fits[node, k, SURPRISE] = miss * miss * per_expected
                steps[node] = 1 if abs(fits[node, 0, MEAN]) < WEAK else len(noise) - 1
                longest = max(longest, steps[node])
            for step in range(longest):
                _step(rows, steps, fits, noise, step)
            for node in range(nodes):
                if steps[node] == 0:
                    continue
                begin = node * width
                for j in range(0, width, LANES):
                    matrix = at(weights, (j, begin)), stride
                    dot_rows(at(rows, (GAIN, j)), matrix, at(rows, (Z, begin)), width)
                for i in range(begin, begin + width, LANES):
                    change = load(rows, (X, i)) - load(rows, (Z, i))
                    change *= load(rows, (LIVE, i)) * per_freedom
                    for j in range(members):
                        store(weights, (j, i), load(weights, (j, i)) + change * rows[GAIN, j])
        for node in range(nodes):
            turned, given = at(weights, (0, node * width)), at(out, (column, node, 0, 0))
            transpose((given, members), (turned, stride), members, members)


@compiled
def _step(rows: Array, steps: Array, fits: Array, noise: Array, step: int) -> None:
    """Move X in the nodes that have this step to take."""
    (nodes, gaussians, _), now = fits.shape, noise[step]
    width = rows.shape[1] // nodes
    for node in range(nodes):
        then = noise[step + 1] if steps[node] > 1 else float32(0)
        for k in range(gaussians if step < steps[node] else 0):
            variance = fits[node, k, VARIANCE]
            fits[node, k, PRECISION] = precision = float32(1) / (variance + now * now)
            fits[node, k, KEEP] = np.sqrt((variance + then * then) * precision)
            fits[node, k, SHARE] = fits[node, k, ODDS] * np.sqrt(precision)
    for node in range(nodes):
        for i in range(node * width, (node + 1) * width if step < steps[node] else 0, LANES):
            base = moved = odds = broadcast(0)
            for k in range(gaussians - 1, -1, -1):
                apart = load(rows, (X, i)) - fits[node, k, MEAN]
                surprise = apart * apart * fits[node, k, PRECISION] + fits[node, k, SURPRISE]
                share = broadcast(fits[node, k, SHARE])
                if k == gaussians - 1:  # The others' odds are against the widest's.
                    base = surprise
                else:
                    share *= exp(max(0 - max((surprise - base) * 0.5, -50), -50))
                moved += share * (apart * fits[node, k, KEEP] + fits[node, k, MEAN])
                odds += share
            store(rows, (X, i), moved / odds)
