"""Radiative transfer in Triton. `reference` says what it computes.

A lane takes one channel of one row down the layers, as in `cpu`, and keeps nothing of them.
"""

# Triton reads annotations as part of a kernel, so its arguments cannot carry Python's types.
# mypy: allow-untyped-defs, allow-incomplete-defs, allow-untyped-decorators, allow-untyped-calls

import triton
import triton.language as tl
from torch import Tensor

from firstguess_kernels.radiance import Q_TERMS, T_REFERENCE, X_TERMS

_BLOCK = 128
_Q_TERMS, _X_TERMS, _T_REFERENCE = map(tl.constexpr, (Q_TERMS, X_TERMS, T_REFERENCE))


@triton.jit
def _absorption(table_ptr, entry, t, q):
    """Its value, and its derivatives by t and q."""
    x, zero = _T_REFERENCE / t - 1, 0 * t
    value, by_x, by_q = zero, zero, zero
    for i in tl.static_range(_Q_TERMS):
        term, slope = zero, zero
        for j in tl.static_range(_X_TERMS):
            coefficient = tl.load(table_ptr + ((entry + 1) * _Q_TERMS - i) * _X_TERMS - 1 - j)
            term, slope = term * x + coefficient, slope * x + term
        value, by_x, by_q = value * q + term, by_x * q + slope, by_q * q + value
    return value, -by_x * (x + 1) / t, by_q


@triton.jit
def _path(edges_ptr, curvature_ptr, k, pressure, sine_squared):
    """Through layer k, in Pa, and its derivative by the surface pressure."""
    top, bottom = tl.load(edges_ptr + k), tl.load(edges_ptr + k + 1)
    secant = tl.rsqrt(1 - tl.load(curvature_ptr + k) * sine_squared)
    path = tl.where(pressure <= top, 0.0, tl.where(bottom < pressure, bottom, pressure) - top)
    return secant * path, tl.where((top < pressure) & (pressure <= bottom), secant, 0.0)


@triton.jit
def _add(pointer, value, inside):
    tl.store(pointer, tl.load(pointer, inside) + value, inside)


@triton.jit
def _transfer_kernel(
    table_ptr, cosmic_ptr, starts_ptr, edges_ptr, curvature_ptr, t_ptr, q_ptr, pressure_ptr,
    skin_ptr, stretch_ptr, sine_squared_ptr, emissivity_ptr, value_ptr, by_layer_ptr,
    by_surface_ptr, layers, rows, JACOBIAN: tl.constexpr, BLOCK: tl.constexpr,
):  # fmt: skip
    row, channel = tl.program_id(0).to(tl.int64) * BLOCK + tl.arange(0, BLOCK), tl.program_id(1)
    inside, rows = row < rows, tl.cast(rows, tl.int64)
    row = tl.minimum(row, rows - 1)  # Spare lanes repeat the last row, so loads need no mask.
    at, plane = channel * rows + row, tl.num_programs(1) * rows
    pressure, skin = tl.load(pressure_ptr + row), tl.load(skin_ptr + row)
    stretch, sine_squared = tl.load(stretch_ptr + row), tl.load(sine_squared_ptr + row)
    first, last = tl.load(starts_ptr + channel), tl.load(starts_ptr + channel + 1)
    e, share = tl.load(emissivity_ptr + at), 1 / (last - first).to(tl.float32)
    zero = tl.zeros((BLOCK,), tl.float32)
    brightness = zero
    for frequency in range(first, last):
        total, up, down, clear = zero, zero, zero, zero + 1
        for k in range(layers):
            t, q = tl.load(t_ptr + k * rows + row), tl.load(q_ptr + k * rows + row)
            path, cut = _path(edges_ptr, curvature_ptr, k, pressure, sine_squared)
            absorption, slope_t, slope_q = _absorption(table_ptr, frequency * layers + k, t, q)
            through = tl.exp(-path * absorption)
            up, down = up + clear * (1 - through) * t, t + (down - t) * through
            total, clear = total + path * absorption, clear * through
        slanted, mean_t = tl.exp(-stretch * total), down / (1 - clear)
        contrast = (mean_t - tl.load(cosmic_ptr + frequency)) * slanted
        sky, reflected = mean_t - contrast, clear * (1 - e)
        ground = clear * e * skin + reflected * sky
        brightness += share * (up + ground)
        if JACOBIAN:
            by_down = reflected * (1 - slanted) / (1 - clear)
            by_total = reflected * contrast * stretch - by_down * mean_t * clear - ground
            _add(by_surface_ptr + plane + at, share * clear * e, inside)
            _add(by_surface_ptr + 2 * plane + at, share * reflected * contrast * total, inside)
            _add(by_surface_ptr + 3 * plane + at, share * clear * (skin - sky), inside)
            _add(by_surface_ptr + 4 * plane + at, share * clear, inside)
            # From here `total` and `up` are those of the layers that are still to come.
            down, clear, by_pressure = zero, zero + 1, zero
            for k in range(layers):
                t, q = tl.load(t_ptr + k * rows + row), tl.load(q_ptr + k * rows + row)
                path, cut = _path(edges_ptr, curvature_ptr, k, pressure, sine_squared)
                absorption, slope_t, slope_q = _absorption(table_ptr, frequency * layers + k, t, q)
                through = tl.exp(-path * absorption)
                weight, down = clear * (1 - through), t + (down - t) * through
                total, up = total - path * absorption, up - weight * t
                clear, echo = clear * through, by_down * tl.exp(-total)
                by_depth = share * (clear * t - up + echo * (t - down) + by_total)
                by_t = share * (weight + echo * (1 - through)) + by_depth * path * slope_t
                out_ptr = by_layer_ptr + (channel * layers + k) * rows + row
                _add(out_ptr, by_t, inside)
                _add(out_ptr + layers * plane, by_depth * path * slope_q, inside)
                _add(out_ptr + 2 * layers * plane, share * weight, inside)
                by_pressure += by_depth * absorption * cut
            _add(by_surface_ptr + at, by_pressure, inside)
    tl.store(value_ptr + at, brightness, inside)


def transfer(*arrays: Tensor) -> None:
    table, *_, value, by_layer, _ = arrays
    channels, rows = value.shape
    _transfer_kernel[triton.cdiv(rows, _BLOCK), channels](
        *arrays, table.shape[1], rows, by_layer.numel() > 0, _BLOCK
    )
