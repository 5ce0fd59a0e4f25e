"""Refractivity and its Abel integral in Triton. `reference` says what they compute.

A lane takes one ray up through its layers, as in `cpu`. A layer depends on four levels, so their
derivatives are kept in registers, and each is stored once, when its level is left behind.
"""

# Triton reads annotations as part of a kernel, so its arguments cannot carry Python's types.
# mypy: allow-untyped-defs, allow-incomplete-defs, allow-untyped-decorators, allow-untyped-calls

import triton
import triton.language as tl
from torch import Tensor

from firstguess_kernels.occultation import NODES, WEIGHTS

_BLOCK = 128
_NODES, _WEIGHTS, _COUNT = tl.constexpr(NODES), tl.constexpr(WEIGHTS), tl.constexpr(len(NODES))


@triton.jit
def _neighbour(y_ptr, log_ptr, k, layers, width, mean):
    """Layer k's width and mean slope, and its share in the slope at the level that it shares."""
    exists = (k >= 0) & (k < layers)
    k = tl.minimum(tl.maximum(k, 0), layers - 1)
    its_width = tl.load(y_ptr + k + 1) - tl.load(y_ptr + k)
    slope = (tl.load(log_ptr + k + 1) - tl.load(log_ptr + k)) / its_width
    return (
        its_width,
        tl.where(exists, slope, mean),
        tl.where(exists, width / (width + its_width), 0.0),
    )


@triton.jit
def _profile_kernel(
    value_ptr, by_y_ptr, by_log_ptr, y_ptr, log_ptr, impact_ptr, rays, layers,
    BENDS: tl.constexpr, JACOBIAN: tl.constexpr, BLOCK: tl.constexpr,
):  # fmt: skip
    ray = tl.program_id(0).to(tl.int64) * BLOCK + tl.arange(0, BLOCK)
    inside = ray < rays
    ray = tl.minimum(ray, rays - 1)  # Spare lanes repeat the last ray, so loads need no mask.
    row = ray * (layers + 1)
    y_ptr, log_ptr = y_ptr + row, log_ptr + row
    zero = tl.zeros((BLOCK,), value_ptr.dtype.element_ty)
    a = tl.load(impact_ptr + ray) if BENDS else zero
    total, y0, y1, y2, log0, log1, log2 = zero, zero, zero, zero, zero, zero, zero
    for k in range(layers):
        bottom, top, base = tl.load(y_ptr + k), tl.load(y_ptr + k + 1), tl.load(log_ptr + k)
        width = top - bottom
        mean = (tl.load(log_ptr + k + 1) - base) / width
        width_below, mean_below, share_below = _neighbour(
            y_ptr, log_ptr, k - 1, layers, width, mean
        )
        width_above, mean_above, share_above = _neighbour(
            y_ptr, log_ptr, k + 1, layers, width, mean
        )
        low, high = share_below * (mean_below - mean), share_above * (mean_above - mean)
        start = tl.sqrt(tl.maximum(bottom, 0.0))
        span = tl.sqrt(tl.maximum(top, 0.0)) - start
        by_base, by_mean, by_low, by_high, by_bottom, by_width = zero, zero, zero, zero, zero, zero
        for node in tl.static_range(_COUNT if BENDS else 1):
            root = start + span * _NODES[node] if BENDS else start
            at = tl.minimum(root * root, top)
            s = (at - bottom) / width
            rest = 1 - s
            rise = s * (mean + rest * (low * rest - high * s))
            slope = mean + low * rest * (1 - 3 * s) + high * s * (3 * s - 2)
            n = tl.exp(base + width * rise)
            if BENDS:
                index = 1 + 1e-6 * n
                by_slope = -4e-6 * a * n * span * _WEIGHTS[node] / (index * tl.sqrt(2 * a + at))
                total += by_slope * slope
                by_value = by_slope * slope / index
            else:
                holds = ((bottom <= 0) | (k == 0)) & ((top > 0) | (k == layers - 1))
                by_value, by_slope = tl.where(holds, n, 0.0), zero
                total += by_value
            by_base += by_value
            by_rise = by_value * width
            by_mean += by_rise * s + by_slope
            by_low += rest * (by_rise * s * rest + by_slope * (1 - 3 * s))
            by_high += s * (by_slope * (3 * s - 2) - by_rise * s * rest)
            by_s = by_rise * slope + by_slope * (low * (6 * s - 4) + high * (6 * s - 2))
            by_bottom -= by_s / width
            by_width += by_value * rise - by_s * s / width
        if JACOBIAN:
            below, above = by_low * low / width, by_high * high / width
            by_low, by_high = by_low * share_below, by_high * share_above
            # By the rise of ln N, and of y, across the layer below, this one and the one above.
            log_below, log_above = by_low / width_below, by_high / width_above
            log_here = (by_mean - by_low - by_high) / width
            y_below = -below * share_below - log_below * mean_below
            y_above = -above * share_above - log_above * mean_above
            y_here = by_width + below * (1 - share_below) + above * (1 - share_above)
            y_here -= log_here * mean
            tl.store(by_y_ptr + row + k - 1, y0 - y_below, inside & (k > 0))
            tl.store(by_log_ptr + row + k - 1, log0 - log_below, inside & (k > 0))
            y0, y1, y2 = y1 + by_bottom + y_below - y_here, y2 + y_here - y_above, y_above
            log0 = log1 + by_base + log_below - log_here
            log1, log2 = log2 + log_here - log_above, log_above
    tl.store(value_ptr + ray, total, inside)
    if JACOBIAN:
        tl.store(by_y_ptr + row + layers - 1, y0, inside)
        tl.store(by_y_ptr + row + layers, y1, inside)
        tl.store(by_log_ptr + row + layers - 1, log0, inside)
        tl.store(by_log_ptr + row + layers, log1, inside)


def profile(y: Tensor, log: Tensor, impact: Tensor | None, jacobian: bool) -> tuple[Tensor, Tensor]:
    value, gradient = y.new_empty(len(y)), y.new_empty(2, *(y.shape if jacobian else (0, 0)))
    if len(y):
        _profile_kernel[triton.cdiv(len(y), _BLOCK),](
            *(value, *gradient, y, log, impact, len(y), y.shape[1] - 1),
            *(impact is not None, jacobian, _BLOCK),
        )
    return value, gradient
