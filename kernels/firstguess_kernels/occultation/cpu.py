"""Refractivity and its Abel integral for the CPU. `reference` says what they compute."""

from __future__ import annotations

import math

import numpy as np
import torch
from numpy import float32
from torch import Tensor

from firstguess_kernels import lanes
from firstguess_kernels.backend import Array, compiled, empty, inlined, parallel
from firstguess_kernels.lanes import (
    LANES,
    broadcast,
    buffer,
    load,
    load_first,
    sqrt,
    store,
    store_first,
)
from firstguess_kernels.occultation import NODES, WEIGHTS
from firstguess_kernels.occultation.column import (
    DRY,
    EPSILON,
    LEAST_RISE,
    WET,
    earth_at,
    extension,
    levels_of,
)


def profile(y: Tensor, log: Tensor, impact: Tensor | None, jacobian: bool) -> tuple[Tensor, Tensor]:
    value = empty(len(y), dtype=y.dtype)
    gradient = y.new_zeros(2, *(y.shape if jacobian else (0, 0)))
    impact = y.new_empty(0) if impact is None else impact
    parallel(_profile, len(y), y, log, impact, value, gradient)
    return value, gradient


def angles(
    pressure: Tensor, columns: Tensor, impact: Tensor, radius: Tensor, geoid: Tensor, lat: Tensor
) -> Tensor:
    levels, out = levels_of(pressure), empty(len(columns), columns.shape[3])
    added, offset, by_top = extension(levels[-1])
    site = torch.stack([impact, (impact - radius) - geoid, radius + geoid, *earth_at(lat)]).float()
    constants = np.array([*levels, *added], float32), np.array([*offset, *by_top], float32)

    def room() -> list[Array]:
        return list(buffer(4, len(levels) + len(added)))

    parallel(_angles, len(out), columns.contiguous(), site, *constants, out, workspace=room)
    return out


@compiled
def _angles(
    first: int, last: int, columns: Array, site: Array, pressure: Array, above: Array, out: Array,
    ys: Array, logs: Array, means: Array, slopes: Array,
) -> None:  # fmt: skip
    """A member in each vector lane, and nonsense in the spare ones.

    `above` is the offsets and the multiples of `extension`.
    """
    given, members, highest = columns.shape[2], columns.shape[3], len(pressure) - 1
    for ray in range(first, last):
        a, impact_height, sea = site[0, ray], site[1, ray], site[2, ray]
        for member in range(0, members, LANES):
            count = min(members - member, LANES)
            top_t = load_first(columns, (ray, 0, given - 1, member), count)
            top_z = load_first(columns, (ray, 2, given - 1, member), count)
            shortfall = height = y = log = mean = width = total = broadcast(0)
            # From the top down, as far as the level beneath the lowest lane's tangent layer.
            lowest, beneath = 0, False
            for k in range(highest, -1, -1):
                if k < given:
                    t = load_first(columns, (ray, 0, k, member), count)
                    q = load_first(columns, (ray, 1, k, member), count)
                    z = load_first(columns, (ray, 2, k, member), count)
                else:
                    t, q = top_t * above[2, k - given] + above[0, k - given], broadcast(0)
                    z = top_z + above[1, k - given] + top_t * above[3, k - given]
                n = pressure[k] / t * (DRY + WET * q / ((EPSILON + (1 - EPSILON) * q) * t))
                height_up, y_up, log_up, mean_up, width_up = height, y, log, mean, width
                height, log = site[3, ray] * z / (site[4, ray] - z), lanes.log(n)
                y = (height - impact_height) + (height + sea) * n * 1e-6 - shortfall
                if k < highest:
                    lack = max(LEAST_RISE * max(height_up - height, 1) - (y_up - y), 0)
                    y, shortfall = y - lack, shortfall + lack
                    width = y_up - y
                    mean = slope = (log_up - log) / width
                    if k + 1 < highest:
                        slope = mean_up + width_up / (width + width_up) * (mean - mean_up)
                    store(slopes, (k + 1, 0), slope)
                    store(slopes, (k, 0), mean)
                    store(means, (k, 0), mean)
                store(ys, (k, 0), y)
                store(logs, (k, 0), log)
                if beneath:
                    break
                lowest, beneath = k, lanes.total(max(0, load_first(ys, (k, 0), count))) == 0
            start = sqrt(max(load(ys, (lowest, 0)), 0))
            for k in range(lowest, highest):
                bottom, top, mean = load(ys, (k, 0)), load(ys, (k + 1, 0)), load(means, (k, 0))
                low, high = load(slopes, (k, 0)) - mean, load(slopes, (k + 1, 0)) - mean
                end, per_metre, beyond = sqrt(max(top, 0)), 1 / (top - bottom), max(0 - top, 0)
                for node in range(len(NODES)):
                    root = start + (end - start) * NODES[node]
                    climb = root * root - beyond - bottom  # A layer beneath a ray has no weight.
                    s = climb * per_metre
                    rest = 1 - s
                    rise = mean + rest * (low * rest - high * s)
                    here = mean + low * rest * (rest - s - s) + high * s * (s - rest - rest)
                    n = lanes.exp(load(logs, (k, 0)) + climb * rise)
                    below = (1 + 1e-6 * n) * sqrt(root * root + 2 * a)
                    total += WEIGHTS[node] * (end - start) * n * here / below
                start = end
            store_first(out, (ray, member), count, total * (-4e-6 * a))


@inlined
def _neighbour(
    y: Array, log: Array, k: int, width: float, mean: float
) -> tuple[float, float, float]:
    """Layer k's width and mean slope, and its share in the slope at the level that it shares."""
    if k < 0 or k + 1 >= len(y):
        return 1.0, mean, 0.0
    its_width = float(y[k + 1]) - y[k]
    return its_width, (float(log[k + 1]) - log[k]) / its_width, width / (width + its_width)


@inlined
def _add(
    by_y: Array, by_log: Array, k: int, width: float, mean: float, by_width: float, by_mean: float
) -> None:
    """Pass derivatives by layer k's width and mean slope on to its two levels."""
    by_width -= by_mean * mean / width
    by_y[k + 1] += by_width
    by_y[k] -= by_width
    by_log[k + 1] += by_mean / width
    by_log[k] -= by_mean / width


@compiled
def _profile(
    first: int, last: int, ys: Array, logs: Array, impact: Array, value: Array, gradient: Array
) -> None:
    bends, layers = len(impact) > 0, ys.shape[1] - 1
    for ray in range(first, last):
        y, log, total = ys[ray], logs[ray], 0.0
        for k in range(layers):
            bottom, top = float(y[k]), float(y[k + 1])
            if top <= 0 and (bends or k + 1 < layers):
                continue
            width = top - bottom
            mean = (float(log[k + 1]) - log[k]) / width
            width_below, mean_below, share_below = _neighbour(y, log, k - 1, width, mean)
            width_above, mean_above, share_above = _neighbour(y, log, k + 1, width, mean)
            # By how much the slopes at its bottom and top exceed the layer's mean one.
            low, high = share_below * (mean_below - mean), share_above * (mean_above - mean)
            start = math.sqrt(max(bottom, 0.0))
            span = math.sqrt(max(top, 0.0)) - start
            by_base = by_mean = by_low = by_high = by_bottom = by_width = 0.0
            for node in range(len(NODES) if bends else 1):
                at = (start + span * NODES[node]) ** 2 if bends else min(max(bottom, 0.0), top)
                s = (at - bottom) / width
                rest = 1 - s
                rise = s * (mean + rest * (low * rest - high * s))
                slope = mean + low * rest * (1 - 3 * s) + high * s * (3 * s - 2)
                n = math.exp(log[k] + width * rise)
                # The term, and its derivatives by ln N and by that's slope.
                term, by_value, by_slope = n, n, 0.0
                if bends:
                    a, index = float(impact[ray]), 1 + 1e-6 * n
                    by_slope = (
                        -4e-6 * a * n * span * WEIGHTS[node] / (index * math.sqrt(2 * a + at))
                    )
                    term = by_slope * slope
                    by_value = term / index
                total += term
                by_base += by_value
                by_rise = by_value * width
                by_mean += by_rise * s + by_slope
                by_low += rest * (by_rise * s * rest + by_slope * (1 - 3 * s))
                by_high += s * (by_slope * (3 * s - 2) - by_rise * s * rest)
                by_s = by_rise * slope + by_slope * (low * (6 * s - 4) + high * (6 * s - 2))
                by_bottom -= by_s / width
                by_width += by_value * rise - by_s * s / width
            if gradient.size:
                by_y, by_log = gradient[0, ray], gradient[1, ray]
                by_y[k] += by_bottom
                by_log[k] += by_base
                # A share s = w / (w + w′) has the derivatives s (1 − s) / w and −s² / w.
                below, above = by_low * low / width, by_high * high / width
                by_width += below * (1 - share_below) + above * (1 - share_above)
                by_low, by_high = by_low * share_below, by_high * share_above
                _add(by_y, by_log, k, width, mean, by_width, by_mean - by_low - by_high)
                if k > 0:
                    _add(by_y, by_log, k - 1, width_below, mean_below, -below * share_below, by_low)
                if k + 1 < layers:
                    _add(
                        by_y, by_log, k + 1, width_above, mean_above, -above * share_above, by_high
                    )
            if not bends:
                break
        value[ray] = total
