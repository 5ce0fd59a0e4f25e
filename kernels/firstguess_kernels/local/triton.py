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

from firstguess_kernels import links
from firstguess_kernels.local import rational, reference
from firstguess_kernels.local.geometry import Neighbours
from firstguess_kernels.local.reference import add_increments
from firstguess_kernels.triton_math import value_and_slope

__all__ = ["add_increments", "diffuse", "regress", "square_root"]

MAX_MEMBERS = 64  # Beyond this an N × N matrix outgrows a block's registers: the reference runs.
_RIDGE = tl.constexpr(rational.RIDGE)
_POLES = tl.constexpr(rational.POLES)
_GAIN = tl.constexpr(rational.GAIN)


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
    equivalents_ptr, value_ptr, error_ptr, start_ptr, observation_ptr, taper_ptr, blend_ptr,
    schedule_ptr, out_ptr, members, nodes, layers, steps,
    LINK: tl.constexpr, SIZE: tl.constexpr, ENTRIES: tl.constexpr,
):  # fmt: skip
    """Every step of one domain. A member's weights are a column of `noisy` and `clean`."""
    domain = tl.program_id(0).to(tl.int64)
    start_ptr += domain // nodes * layers
    blend_ptr += domain % nodes * layers
    i, j = tl.arange(0, SIZE)[:, None], tl.arange(0, SIZE)[None, :]
    prior = tl.maximum(members - 1, 1)
    noisy = ((i == j) & (j < members)).to(tl.float32)
    clean = noisy
    for step in range(steps):
        pull = tl.load(schedule_ptr + 3 * step)
        gram = tl.zeros_like(clean)
        gradient = pull * noisy - (prior + pull) * clean
        for layer in range(layers):
            vertical = tl.load(blend_ptr + layer)
            begin = tl.load(start_ptr + layer)
            end = tl.where(vertical > 0, tl.load(start_ptr + layer + 1), begin)
            for first in range(begin, end, ENTRIES):
                entry = first + tl.arange(0, ENTRIES)[:, None]
                live = entry < end
                row = tl.load(observation_ptr + entry, live, 0).to(tl.int64)
                y = tl.load(equivalents_ptr + row * members + j, live & (j < members), 0)
                centre = tl.sum(y, 1, keep_dims=True) / members
                y = tl.where(j < members, y - centre, 0)
                seen = centre + tl.dot(y, clean, input_precision="ieee")
                linked, slopes = value_and_slope(LINK, seen)
                slope = tl.sum(tl.where(j < members, slopes, 0), 1, keep_dims=True) / members
                error = tl.load(error_ptr + row, live, 1)
                factor = slope * vertical * tl.load(taper_ptr + entry, live, 0) / (error * error)
                misfit = tl.where(j < members, tl.load(value_ptr + row, live, 0) - linked, 0)
                weighted = tl.trans(y * factor)
                gram = tl.dot(weighted, y * slope, gram, input_precision="ieee")
                gradient = tl.dot(weighted, misfit, gradient, input_precision="ieee")
        inverse = _invert(gram, prior + pull, members)
        clean = tl.dot(inverse, gradient, clean, input_precision="ieee")
        keep, take = tl.load(schedule_ptr + 3 * step + 1), tl.load(schedule_ptr + 3 * step + 2)
        noisy = keep * noisy + take * clean
    offset = (domain * members + i) * members + j
    tl.store(out_ptr + offset, tl.trans(noisy), (i < members) & (j < members))


def diffuse(
    equivalents: Tensor, value: Tensor, error: Tensor, link: str, near: Neighbours, steps: int
) -> Tensor:
    members, size = equivalents.shape[1], MAX_MEMBERS // 2  # It holds four matrices at once.
    if members > size:
        return reference.diffuse(equivalents, value, error, link, near, steps)
    out = value.new_empty(*near.shape, members, members)
    schedule = torch.tensor(rational.schedule(members, steps), device=value.device)
    _diffuse_kernel[(out.numel() // members**2,)](
        equivalents, value, error, *near, schedule, out, members, *near.blend.shape, steps,
        LINK=links.code(link), SIZE=size, ENTRIES=16, num_warps=8, num_stages=1,
    )  # fmt: skip
    return out
