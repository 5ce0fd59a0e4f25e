"""The local solves for GPUs.

Products are in full float32: TF32 would lose the weakly observed directions of a Gram matrix.
The regression's own solve and the increments are batched library calls, as in the reference.
"""

# Triton reads annotations as part of a kernel, so its arguments cannot carry Python's types.
# mypy: allow-untyped-defs, allow-incomplete-defs, allow-untyped-decorators, allow-untyped-calls

from typing import Any

import torch
import triton
import triton.language as tl
from torch import Tensor

from firstguess_kernels import links
from firstguess_kernels.local import rational, reference
from firstguess_kernels.local.geometry import Neighbours
from firstguess_kernels.local.reference import add_increments
from firstguess_kernels.triton_math import value_and_slope

__all__ = ["add_increments", "diffuse", "regress", "shifted_root", "square_root"]

MAX_MEMBERS = 64  # Beyond this an N × N matrix outgrows a block's registers: the reference runs.
_RIDGE = tl.constexpr(rational.RIDGE)
_POLES = tl.constexpr(rational.POLES)
_GAIN = tl.constexpr(rational.GAIN)
_TRUST, _WEAK, _TINY = map(tl.constexpr, (reference.TRUST, reference.WEAK, reference.TINY))
_IDENTITY = tl.constexpr(links.IDENTITY)


@triton.jit
def _gram_kernel(
    rows_ptr, start_ptr, observation_ptr, taper_ptr, out_ptr, width,
    BLOCK: tl.constexpr, ENTRIES: tl.constexpr,
):  # fmt: skip
    """One tile of one (column, layer)'s Gram matrix, and its mirror image."""
    group, down, across = tl.program_id(0).to(tl.int64), tl.program_id(1), tl.program_id(2)
    if down <= across:
        i, j = down * BLOCK + tl.arange(0, BLOCK), across * BLOCK + tl.arange(0, BLOCK)
        end = tl.load(start_ptr + group + 1)
        total = tl.zeros((BLOCK, BLOCK), tl.float32)
        for first in range(tl.load(start_ptr + group), end, ENTRIES):
            entry = first + tl.arange(0, ENTRIES)[:, None]
            live = entry < end
            row_ptr = rows_ptr + tl.load(observation_ptr + entry, live, 0).to(tl.int64) * width
            left = tl.load(row_ptr + i, live & (i < width), 0) * tl.load(taper_ptr + entry, live, 0)
            right = tl.load(row_ptr + j, live & (j < width), 0)
            total = tl.dot(tl.trans(left), right, total, input_precision="ieee")
        out_ptr += group * width * width
        tl.store(out_ptr + i[:, None] * width + j, total, (i[:, None] < width) & (j < width))
        if down < across:
            inside = (j[:, None] < width) & (i < width)
            tl.store(out_ptr + j[:, None] * width + i, tl.trans(total), inside)


def regress(rows: Tensor, precision: Tensor, near: Neighbours) -> tuple[Tensor, Tensor]:
    members, width, layers = len(precision), rows.shape[1], near.blend.shape[1]
    by_layer = rows.new_empty(near.shape[0], layers, width * width)
    block = 32 if width <= 32 else 64
    tiles = triton.cdiv(width, block)
    _gram_kernel[len(near.start) - 1, tiles, tiles](
        rows, near.start, near.observation, near.taper, by_layer, width,
        BLOCK=block, ENTRIES=16, num_warps=block // 8,
    )  # fmt: skip
    gram = (near.blend @ by_layer).unflatten(-1, (width, width))
    return reference.solve(gram, precision), gram[..., :members, :members].contiguous()


@triton.jit
def _invert(gram, shift, members):
    """(gram + shift I)⁻¹ by the symmetric sweep, in registers. The padding stays apart."""
    index = tl.arange(0, gram.shape[0])
    i, j = index[:, None], index[None, :]
    a = tl.where(i == j, gram * (1 + _RIDGE) + shift, gram)
    for k in range(members):
        column = tl.sum(tl.where(j == k, a, 0), 1)
        reciprocal = 1 / tl.maximum(tl.sum(tl.where(index == k, column, 0)), shift)
        # With −1 at the pivot, one outer product also writes the pivot's own row and column.
        column = tl.where(index == k, -1, column)
        a = tl.where((i == k) | (j == k), 0, a) - column[:, None] * column[None, :] * reciprocal
    return -a


@triton.jit
def _square_root_kernel(gram_ptr, fractions_ptr, out_ptr, members, SIZE: tl.constexpr):
    i, j = tl.arange(0, SIZE)[:, None], tl.arange(0, SIZE)[None, :]
    offset = (tl.program_id(0).to(tl.int64) * members + i) * members + j
    inside = (i < members) & (j < members)
    gram = tl.load(gram_ptr + offset, inside, 0)
    condition = 1 + tl.sum(tl.where(i == j, gram, 0)) / tl.maximum(members - 1, 1)
    poles = tl.minimum(tl.ceil(tl.log(16 * condition) / _GAIN), _POLES).to(tl.int32)
    fractions_ptr += poles * _POLES * 2
    root = tl.zeros_like(gram)
    for pole in range(poles):
        shift, weight = tl.load(fractions_ptr + 2 * pole), tl.load(fractions_ptr + 2 * pole + 1)
        root += weight * _invert(gram, shift, members)
    tl.store(out_ptr + offset, root, inside)


def square_root(gram: Tensor) -> Tensor:
    members = gram.shape[-1]
    if members > MAX_MEMBERS:
        return reference.square_root(gram)
    out, size = torch.empty_like(gram), max(triton.next_power_of_2(members), 16)
    fractions = torch.tensor(rational.partial_fractions(members), device=gram.device)
    _square_root_kernel[(gram.numel() // members**2,)](
        gram, fractions, out, members, SIZE=size, num_warps=size * size // 256
    )
    return out


@triton.jit
def _diffuse_kernel(
    out_ptr, anomalies_ptr, centre_ptr, value_ptr, error_ptr, mixture_ptr, noise_ptr,
    start_ptr, observation_ptr, taper_ptr, blend_ptr, members, nodes, layers, gaussians, steps,
    LINK: tl.constexpr, SIZE: tl.constexpr, GAUSSIANS: tl.constexpr,
):  # fmt: skip
    """One domain, as in the reference. Members run down, and anomalies or Gaussians across."""
    domain = tl.program_id(0).to(tl.int64)
    start_ptr += domain // nodes * layers
    blend_ptr += domain % nodes * layers
    i, j = tl.arange(0, SIZE)[:, None], tl.arange(0, SIZE)[None, :]
    k, live, freedom = tl.arange(0, GAUSSIANS)[None, :], i < members, tl.maximum(members - 1, 1)
    widths = tl.load(mixture_ptr + 2 * tl.minimum(k, gaussians - 1))
    shares = tl.load(mixture_ptr + 2 * k + 1, k < gaussians, 0)
    out_ptr += (domain * members + i) * members + j
    transform = tl.load(out_ptr, live & (j < members), 0)
    for layer in range(layers):
        vertical, begin = tl.load(blend_ptr + layer), tl.load(start_ptr + layer)
        for entry in range(begin, tl.where(vertical > 0, tl.load(start_ptr + layer + 1), begin)):
            row = tl.load(observation_ptr + entry).to(tl.int64)
            taper, value = vertical * tl.load(taper_ptr + entry), tl.load(value_ptr + row)
            y = tl.load(anomalies_ptr + row * members + j, j < members, 0)
            seen = tl.sum(transform * y, 1, keep_dims=True)
            middle = tl.sum(seen) / members
            z = tl.where(live, seen - middle, 0)
            size = tl.sqrt(tl.sum(z * z) / freedom + _TINY)
            z, error = z / size, tl.load(error_ptr + row)
            middle += tl.load(centre_ptr + row)
            x, own = tl.load(noise_ptr) * z, widths * error * error
            at, variance = 0 * own, 1 + 0 * own
            shift = taper * size * (value - middle) / (tl.min(own) + taper * size * size)
            strong = (tl.abs(shift) >= _WEAK) | (LINK != _IDENTITY)
            for step in range(tl.where(strong, steps, 1)):
                now, then = tl.load(noise_ptr + step), tl.load(noise_ptr + step + 1, strong, 0)
                linked, slopes = value_and_slope(LINK, middle + size * (at + tl.sqrt(variance) * z))
                slopes = tl.where(live, slopes, 0) / members
                slope = tl.sum(slopes, 0, keep_dims=True)
                miss = tl.sum(slopes * (value - linked), 0, keep_dims=True) / slope
                slope *= size
                miss += slope * at
                variance = own / (own + taper * slope * slope)
                mean = variance * taper * slope * miss / own
                at += tl.clamp(mean - at, -_TRUST * then, _TRUST * then)
                expected, noisy = own + slope * slope, variance + now * now
                surprise = miss * miss / expected + (x - mean) * (x - mean) / noisy
                odds = tl.exp((tl.min(surprise, 1, keep_dims=True) - surprise) / 2)
                odds *= shares / tl.sqrt(expected * noisy)
                moved = mean + (x - mean) * tl.sqrt((variance + then * then) / noisy)
                x = tl.sum(odds * moved, 1, keep_dims=True) / tl.sum(odds, 1, keep_dims=True)
            transform += tl.where(live, x - z, 0) * tl.sum(z * transform, 0) / freedom
    tl.store(out_ptr, transform, live & (j < members))


def diffuse(out: Tensor, *arguments: Any) -> None:
    *tensors, link, near = arguments
    members, gaussians, steps = out.shape[-1], len(tensors[4]), len(tensors[5]) - 1
    if members > MAX_MEMBERS:
        reference.diffuse(out, *arguments)
        return
    size = triton.next_power_of_2(members)
    _diffuse_kernel[(out.numel() // members**2,)](
        out, *tensors, *near, members, *near.blend.shape, gaussians, steps, LINK=links.code(link),
        SIZE=size, GAUSSIANS=triton.next_power_of_2(gaussians), num_warps=max(size**2 // 1024, 1),
    )  # fmt: skip


def shifted_root(gram: Tensor, shift: Tensor) -> Tensor:
    return reference.shifted_root(gram, shift, square_root)
