"""The members' N × N transforms, LANES domains at a time."""

from __future__ import annotations

from typing import Any

import numpy as np
from numpy import float32
from torch import Tensor

from firstguess_kernels import links
from firstguess_kernels.backend import Array, compiled, empty, parallel, wide_vectors
from firstguess_kernels.lanes import LANES, buffer, load, store
from firstguess_kernels.local.cpu.matrices import invert, multiply, padded
from firstguess_kernels.local.geometry import Neighbours
from firstguess_kernels.local.rational import GAIN, POLES, partial_fractions, schedule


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


def diffuse(
    equivalents: Tensor, value: Tensor, error: Tensor, link: str, near: Neighbours, steps: int
) -> Tensor:
    members = equivalents.shape[1]
    out = empty(*near.shape, members, members)
    centre = equivalents.mean(1)
    most = padded(int(near.start[:: near.blend.shape[1]].diff().max()))
    size = padded(members)

    def work(*arguments: Any) -> None:
        local = [*buffer(3, most, size), buffer(size, most), buffer(3, most)]
        room = [*buffer(5, size, size), buffer(members)]
        _diffuse(*arguments, *local, *room)

    observations = (equivalents - centre[:, None], centre, value, error, links.code(link))
    flat = out.view(-1, members, members)
    parallel(work, -(-len(flat) // LANES), *observations, *near, schedule(members, steps), flat)
    return out


@compiled
def _diffuse(
    first: int,
    last: int,
    anomalies: Array,
    centre: Array,
    value: Array,
    error: Array,
    link: int,
    start: Array,
    index: Array,
    taper: Array,
    blend: Array,
    steps: Array,
    out: Array,
    y: Array,
    sloped: Array,
    misfit: Array,
    transposed: Array,
    own: Array,
    noisy: Array,
    clean: Array,
    gram: Array,
    inverse: Array,
    gradient: Array,
    column: Array,
) -> None:
    """Here a member's weights are a column of `noisy` and `clean`."""
    members, (nodes, layers) = out.shape[1], blend.shape
    prior = float32(max(members - 1, 1))
    for batch in range(first, last):
        base, count = batch * LANES, 0
        lanes = min(LANES, len(out) - base)
        for k in range(len(y)):
            store(own, (2, k, 0), 0)  # Whatever a shorter lane still holds has no weight.
        for lane in range(lanes):
            place, node = divmod(base + lane, nodes)
            k = 0
            for layer in range(layers):
                if blend[node, layer] > 0:
                    group = place * layers + layer
                    for entry in range(start[group], start[group + 1]):
                        row = index[entry]
                        own[0, k, lane], own[1, k, lane] = centre[row], value[row]
                        own[2, k, lane] = taper[entry] * blend[node, layer] / error[row] ** 2
                        for j in range(members):
                            y[k, j, lane] = transposed[j, k, lane] = anomalies[row, j]
                        k += 1
            count = max(count, k)
        for i in range(members):
            for j in range(members):
                store(noisy, (i, j, 0), i == j)
                store(clean, (i, j, 0), i == j)
        for step in range(len(steps)):
            pull, keep, take = steps[step, 0], steps[step, 1], steps[step, 2]
            multiply(misfit, transposed, clean, count, members, members, np.bool_(False))
            _linearise(misfit, sloped, y, own, link, count, members)
            multiply(gram, y, sloped, members, members, count, np.bool_(True))
            multiply(gradient, y, misfit, members, members, count, np.bool_(False))
            invert(inverse, gram, prior + pull, column)
            for i in range(members):
                for j in range(members):
                    at = (i, j, 0)
                    towards = load(noisy, at) * pull - load(clean, at) * (prior + pull)
                    store(gradient, at, load(gradient, at) + towards)
            multiply(gram, inverse, gradient, members, members, members, np.bool_(False))
            for i in range(members):
                for j in range(members):
                    at = (i, j, 0)
                    store(clean, at, load(clean, at) + load(gram, at))
                    store(noisy, at, load(noisy, at) * keep + load(clean, at) * take)
        for lane in range(lanes):
            for i in range(members):
                for j in range(members):
                    out[base + lane, i, j] = noisy[j, i, lane]


@compiled
def _linearise(
    misfit: Array, sloped: Array, y: Array, own: Array, link: int, count: int, members: int
) -> None:
    """Turn `misfit` from Y c into w s (value − link), and make `sloped` w s² Y.

    `own` holds the observations' prior means, values and precisions w; s is the mean slope.
    """
    wide_vectors()
    for k in range(count):
        for i in range(members):
            store(misfit, (k, i, 0), load(misfit, (k, i, 0)) + load(own, (0, k, 0)))
        linked, slopes = misfit[k].ravel(), sloped[k].ravel()
        for e in range(members * LANES):
            linked[e], slopes[e] = links.value_and_slope(link, linked[e])
        slope = load(sloped, (k, 0, 0))
        for i in range(1, members):
            slope += load(sloped, (k, i, 0))
        slope *= float32(1 / members)
        factor = slope * load(own, (2, k, 0))
        for i in range(members):
            store(misfit, (k, i, 0), (load(own, (1, k, 0)) - load(misfit, (k, i, 0))) * factor)
            store(sloped, (k, i, 0), load(y, (k, i, 0)) * (factor * slope))
