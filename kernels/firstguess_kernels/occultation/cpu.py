"""Refractivity and its Abel integral for the CPU. `reference` says what they compute."""

from __future__ import annotations

import math

import numpy as np
import torch
from numpy import float32
from torch import Tensor

from firstguess_kernels import series
from firstguess_kernels.backend import Array, compiled, empty, inlined, parallel, wide_vectors
from firstguess_kernels.occultation import NODES, WEIGHTS

_TILE = 128  # rays side by side


def profile(y: Tensor, log: Tensor, impact: Tensor | None, jacobian: bool) -> tuple[Tensor, Tensor]:
    value = empty(len(y), dtype=y.dtype)
    gradient = y.new_zeros(2, *(y.shape if jacobian else (0, 0)))
    if impact is not None and not jacobian and y.dtype == torch.float32:
        parallel(_angles, -(-len(y) // _TILE), y, log, impact, value)
    else:
        impact = y.new_empty(0) if impact is None else impact
        parallel(_profile, len(y), y, log, impact, value, gradient)
    return value, gradient


@compiled
def _angles(first: int, last: int, ys: Array, logs: Array, impact: Array, value: Array) -> None:
    """Angles alone, which every member of an ensemble needs, with a ray in each vector lane."""
    wide_vectors()
    levels, zero, one = ys.shape[1], float32(0), float32(1)
    y, log = np.empty((levels, _TILE), float32), np.empty((levels, _TILE), float32)
    mean, slope = np.empty((levels, _TILE), float32), np.empty((levels, _TILE), float32)
    a, total = np.empty(_TILE, float32), np.empty(_TILE, float32)
    for tile in range(first, last):
        for i in range(_TILE):
            ray = min(tile * _TILE + i, len(ys) - 1)  # Spare lanes repeat the last ray.
            a[i], total[i] = impact[ray], zero
            for k in range(levels):
                y[k, i], log[k, i] = ys[ray, k], logs[ray, k]
        for k in range(levels - 1):
            for i in range(_TILE):
                mean[k, i] = (log[k + 1, i] - log[k, i]) / (y[k + 1, i] - y[k, i])
        for i in range(_TILE):
            slope[0, i], slope[levels - 1, i] = mean[0, i], mean[levels - 2, i]
        for k in range(1, levels - 1):
            for i in range(_TILE):
                share = (y[k + 1, i] - y[k, i]) / (y[k + 1, i] - y[k - 1, i])
                slope[k, i] = mean[k, i] + share * (mean[k - 1, i] - mean[k, i])
        for k in range(levels - 1):
            for node in range(len(NODES)):
                place, weight = float32(NODES[node]), float32(-4e-6 * WEIGHTS[node])
                for i in range(_TILE):
                    bottom, top = y[k, i], y[k + 1, i]
                    start = np.sqrt(max(bottom, zero))
                    span = np.sqrt(max(top, zero)) - start
                    root = start + span * place
                    at = min(root * root, top)
                    s = (at - bottom) / (top - bottom)
                    rest = one - s
                    low, high = slope[k, i] - mean[k, i], slope[k + 1, i] - mean[k, i]
                    rise = mean[k, i] + rest * (low * rest - high * s)
                    here = mean[k, i] + low * rest * (rest - s - s) + high * s * (s - rest - rest)
                    n = series.exp(log[k, i] + (at - bottom) * rise)
                    below = (one + float32(1e-6) * n) * np.sqrt(a[i] + a[i] + max(at, zero))
                    total[i] += weight * span * n * here / below
        for i in range(min(_TILE, len(ys) - tile * _TILE)):
            value[tile * _TILE + i] = a[i] * total[i]


@inlined
def _neighbour(
    y: Array, log: Array, k: int, width: float, mean: float
) -> tuple[float, float, float]:
    """Layer k's width and mean slope, and its share in the slope at the level that it shares."""
    if k < 0 or k + 1 >= len(y):
        return 1.0, mean, 0.0
    own = float(y[k + 1]) - y[k]
    return own, (float(log[k + 1]) - log[k]) / own, width / (width + own)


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
