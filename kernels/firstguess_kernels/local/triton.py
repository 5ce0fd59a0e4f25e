"""The local solves for GPUs.

Products are in full float32: TF32 would lose the weakly observed directions of a Gram matrix.
The regression's own solve and the increments are batched library calls, as in the reference.
"""

# Triton reads annotations as part of a kernel, so its arguments cannot carry Python's types.
# mypy: allow-untyped-defs, allow-incomplete-defs, allow-untyped-decorators, allow-untyped-calls

import torch
import triton
import triton.language as tl
from torch import Tensor

from firstguess_kernels.local import rational, reference
from firstguess_kernels.local.geometry import Neighbours
from firstguess_kernels.local.reference import add_increments
from firstguess_kernels.transfers import constant

__all__ = ["add_increments", "diffuse", "regress", "shifted_root"]

MAX_MEMBERS = 64  # Beyond this an N × N matrix outgrows a block's registers: the reference runs.
_RIDGE, _POLES, _GAIN = map(tl.constexpr, (rational.RIDGE, rational.POLES, rational.GAIN))
_WEAK, _TINY = tl.constexpr(reference.WEAK), tl.constexpr(reference.TINY)


@triton.jit
def _gram_kernel(
    out_ptr, left_ptr, rows_ptr, start_ptr, observation_ptr, taper_ptr, count, members, width,
    DOWN: tl.constexpr, ACROSS: tl.constexpr, ENTRIES: tl.constexpr,
):  # fmt: skip
    """One tile of one (column, layer)'s products of `count` columns with the members' columns."""
    group = tl.program_id(0).to(tl.int64)
    i = tl.program_id(1) * DOWN + tl.arange(0, DOWN)
    j = tl.program_id(2) * ACROSS + tl.arange(0, ACROSS)
    end, total = tl.load(start_ptr + group + 1), tl.zeros((DOWN, ACROSS), tl.float32)
    for first in range(tl.load(start_ptr + group), end, ENTRIES):
        entry = first + tl.arange(0, ENTRIES)[:, None]
        live = entry < end
        row = tl.load(observation_ptr + entry, live, 0).to(tl.int64) * width
        left = tl.load(left_ptr + row + i, live & (i < count), 0)
        left *= tl.load(taper_ptr + entry, live, 0)
        right = tl.load(rows_ptr + row + j, live & (j < members), 0)
        if DOWN == 1:
            total += tl.sum(left * right, 0, keep_dims=True)
        else:
            total = tl.dot(tl.trans(left), right, total, input_precision="ieee")
    inside = (i[:, None] < count) & (j < members)
    tl.store(out_ptr + (group * count + i[:, None]) * members + j, total, inside)


def regress(rows: Tensor, precision: Tensor, near: Neighbours) -> tuple[Tensor, Tensor]:
    members, layers = len(precision), near.blend.shape[1]
    side = min(max(triton.next_power_of_2(members), 16), 64)

    def products(left: Tensor) -> Tensor:
        count = left.shape[1]
        by_layer = rows.new_empty(near.shape[0], layers, count * members)
        down = 1 if count == 1 else side
        _gram_kernel[len(near.start) - 1, triton.cdiv(count, down), triton.cdiv(members, side)](
            by_layer, left, rows, near.start, near.observation, near.taper, count, members,
            rows.shape[1], DOWN=down, ACROSS=side, ENTRIES=16, num_warps=side // 8,
        )  # fmt: skip
        return (near.blend @ by_layer).view(*near.shape, count, members)

    # The targets go apart, or one column more than 32 members would pad the tile to 64 × 64.
    gram, targets = products(rows[:, :members]), products(rows[:, members:])
    return reference.solve(gram, targets, precision), gram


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


def shifted_root(gram: Tensor, shift: Tensor) -> Tensor:
    members = gram.shape[-1]
    if members > MAX_MEMBERS:
        return reference.shifted_root(gram, shift)
    root, size = torch.empty_like(gram), max(triton.next_power_of_2(members), 16)
    fractions = constant(rational.partial_fractions(members), gram)
    _square_root_kernel[(gram.numel() // members**2,)](
        gram, fractions, root, members, SIZE=size, num_warps=size**2 // 256
    )
    return reference.shifted(root, shift)


@triton.jit
def _diffuse_kernel(
    out_ptr, anomalies_ptr, innovation_ptr, error_ptr, mixture_ptr, noise_ptr,
    start_ptr, observation_ptr, taper_ptr, blend_ptr, members, nodes, layers, gaussians, steps,
    SIZE: tl.constexpr, GAUSSIANS: tl.constexpr,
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
            taper, error = vertical * tl.load(taper_ptr + entry), tl.load(error_ptr + row)
            y = tl.load(anomalies_ptr + row * members + j, j < members, 0)
            seen = tl.sum(transform * y, 1, keep_dims=True)
            middle = tl.sum(seen) / members
            z = tl.where(live, seen - middle, 0)
            size = tl.sqrt(tl.sum(z * z) / freedom + _TINY)
            z, miss, r = z / size, tl.load(innovation_ptr + row) - middle, widths * error * error
            gain, expected = 1 / (r + taper * size * size), r + size * size
            mean, variance = gain * taper * size * miss, gain * r
            x, strong = tl.load(noise_ptr) * z, tl.max(tl.abs(mean)) >= _WEAK
            for step in range(tl.where(strong, steps, 1)):
                now, then = tl.load(noise_ptr + step), tl.load(noise_ptr + step + 1, strong, 0)
                noisy = variance + now * now
                surprise = miss * miss / expected + (x - mean) * (x - mean) / noisy
                odds = tl.exp((tl.min(surprise, 1, keep_dims=True) - surprise) / 2)
                odds *= shares / tl.sqrt(expected * noisy)
                moved = mean + (x - mean) * tl.sqrt((variance + then * then) / noisy)
                x = tl.sum(odds * moved, 1, keep_dims=True) / tl.sum(odds, 1, keep_dims=True)
            transform += tl.where(live, x - z, 0) * tl.sum(z * transform, 0) / freedom
    tl.store(out_ptr, transform, live & (j < members))


def diffuse(
    out: Tensor, anomalies: Tensor, innovation: Tensor, error: Tensor, mixture: Tensor,
    noise: Tensor, near: Neighbours,
) -> None:  # fmt: skip
    members, tensors = out.shape[-1], (out, anomalies, innovation, error, mixture, noise)
    if members > MAX_MEMBERS:
        reference.diffuse(*tensors, near)
        return
    size, gaussians = triton.next_power_of_2(members), triton.next_power_of_2(len(mixture))
    _diffuse_kernel[(out.numel() // members**2,)](
        *tensors, *near, members, *near.blend.shape, len(mixture), len(noise) - 1,
        SIZE=size, GAUSSIANS=gaussians, num_warps=max(size**2 // 1024, 1),
    )  # fmt: skip
