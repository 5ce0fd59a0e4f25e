"""The reverse diffusion, with a domain's members in the lanes. The reference explains it."""

from __future__ import annotations

from typing import Any

import numpy as np
from numpy import float32
from torch import Tensor

from firstguess_kernels import links, series
from firstguess_kernels.backend import Array, compiled, inlined, parallel, wide_vectors
from firstguess_kernels.lanes import LANES, broadcast, buffer, load, spread, store, total
from firstguess_kernels.local.reference import TINY, TRUST, WEAK


def diffuse(out: Tensor, *arguments: Any) -> None:
    *tensors, link, near = arguments
    members, gaussians = out.shape[-1], len(tensors[4])

    def work(*given: Any) -> None:
        weights, rows = (buffer(n, -(-members // LANES)).reshape(n, -1) for n in (members, 9))
        rows[0, :members] = 1 / members
        room = [weights, rows, np.empty((gaussians, 2), float32)]
        _diffuse(*given, *room)

    flat = out.view(-1, members, members)
    parallel(work, len(flat), flat, *tensors, links.code(link), *near)


# Rows of members. MEAN holds the weights of a mean, which hide the padding.
MEAN, Z, X, SLOPE, PULL, BASE, SUM, ODDS, GAIN = range(9)


@inlined
def _dot(left: Array, i: int, right: Array, j: int) -> float32:
    sums = spread(0)
    for k in range(0, left.shape[1], LANES):
        sums += load(left, (i, k)) * load(right, (j, k))
    return float32(total(sums))


@compiled
def _diffuse(
    first: int,
    last: int,
    out: Array,
    anomalies: Array,
    centre: Array,
    value: Array,
    error: Array,
    mixture: Array,
    noise: Array,
    link: int,
    start: Array,
    index: Array,
    taper: Array,
    blend: Array,
    weights: Array,
    rows: Array,
    fits: Array,
) -> None:
    """Here a member's weights are a column."""
    wide_vectors()
    (members, width), (nodes, layers) = weights.shape, blend.shape
    per_freedom = float32(1 / max(members - 1, 1))
    for domain in range(first, last):
        column, node = divmod(domain, nodes)
        for i in range(members):
            for j in range(members):
                weights[j, i] = out[domain, i, j]
        for layer in range(layers):
            group = column * layers + layer
            for entry in range(start[group], start[group + 1] if blend[node, layer] > 0 else 0):
                row = index[entry]
                for i in range(0, width, LANES):
                    seen = spread(0)
                    for j in range(members):
                        seen += load(weights, (j, i)) * broadcast(anomalies, (row, j))
                    store(rows, (Z, i), seen)
                middle = _dot(rows, MEAN, rows, Z)
                for i in range(0, width, LANES):
                    live = load(rows, (MEAN, i)) * members
                    store(rows, (Z, i), (load(rows, (Z, i)) - middle) * live)
                size = np.sqrt(_dot(rows, Z, rows, Z) * per_freedom + float32(TINY))
                for i in range(0, width, LANES):
                    store(rows, (Z, i), load(rows, (Z, i)) / size)
                    store(rows, (X, i), load(rows, (Z, i)) * noise[0])
                report = (value[row], error[row], taper[entry] * blend[node, layer])
                _flow(rows, fits, mixture, noise, link, centre[row] + middle, size, *report)
                for j in range(members):
                    rows[GAIN, j] = _dot(weights, j, rows, Z) * per_freedom
                for i in range(0, width, LANES):
                    change = load(rows, (X, i)) - load(rows, (Z, i))
                    for j in range(members):
                        gain = broadcast(rows, (GAIN, j))
                        store(weights, (j, i), load(weights, (j, i)) + change * gain)
        for i in range(members):
            for j in range(members):
                out[domain, i, j] = weights[j, i]


@inlined
def _flow(
    rows: Array,
    fits: Array,
    mixture: Array,
    noise: Array,
    link: int,
    middle: float32,
    size: float32,
    value: float32,
    error: float32,
    taper: float32,
) -> None:
    """`fits` holds each Gaussian's point of linearisation and its posterior's variance."""
    half, widest = float32(0.5), len(fits) - 1
    for k in range(len(fits)):
        fits[k, 0], fits[k, 1] = 0, 1
    shift = taper * size * (value - middle) / (mixture[0, 0] * error * error + taper * size * size)
    weak = link == links.IDENTITY and abs(shift) < WEAK
    for step in range(1 if weak else len(noise) - 1):
        now, then = noise[step], float32(0) if weak else noise[step + 1]
        for k in range(widest, -1, -1):
            at, slope, miss = fits[k, 0], size, value - middle
            if link != links.IDENTITY:
                origin, reach = middle + size * at, size * np.sqrt(fits[k, 1])
                for i in range(rows.shape[1]):
                    linked, own = links.value_and_slope(link, origin + reach * rows[Z, i])
                    rows[SLOPE, i], rows[PULL, i] = own, own * (value - linked)
                slope = _dot(rows, MEAN, rows, SLOPE)
                miss = _dot(rows, MEAN, rows, PULL) / slope + slope * size * at
                slope *= size
            own = mixture[k, 0] * error * error
            gain = float32(1) / (own + taper * slope * slope)
            mean, variance, trust = gain * taper * slope * miss, gain * own, float32(TRUST) * then
            fits[k, 0], fits[k, 1] = at + max(min(mean - at, trust), -trust), variance
            expected, precision = own + slope * slope, float32(1) / (variance + now * now)
            keep = np.sqrt((variance + then * then) * precision)
            share = mixture[k, 1] * np.sqrt(precision / expected)
            surprise = miss * miss / expected
            if k == widest:  # The others' odds are against this one's.
                for i in range(rows.shape[1]):
                    apart = rows[X, i] - mean
                    rows[BASE, i] = surprise + apart * apart * precision
                    rows[SUM, i], rows[ODDS, i] = share * (mean + keep * apart), share
            else:
                for i in range(rows.shape[1]):
                    apart = rows[X, i] - mean
                    power = half * (rows[BASE, i] - surprise - apart * apart * precision)
                    odds = share * series.exp(max(min(power, float32(50)), float32(-50)))
                    rows[SUM, i] += odds * (mean + keep * apart)
                    rows[ODDS, i] += odds
        for i in range(0, rows.shape[1], LANES):
            store(rows, (X, i), load(rows, (SUM, i)) / load(rows, (ODDS, i)))
