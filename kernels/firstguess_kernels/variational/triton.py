"""Interpolation and the variational terms in Triton. `reference` says what each computes.

Nothing is added atomically, so a result is the same from run to run.
"""

# Triton reads annotations as part of a kernel, so its arguments cannot carry Python's types.
# mypy: allow-untyped-defs, allow-incomplete-defs, allow-untyped-decorators, allow-untyped-calls

import math

import triton
import triton.language as tl
from torch import Tensor

from firstguess_kernels.stencil import Stencil
from firstguess_kernels.variational import AdamStep, ObservationCost

_BLOCK = 512


@triton.jit
def _place(BLOCK: tl.constexpr):
    """This program's member and its positions, in 64 bits."""
    block = tl.program_id(0).to(tl.int64)
    return tl.program_id(1).to(tl.int64), block * BLOCK + tl.arange(0, BLOCK)


@triton.jit
def _store_sum(sums_ptr, member, terms):
    tl.store(sums_ptr + member * tl.num_programs(0) + tl.program_id(0), tl.sum(terms))


@triton.jit
def _bilinear(at, east, south, down, right):
    a, b, c, d = tl.load(at), tl.load(at + east), tl.load(at + south), tl.load(at + south + east)
    near, far = a + right * (b - a), c + right * (d - c)
    return near + down * (far - near)


@triton.jit
def _gather(state_ptr, index_ptr, weight_ptr, k, count, south):
    """Lanes past the last observation read the first cell, so the gathers need no mask."""
    inside, second, third = k < count, k + count, k + count + count
    up = tl.load(weight_ptr + k, inside, 0.0)
    down, right = (
        tl.load(weight_ptr + second, inside, 0.0),
        tl.load(weight_ptr + third, inside, 0.0),
    )
    east = tl.load(index_ptr + third, inside, 0)
    lower = _bilinear(state_ptr + tl.load(index_ptr + k, inside, 0), east, south, down, right)
    upper = _bilinear(state_ptr + tl.load(index_ptr + second, inside, 0), east, south, down, right)
    return lower + up * (upper - lower)


@triton.jit
def _interpolate_kernel(
    out_ptr, states_ptr, index_ptr, weight_ptr, order_ptr, size, count, south, BLOCK: tl.constexpr
):
    member, k = _place(BLOCK)
    values = _gather(states_ptr + member * size, index_ptr, weight_ptr, k, count, south)
    tl.store(out_ptr + member * count + tl.load(order_ptr + k, k < count), values, k < count)


@triton.jit
def _cost_kernel(
    sums_ptr, sensitivity_ptr, states_ptr, index_ptr, weight_ptr, value_ptr, inverse_error_ptr,
    size, count, south, value_stride, BLOCK: tl.constexpr,
):  # fmt: skip
    member, k = _place(BLOCK)
    inside = k < count
    modelled = _gather(states_ptr + member * size, index_ptr, weight_ptr, k, count, south)
    inverse = tl.load(inverse_error_ptr + k, inside, 0.0)
    residual = (modelled - tl.load(value_ptr + member * value_stride + k, inside, 0.0)) * inverse
    tl.store(sensitivity_ptr + member * count + k, residual * inverse, inside)
    _store_sum(sums_ptr, member, tl.where(inside, 0.5 * residual * residual, 0.0))


@triton.jit
def _spread_kernel(
    out_ptr, sensitivity_ptr, scale_ptr, starts_ptr, source_ptr, weight_ptr, size, count,
    BLOCK: tl.constexpr,
):  # fmt: skip
    """Each grid value gathers from the observations that touch it, and is written once."""
    member, point = _place(BLOCK)
    start = tl.load(starts_ptr + point, point < size, 0)
    entries = (tl.load(starts_ptr + point + 1, point < size, 0) - start).to(tl.int32)
    total = tl.zeros((BLOCK,), out_ptr.dtype.element_ty)
    for entry in range(tl.max(entries)):
        present = entry < entries
        source = tl.load(source_ptr + start + entry, present, 0)
        sensitivity = tl.load(sensitivity_ptr + member * count + source, present, 0.0)
        total += sensitivity * tl.load(weight_ptr + start + entry, present, 0.0)
    tl.store(out_ptr + member * size + point, tl.load(scale_ptr + member) * total, point < size)


@triton.jit
def _adam_kernel(
    sums_ptr, latent_ptr, gradient_ptr, background_ptr, precision_ptr, mean_ptr, square_ptr, size,
    rate, epsilon, mean_gain, square_gain, BLOCK: tl.constexpr,
):  # fmt: skip
    member, i = _place(BLOCK)
    at, inside = member * size + i, i < size
    latent = tl.load(latent_ptr + at, inside, 0.0)
    increment = latent - tl.load(background_ptr + at, inside, 0.0)
    pull = tl.load(precision_ptr + i, inside, 0.0) * increment
    gradient = tl.load(gradient_ptr + at, inside, 0.0) + pull
    mean, square = tl.load(mean_ptr + at, inside, 0.0), tl.load(square_ptr + at, inside, 0.0)
    mean += mean_gain * (gradient - mean)
    square += square_gain * (gradient * gradient - square)
    tl.store(mean_ptr + at, mean, inside)
    tl.store(square_ptr + at, square, inside)
    tl.store(latent_ptr + at, latent - rate * mean / (tl.sqrt(square) + epsilon), inside)
    _store_sum(sums_ptr, member, 0.5 * pull * increment)


def _grid(tensor: Tensor) -> tuple[int, int]:
    return triton.cdiv(tensor.shape[1], _BLOCK), len(tensor)


def interpolate(states: Tensor, stencil: Stencil) -> Tensor:
    out = states.new_empty(len(states), len(stencil))
    tensors = (out, states, stencil.index, stencil.weight, stencil.order)
    _interpolate_kernel[_grid(out)](*tensors, states.shape[1], len(stencil), stencil.south, _BLOCK)
    return out


def adjoint(departures: Tensor, stencil: Stencil) -> Tensor:
    ordered = departures.index_select(1, stencil.order)
    return spread(ordered, departures.new_ones(len(departures)), stencil)


def cost(states: Tensor, term: ObservationCost) -> tuple[Tensor, Tensor]:
    stencil = term.stencil
    sensitivity = states.new_empty(len(states), len(stencil))
    grid = _grid(sensitivity)
    sums = states.new_empty(grid[::-1])
    _cost_kernel[grid](
        *(sums, sensitivity, states, stencil.index, stencil.weight, term.value, term.inverse_error),
        *(states.shape[1], len(stencil), stencil.south, len(stencil) * (len(term.value) > 1)),
        _BLOCK,
    )
    return sums.sum(1), sensitivity


def spread(sensitivity: Tensor, scale: Tensor, stencil: Stencil) -> Tensor:
    out = sensitivity.new_empty(len(sensitivity), math.prod(stencil.shape))
    tensors = (out, sensitivity, scale, *stencil.transposed)
    _spread_kernel[_grid(out)](*tensors, out.shape[1], len(stencil), _BLOCK)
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
    sums = latent.new_empty(_grid(latent)[::-1])
    tensors = (sums, latent, gradient, background, precision, mean, square)
    _adam_kernel[_grid(latent)](*tensors, latent.shape[1], *step, _BLOCK)
    return sums.sum(1)
