"""The reverse diffusion, with a domain's members in the lanes. The reference explains it.

Each stage is a long chain of dependent steps. So a column's nodes take a stage one after another,
and the processor overlaps them.
"""

from __future__ import annotations

from typing import Any

import numpy as np
from numpy import float32
from torch import Tensor

from firstguess_kernels import links
from firstguess_kernels.backend import Array, compiled, parallel
from firstguess_kernels.blocks import at, dot_rows, multiplier, transpose
from firstguess_kernels.lane_math import arctan2
from firstguess_kernels.lanes import LANES, buffer, exp, load, spread, store, total
from firstguess_kernels.local.reference import TINY, TRUST, WEAK

# Rows of every node's members. LIVE is 1 but in the padding.
LIVE, NOTHING, Z, X, GAIN = range(5)
# Of a node: its members' mean and deviation, the report's weight, and how many steps it takes.
MIDDLE, SIZE, TAPER, STEPS = range(4)
# Of a Gaussian: its point of linearisation, its posterior, and the terms of a step.
POINT, MEAN, VARIANCE, PRECISION, KEEP, SHARE, SURPRISE = range(7)

_multiply = multiplier(1, 6)


def diffuse(out: Tensor, *arguments: Any) -> None:
    *tensors, link, near = arguments
    (columns, nodes, members, _), gaussians = out.shape, len(tensors[4])
    registers = -(-members // LANES)

    def room() -> list[Array]:
        weights, rows = (
            buffer(n, nodes * registers).reshape(n, -1) for n in (registers * LANES, 5)
        )
        rows[LIVE].reshape(nodes, -1)[:, :members] = 1
        return [weights, rows, np.zeros((nodes, 4), float32), np.zeros((nodes, gaussians, 7), "f")]

    bent = links.code(link) == links.ARCTAN
    parallel(_diffuse, columns, out, *tensors, bent, *near, workspace=room)


@compiled
def _diffuse(
    first: int, last: int, out: Array, anomalies: Array, centre: Array, value: Array, error: Array,
    mixture: Array, noise: Array, bent: bool, start: Array, index: Array, taper: Array,
    blend: Array, weights: Array, rows: Array, state: Array, fits: Array,
) -> None:  # fmt: skip
    """In `weights` a member's are a column, and the nodes stand side by side."""
    (nodes, layers), members, (width, stride) = blend.shape, out.shape[2], weights.shape
    per_freedom, per_member = float32(1 / max(members - 1, 1)), float32(1 / members)
    z, nothing, table = (at(rows, (Z, 0)), 0), (at(rows, (NOTHING, 0)), 0), at(weights, (0, 0))
    for column in range(first, last):
        if start[column * layers] == start[(column + 1) * layers]:
            continue
        for node in range(nodes):
            own, given = at(weights, (0, node * width)), at(out, (column, node, 0, 0))
            transpose((own, stride), (given, members), members, members)
        layer = 0
        for entry in range(start[column * layers], start[(column + 1) * layers]):
            while entry >= start[column * layers + layer + 1]:
                layer += 1
            row, longest = index[entry], 0
            factors, square = (at(anomalies, (row, 0)), 0, 1), error[row] * error[row]
            _multiply(z, nothing, 1, factors, (table, stride), None, members, stride)
            for node in range(nodes):
                state[node, STEPS], weight = 0, taper[entry] * blend[node, layer]
                if blend[node, layer] <= 0:
                    continue
                begin, sums, squares = node * width, spread(0), spread(0)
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
                middle += centre[row]
                pull = weight * size * abs(value[row] - middle)
                weak = pull < float32(WEAK) * (mixture[0, 0] * square + weight * size * size)
                steps = 1 if weak and not bent else len(noise) - 1
                state[node, MIDDLE], state[node, SIZE], state[node, TAPER] = middle, size, weight
                state[node, STEPS], longest = steps, max(longest, steps)
            for step in range(longest):
                _step(rows, state, fits, mixture, noise, bent, step, value[row], square, per_member)
            for node in range(nodes):
                if state[node, STEPS] == 0:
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
            own, given = at(weights, (0, node * width)), at(out, (column, node, 0, 0))
            transpose((given, members), (own, stride), members, members)


@compiled
def _step(
    rows: Array, state: Array, fits: Array, mixture: Array, noise: Array, bent: bool, step: int,
    value: float32, square: float32, per_member: float32,
) -> None:  # fmt: skip
    """Move X in the nodes that have this step to take. `square` is of the report's error."""
    (nodes, gaussians, _), one, now = fits.shape, float32(1), noise[step]
    width = rows.shape[1] // nodes
    for node in range(nodes):
        middle, size, taper = state[node, MIDDLE], state[node, SIZE], state[node, TAPER]
        then = noise[step + 1] if state[node, STEPS] > 1 else float32(0)
        for k in range(gaussians if step < state[node, STEPS] else 0):
            slope, miss = size, value - middle
            point = fits[node, k, POINT] if step else float32(0)
            if bent:
                reach = size * np.sqrt(fits[node, k, VARIANCE]) if step else size
                slopes = pulls = spread(0)
                for i in range(node * width, (node + 1) * width, LANES):
                    x = load(rows, (Z, i)) * reach + (middle + size * point)
                    linked, own = arctan2(x, spread(1))
                    own *= load(rows, (LIVE, i))
                    slopes, pulls = slopes + own, pulls + own * (value - linked)
                slope = total(slopes) * per_member * size
                miss = total(pulls) / total(slopes) + slope * point
            error = mixture[k, 0] * square
            gain = one / (error + taper * slope * slope)
            mean, variance, trust = gain * taper * slope * miss, gain * error, float32(TRUST) * then
            per_expected, precision = one / (error + slope * slope), one / (variance + now * now)
            fits[node, k, POINT] = point + max(min(mean - point, trust), -trust)
            fits[node, k, MEAN], fits[node, k, VARIANCE] = mean, variance
            fits[node, k, PRECISION] = precision
            fits[node, k, KEEP] = np.sqrt((variance + then * then) * precision)
            fits[node, k, SHARE] = mixture[k, 1] * np.sqrt(precision * per_expected)
            fits[node, k, SURPRISE] = miss * miss * per_expected
    for node in range(nodes):
        for i in range(node * width, (node + 1) * width if step < state[node, STEPS] else 0, LANES):
            base = moved = odds = spread(0)
            for k in range(gaussians - 1, -1, -1):
                apart = load(rows, (X, i)) - fits[node, k, MEAN]
                surprise = apart * apart * fits[node, k, PRECISION] + fits[node, k, SURPRISE]
                share = spread(fits[node, k, SHARE])
                if k == gaussians - 1:  # The others' odds are against the widest's.
                    base = surprise
                else:
                    share *= exp(max(0 - max((surprise - base) * 0.5, -50), -50))
                moved += share * (apart * fits[node, k, KEEP] + fits[node, k, MEAN])
                odds += share
            store(rows, (X, i), moved / odds)
