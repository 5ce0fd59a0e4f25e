"""Interpolation and the variational terms for the CPU. `reference` says what each computes."""

from __future__ import annotations

import math

import numpy as np
import torch
from numpy import float32, uint32, uint64
from torch import Tensor

from firstguess_kernels.backend import Array, compiled, empty, inlined, parallel, wide_vectors
from firstguess_kernels.stencil import Stencil
from firstguess_kernels.variational import AdamStep, ObservationCost

_TILE = 4096  # values in one task; sums are taken tile by tile, so threads cannot reorder them
_BAND = 4  # grid rows in one task of the adjoint


def interpolate(states: Tensor, stencil: Stencil) -> Tensor:
    out = empty(len(states), len(stencil), dtype=states.dtype)
    table = (stencil.index, stencil.weight, stencil.south)
    tasks = len(states) * -(-len(stencil) // _TILE)
    parallel(_interpolate, tasks, states, *table, stencil.order, out)
    return out


def adjoint(departures: Tensor, stencil: Stencil) -> Tensor:
    ordered = departures.index_select(1, stencil.order)
    return spread(ordered, departures.new_ones(len(departures)), stencil)


def cost(states: Tensor, term: ObservationCost) -> tuple[Tensor, Tensor]:
    stencil = term.stencil
    sums = torch.empty(len(states), -(-len(stencil) // _TILE), dtype=torch.float64)
    sensitivity = empty(len(states), len(stencil), dtype=states.dtype)
    table = (stencil.index, stencil.weight, stencil.south)
    observed = (term.value, term.inverse_error)
    parallel(_cost, sums.numel(), states, *table, *observed, sums, sensitivity)
    return sums.sum(1).to(states.dtype), sensitivity


def spread(sensitivity: Tensor, scale: Tensor, stencil: Stencil) -> Tensor:
    out = empty(len(sensitivity), math.prod(stencil.shape), dtype=sensitivity.dtype)
    table = (stencil.index, stencil.weight, stencil.south, stencil.row_starts)
    tasks = len(out) * -(-stencil.shape[1] // _BAND)
    parallel(_spread, tasks, sensitivity, scale, *table, stencil.shape[2], out)
    return out


def adam(
    latent: Tensor,
    gradient: Tensor,
    background: Tensor,
    precision: Tensor,
    mean: Tensor,
    square: Tensor,
    step: AdamStep,
) -> Tensor:
    sums = torch.empty(len(latent), -(-latent.shape[1] // _TILE), dtype=torch.float64)
    tensors = (latent, gradient, background, precision, mean, square)
    parallel(_adam, sums.numel(), *tensors, tuple(map(float32, step)), sums)
    return (sums.sum(1) / 2).float()


@inlined
def _bilinear(state: Array, at: int, east: int, south: int, down: float, right: float) -> float:
    # Unsigned indices spare numba's test for negative ones.
    a, b = state[uint32(at)], state[uint32(at + east)]
    c, d = state[uint32(at + south)], state[uint32(at + south + east)]
    near, far = a + right * (b - a), c + right * (d - c)
    result: float = near + down * (far - near)
    return result


@compiled
def _gather(state: Array, index: Array, weight: Array, south: int, start: int, out: Array) -> None:
    for i in range(len(out)):
        k = uint32(start + i)
        east, down, right = index[2, k], weight[1, k], weight[2, k]
        lower = _bilinear(state, index[0, k], east, south, down, right)
        upper = _bilinear(state, index[1, k], east, south, down, right)
        out[i] = lower + weight[0, k] * (upper - lower)


@compiled
def _interpolate(
    first: int, last: int, states: Array, index: Array, weight: Array, south: int,
    order: Array, out: Array,
) -> None:  # fmt: skip
    buffer = np.empty(_TILE, states.dtype)
    for task in range(first, last):
        member, tile = divmod(task, -(-len(order) // _TILE))
        numbers = order[tile * _TILE : (tile + 1) * _TILE]
        _gather(states[member], index, weight, south, tile * _TILE, buffer[: len(numbers)])
        for i in range(len(numbers)):
            out[member, uint32(numbers[i])] = buffer[i]


@compiled
def _cost(
    first: int, last: int, states: Array, index: Array, weight: Array, south: int,
    value: Array, inverse_error: Array, sums: Array, sensitivity: Array,
) -> None:  # fmt: skip
    wide_vectors()
    for task in range(first, last):
        member, tile = divmod(task, sums.shape[1])
        start, stop = tile * _TILE, (tile + 1) * _TILE
        out, observed = sensitivity[member, start:stop], value[member % len(value), start:stop]
        inverse = inverse_error[start:stop]
        _gather(states[member], index, weight, south, start, out)
        total = 0.0
        for i in range(len(out)):
            residual = (out[i] - observed[i]) * inverse[i]
            total += float32(0.5) * residual * residual
            out[i] = residual * inverse[i]
        sums[member, tile] = total


@inlined
def _scatter(state: Array, index: Array, weight: Array, k: int, shift: int, share: float) -> None:
    """Add to the four corners that observation k has in one row."""
    upper = share * weight[0, k]
    lower, east, right = share - upper, index[2, k], weight[2, k]
    below, above = index[0, k] + shift, index[1, k] + shift
    state[uint32(below)] += lower - lower * right
    state[uint32(below + east)] += lower * right
    state[uint32(above)] += upper - upper * right
    state[uint32(above + east)] += upper * right


@compiled
def _spread(
    first: int, last: int, sensitivity: Array, scale: Array, index: Array, weight: Array,
    south: int, row_starts: Array, width: int, out: Array,
) -> None:  # fmt: skip
    """A task owns a band of rows in every channel, and takes from the row above what falls in."""
    height = len(row_starts) - 1
    for task in range(first, last):
        member, band = divmod(task, -(-height // _BAND))
        state, values, factor = out[member], sensitivity[member], scale[member]
        top, bottom = band * _BAND, min((band + 1) * _BAND, height)
        for plane in range(0, len(state), height * width):
            state[plane + top * width : plane + bottom * width] = 0
        for row in range(max(top - 1, 0), bottom):
            upper, lower = row >= top, row + 1 < bottom or height == 1
            for k in range(uint32(row_starts[row]), uint32(row_starts[row + 1])):
                share = factor * values[k]
                if upper:
                    _scatter(state, index, weight, k, 0, share - share * weight[1, k])
                if lower:
                    _scatter(state, index, weight, k, south, share * weight[1, k])


@compiled
def _adam(
    first: int, last: int, latent: Array, gradient: Array, background: Array, precision: Array,
    mean: Array, square: Array, step: tuple[float32, ...], sums: Array,
) -> None:  # fmt: skip
    wide_vectors()
    rate, epsilon, mean_gain, square_gain = step
    for task in range(first, last):
        member, tile = divmod(task, sums.shape[1])
        total = 0.0
        for i in range(uint64(tile * _TILE), uint64(min((tile + 1) * _TILE, len(precision)))):
            increment = latent[member, i] - background[member, i]
            pull = precision[i] * increment
            total += pull * increment
            slope = gradient[member, i] + pull
            first_moment = mean[member, i] + mean_gain * (slope - mean[member, i])
            second_moment = square[member, i] + square_gain * (slope * slope - square[member, i])
            latent[member, i] -= rate * first_moment / (np.sqrt(second_moment) + epsilon)
            mean[member, i], square[member, i] = first_moment, second_moment
        sums[member, tile] = total
