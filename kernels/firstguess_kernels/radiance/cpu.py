"""Radiative transfer for the CPU, with a row in each lane. `reference` says what it computes.

One pass down the layers gives a frequency's value, and a second its derivatives.
"""

from __future__ import annotations

from typing import Any

from torch import Tensor

from firstguess_kernels.backend import Array, compiled, inlined, parallel
from firstguess_kernels.lanes import (
    LANES,
    broadcast,
    buffer,
    exp,
    if_less,
    load,
    load_first,
    sqrt,
    store,
    store_first,
)
from firstguess_kernels.radiance import Q_TERMS, T_REFERENCE, X_TERMS

_T, _Q, _X, _PATH, _PATH_BY_PRESSURE = range(5)  # what is kept of each layer
_OPAQUE = 25.0  # Greater optical depths would only bring denormal numbers, which are slow.


def transfer(*arrays: Tensor) -> None:
    layers, rows = arrays[0].shape[1], arrays[-1].shape[-1]
    parallel(_transfer, -(-rows // LANES), *arrays, workspace=lambda: [buffer(layers, 5)], grain=16)


@inlined
def _transmittance(depth: Any) -> Any:
    return exp(max(-_OPAQUE, 0 - depth))


@inlined
def _absorption(table: Array, frequency: int, k: int, x: Any, q: Any) -> tuple[Any, Any, Any]:
    """Its value, and its derivatives by x and q."""
    value = by_x = by_q = broadcast(0)
    for i in range(Q_TERMS - 1, -1, -1):
        term, slope = broadcast(table[frequency, k, i, X_TERMS - 1]), broadcast(0)
        for j in range(X_TERMS - 2, -1, -1):
            term, slope = term * x + table[frequency, k, i, j], slope * x + term
        value, by_x, by_q = value * q + term, by_x * q + slope, by_q * q + value
    return value, by_x, by_q


@inlined
def _add(array: Array, index: tuple[int, ...], count: int, value: Any) -> None:
    store_first(array, index, count, load_first(array, index, count) + value)


@compiled
def _transfer(
    first: int, last: int, table: Array, cosmic: Array, starts: Array, edges: Array,
    curvature: Array, ts: Array, qs: Array, pressures: Array, skins: Array, stretches: Array,
    sines_squared: Array, emissivity: Array, value: Array, by_layer: Array, by_surface: Array,
    air: Array,
) -> None:  # fmt: skip
    layers, rows = ts.shape
    zero, one = broadcast(0), broadcast(1)
    for row in range(first * LANES, last * LANES, LANES):
        count = min(rows - row, LANES)  # The spare lanes hold nonsense.
        pressure, skin = load_first(pressures, (row,), count), load_first(skins, (row,), count)
        stretch = load_first(stretches, (row,), count)
        sine_squared = load_first(sines_squared, (row,), count)
        for k in range(layers):
            t, top, bottom = (
                load_first(ts, (k, row), count),
                broadcast(edges[k]),
                broadcast(edges[k + 1]),
            )
            secant = 1 / sqrt(1 - curvature[k] * sine_squared)
            thickness = max(0, if_less(bottom, pressure, bottom, pressure) - top)
            cut = if_less(bottom, pressure, zero, if_less(top, pressure, secant, zero))
            store(air, (k, _T, 0), t)
            store(air, (k, _Q, 0), load_first(qs, (k, row), count))
            store(air, (k, _X, 0), T_REFERENCE / t - 1)
            store(air, (k, _PATH, 0), secant * thickness)
            store(air, (k, _PATH_BY_PRESSURE, 0), cut)

        for channel in range(len(value)):
            e, brightness = load_first(emissivity, (channel, row), count), zero
            share = 1 / (starts[channel + 1] - starts[channel])
            for frequency in range(starts[channel], starts[channel + 1]):
                total, up, down, clear = zero, zero, zero, one
                for k in range(layers):
                    t, q, x = load(air, (k, _T, 0)), load(air, (k, _Q, 0)), load(air, (k, _X, 0))
                    depth = load(air, (k, _PATH, 0)) * _absorption(table, frequency, k, x, q)[0]
                    through = _transmittance(depth)
                    emitted = t - t * through
                    total, up, down = total + depth, up + clear * emitted, down * through + emitted
                    clear = max(1e-11, clear * through)
                slanted, mean_t = _transmittance(stretch * total), down / (1 - clear)
                contrast = (mean_t - cosmic[frequency]) * slanted
                sky, reflected = mean_t - contrast, clear * (1 - e)
                ground = clear * e * skin + reflected * sky
                brightness += share * (up + ground)
                if not by_layer.size:
                    continue

                by_down = reflected * (1 - slanted) / (1 - clear)
                by_total = reflected * contrast * stretch - by_down * mean_t * clear - ground
                _add(by_surface, (1, channel, row), count, share * clear * e)
                _add(by_surface, (2, channel, row), count, share * reflected * contrast * total)
                _add(by_surface, (3, channel, row), count, share * clear * (skin - sky))
                _add(by_surface, (4, channel, row), count, share * clear)
                # From here `total` and `up` are those of the layers that are still to come.
                down, clear, by_pressure = zero, one, zero
                for k in range(layers):
                    t, q, x = load(air, (k, _T, 0)), load(air, (k, _Q, 0)), load(air, (k, _X, 0))
                    path = load(air, (k, _PATH, 0))
                    absorption, by_x, by_q = _absorption(table, frequency, k, x, q)
                    through = _transmittance(path * absorption)
                    weight, down = clear * (1 - through), t + (down - t) * through
                    total, up = total - path * absorption, up - weight * t
                    clear, echo = max(1e-11, clear * through), by_down * _transmittance(total)
                    by_depth = share * (clear * t - up + echo * (t - down) + by_total)
                    by_t = share * (weight + echo * (1 - through))
                    by_t -= by_depth * path * by_x * (x + 1) * (x + 1) * (1 / T_REFERENCE)
                    _add(by_layer, (0, channel, k, row), count, by_t)
                    _add(by_layer, (1, channel, k, row), count, by_depth * path * by_q)
                    _add(by_layer, (2, channel, k, row), count, share * weight)
                    by_pressure += by_depth * absorption * load(air, (k, _PATH_BY_PRESSURE, 0))
                _add(by_surface, (0, channel, row), count, by_pressure)
            store_first(value, (channel, row), count, brightness)
