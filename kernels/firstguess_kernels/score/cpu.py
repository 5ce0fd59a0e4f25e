"""The published filter's samplers for the CPU. `reference` says what each computes.

Work goes tile by tile, so nothing as large as the ensemble is stored but the result.
"""

from __future__ import annotations

from typing import cast

import numpy as np
import torch
from numpy import float32, uint64
from torch import Tensor

from firstguess_kernels import random, series
from firstguess_kernels.backend import Array, compiled, empty, inlined, parallel, wide_vectors
from firstguess_kernels.score import links, tiles
from firstguess_kernels.score.schedule import Schedule
from firstguess_kernels.score.tiles import WIDTH

_PARTS = 32  # A sum over components is split in at most so many, whatever the number of threads.
# Random streams. For a plain integer numba would compile a copy of `draw` with that value built in.
_COLLAPSED, _START = cast(tuple[int, int], (np.int64(0), np.int64(1)))


def paired_collapsed(
    members: Tensor, value: Tensor, precision: Tensor, schedule: Schedule, seed: int
) -> Tensor:
    out = empty(*members.shape)
    problem = (members, value, precision, schedule.table, seed)
    parallel(_paired_collapsed, _tiles(members), out, *problem)
    return out


def paired_loop(
    members: Tensor, value: Tensor, precision: Tensor, schedule: Schedule, seed: int,
    link: str, clip: float,
) -> Tensor:  # fmt: skip
    out = empty(*members.shape)
    problem = (members, value, precision, schedule.table, seed, links.code(link), float32(clip))
    parallel(_paired_loop, _tiles(members), out, *problem)
    return out


def softmax_loop(
    members: Tensor, value: Tensor, precision: Tensor, schedule: Schedule, seed: int,
    link: str, clip: float,
) -> Tensor:  # fmt: skip
    """Each step is one pass, which also takes the products that the next step's weights need."""
    z = random.normal(len(members), len(value), seed, 1)
    table = schedule.table
    gram, _, sums = _partial_sums(members, value, z, float(table[0, 3]) * members[0])
    norms = gram.sum(0).diagonal()[: len(members)].copy()
    weights = np.zeros(sums.shape[1:], float32)
    arrays = [tensor.numpy() for tensor in (z, members, value, precision)]
    problem = (*arrays, table, seed, links.code(link), float32(clip))
    for k in range(schedule.steps):
        _softmax(weights, sums, norms, table[k])
        parallel(_softmax_step, len(sums), sums, weights, k, *problem)
    return z


def project(members: Tensor, value: Tensor, samples: Tensor, common: Tensor) -> list[Tensor]:
    lower, anchors, departures = (
        torch.from_numpy(sums.sum(0)[:, : len(members)])
        for sums in _partial_sums(members, value, samples, common)
    )
    lower = lower[: len(members)].tril()
    return [lower + lower.tril(-1).T, anchors[:2], departures[: len(members)]]


def add_anomalies(samples: Tensor, weights: Tensor, members: Tensor) -> None:
    padded = torch.nn.functional.pad(weights, (0, -len(members) % 4, 0, -len(samples) % 4))
    parallel(_add_anomalies, _tiles(members), samples, padded.contiguous(), members)


def _tiles(members: Tensor) -> int:
    return -(-members.shape[1] // WIDTH)


def _partial_sums(members: Tensor, value: Tensor, samples: Tensor, common: Tensor) -> list[Array]:
    """The products of `project` as (part, row, member), padded. The first has its lower half."""
    parts, padded = min(_PARTS, _tiles(members)), len(members) + -len(members) % 4
    sums = [np.zeros((parts, rows, padded)) for rows in (padded, 4, padded)]
    parallel(_project, parts, *sums, members, value, samples, common)
    return sums


@inlined
def _starts(part: int, parts: int, columns: int) -> range:
    """The first column of each tile in one part of a sum."""
    count = -(-columns // WIDTH)
    return range(count * part // parts * WIDTH, count * (part + 1) // parts * WIDTH, WIDTH)


@compiled
def _paired_collapsed(
    first: int, last: int, out: Array, members: Array, value: Array, precision: Array,
    table: Array, seed: int,
) -> None:  # fmt: skip
    wide_vectors()
    noise, shares = tiles.blank(4), tiles.blank(4)
    a, b, std, known = shares[0], shares[1], shares[2], shares[3]
    known[:] = -1
    for start in range(first * WIDTH, last * WIDTH, WIDTH):
        width = min(WIDTH, len(value) - start)
        changed = False
        for i in range(width):
            changed |= known[i] != precision[uint64(start + i)]
            known[i] = precision[uint64(start + i)]
        if changed:  # Most tiles have the errors of the one before.
            a[:], b[:], std[:] = 0, 0, 1
            for k in range(len(table)):
                keep, gain, _, alpha, sharpness, damping = _row(table, k)
                for i in range(WIDTH):
                    pull = gain * damping * known[i]
                    decay = keep - gain * sharpness - pull
                    a[i], b[i] = decay * a[i] + gain * sharpness * alpha, decay * b[i] + pull
                    std[i] = decay * decay * std[i] + gain
            for i in range(WIDTH):
                std[i] = np.sqrt(std[i])
        for row in range(len(members)):
            if row % 4 == 0:
                random.draw(noise, width, seed, _COLLAPSED, row // 4, start)
            for i in range(width):
                at = uint64(start + i)
                mean = a[i] * members[row, at] + b[i] * value[at]
                out[row, at] = mean + std[i] * noise[row % 4, i]


@inlined
def _row(table: Array, k: int) -> tuple[float32, ...]:
    return table[k, 0], table[k, 1], table[k, 2], table[k, 3], table[k, 4], table[k, 5]


@inlined
def _advance(
    z: Array, centre: Array, deviates: Array, value: Array, precision: Array,
    step: tuple[float32, ...], link: int, clip: float32,
) -> None:  # fmt: skip
    keep, gain, noise, alpha, sharpness, damping = step
    for row in range(4):
        for i in range(len(value)):
            modelled, slope = links.value_and_slope(link, z[row, i])
            score = sharpness * (alpha * centre[row, i] - z[row, i])
            score += damping * precision[i] * (value[i] - modelled) * slope
            score = clip if score > clip else score
            score = -clip if score < -clip else score
            z[row, i] = keep * z[row, i] + gain * score + noise * deviates[row, i]


@compiled
def _step(
    z: Array, centre: Array, deviates: Array, value: Array, precision: Array,
    step: tuple[float32, ...], link: int, clip: float32,
) -> None:  # fmt: skip
    """Advance a quad of samples. Each link gets a loop of its own, with no branch inside."""
    wide_vectors()
    if link == links.ARCTAN:
        _advance(z, centre, deviates, value, precision, step, links.ARCTAN, clip)
    else:
        _advance(z, centre, deviates, value, precision, step, links.IDENTITY, clip)


@compiled
def _paired_loop(
    first: int, last: int, out: Array, members: Array, value: Array, precision: Array,
    table: Array, seed: int, link: int, clip: float32,
) -> None:  # fmt: skip
    z, centre, deviates = tiles.blank(4), tiles.blank(4), tiles.blank(4)
    for start in range(first * WIDTH, last * WIDTH, WIDTH):
        observed, weight = value[start : start + WIDTH], precision[start : start + WIDTH]
        width = tiles.whole(len(observed))
        for row in range(0, len(members), 4):
            tiles.load(centre, members[row : row + 4], value, float32(0), start)
            random.draw(z, width, seed, _START, row // 4, start)
            for k in range(len(table)):
                random.draw(deviates, width, seed, k + 2, row // 4, start)
                _step(z, centre, deviates, observed, weight, _row(table, k), link, clip)
            tiles.store(out[row : row + 4], z, start)


@compiled
def _softmax(weights: Array, sums: Array, norms: Array, step: Array) -> None:
    """Weights from the parts of (z - α members[0]) · anomaly, and the anomalies' squared norms."""
    wide_vectors()
    alpha, sharpness = step[3], step[4]
    logits = np.empty(len(norms))
    for row in range(len(norms)):
        for j in range(len(norms)):
            logits[j] = -0.5 * alpha * norms[j]
        for part in range(len(sums)):
            for j in range(len(norms)):
                logits[j] += sums[part, row, j]
        top, total = logits[0], float32(0)
        for j in range(len(norms)):
            top = logits[j] if logits[j] > top else top
        for j in range(len(norms)):
            exponent = float32(alpha * sharpness * (logits[j] - top))
            # A weight below float32's resolution is zero, and then costs nothing.
            weights[row, j] = float32(0) if exponent < -20 else series.exp(exponent)
            total += weights[row, j]
        for j in range(len(norms)):
            weights[row, j] /= total


@compiled
def _softmax_step(
    first: int, last: int, sums: Array, weights: Array, k: int, samples: Array, members: Array,
    value: Array, precision: Array, table: Array, seed: int, link: int, clip: float32,
) -> None:  # fmt: skip
    wide_vectors()
    anomalies, origin = tiles.blank(len(members)), members[0]
    z, centre, deviates = tiles.blank(4), tiles.blank(4), tiles.blank(4)
    next_alpha = table[min(k + 1, len(table) - 1), 3]
    for part in range(first, last):
        sums[part] = 0
        for start in _starts(part, len(sums), len(value)):
            observed, weight = value[start : start + WIDTH], precision[start : start + WIDTH]
            width = len(observed)
            tiles.load(anomalies, members, origin, float32(1), start)
            for row in range(0, len(members), 4):
                quad = samples[row : row + 4]
                for lane in range(4):
                    tiles.load(centre[lane:], members[:1], origin, float32(0), start)
                tiles.add_mixtures(centre, weights[row:], anomalies, width)
                tiles.load(z, quad, origin, float32(0), start)
                random.draw(deviates, tiles.whole(width), seed, k + 2, row // 4, start)
                _step(z, centre, deviates, observed, weight, _row(table, k), link, clip)
                tiles.store(quad, z, start)
                tiles.load(z, quad, origin, next_alpha, start)
                tiles.add_products(sums[part, row:], z, anomalies, width)


@compiled
def _project(
    first: int, last: int, gram: Array, anchors: Array, departures: Array, members: Array,
    value: Array, samples: Array, common: Array,
) -> None:  # fmt: skip
    quad, anomalies, origin = tiles.blank(4), tiles.blank(len(members)), members[0]
    for part in range(first, last):
        for start in _starts(part, len(gram), len(value)):
            width = min(WIDTH, len(value) - start)
            tiles.load(anomalies, members, origin, float32(1), start)
            tiles.load(quad, members[:1], origin, float32(0), start)
            tiles.load(quad[1:], value.reshape(1, -1), origin, float32(0), start)
            tiles.add_products(anchors[part], quad, anomalies, width)
            for row in range(0, len(members), 4):
                so_far = anomalies[: row + 4]
                tiles.add_products(gram[part, row:], so_far[row:], so_far, width)
                tiles.load(quad, samples[row : row + 4], common, float32(1), start)
                tiles.add_products(departures[part, row:], quad, anomalies, width)


@compiled
def _add_anomalies(first: int, last: int, samples: Array, weights: Array, members: Array) -> None:
    total, anomalies, origin = tiles.blank(4), tiles.blank(len(members)), members[0]
    for start in range(first * WIDTH, last * WIDTH, WIDTH):
        tiles.load(anomalies, members, origin, float32(1), start)
        for row in range(0, len(samples), 4):
            tiles.load(total, samples[row : row + 4], origin, float32(0), start)
            tiles.add_mixtures(total, weights[row:], anomalies, min(WIDTH, len(origin) - start))
            tiles.store(samples[row : row + 4], total, start)
