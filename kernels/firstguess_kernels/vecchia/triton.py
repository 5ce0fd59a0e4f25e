"""The regressions in Triton. A set's matrix is made and swept in registers."""

# Triton reads annotations as part of a kernel, so its arguments cannot carry Python's types.
# mypy: allow-untyped-defs, allow-incomplete-defs, allow-untyped-decorators, allow-untyped-calls

import triton
import triton.language as tl
from torch import Tensor

from firstguess_kernels import vecchia
from firstguess_kernels.sparse import Sparse

_SIGHT, _NOISE = tl.constexpr(vecchia.SIGHT), tl.constexpr(vecchia.NOISE)
_PROFILE, _PLACE = tl.constexpr(vecchia.PROFILE), tl.constexpr(vecchia.PLACE)
_SHARED = tl.constexpr(vecchia.SHARED)


@triton.jit
def _both(site_ptr, column):
    values = tl.load(site_ptr + column)
    return values[:, None], values[None, :]


@triton.jit
def _apart(site_ptr, column):
    a, b = _both(site_ptr, column)
    return a - b


@triton.jit
def _covariance(site_ptr, sizes_ptr, lengths, patterns, end, SIZE: tl.constexpr):
    """Without the noise."""
    x, y, z = _apart(site_ptr, 0), _apart(site_ptr, 1), _apart(site_ptr, 2)
    total = tl.zeros((SIZE, SIZE), tl.float32)
    for field in range(2):
        at = _SIGHT + 4 * field
        a0, b0 = _both(site_ptr, at)
        a1, b1 = _both(site_ptr, at + 1)
        a2, b2 = _both(site_ptr, at + 2)
        a3, b3 = _both(site_ptr, at + 3)
        ours, theirs = a1 * x + a2 * y + a3 * z, b1 * x + b2 * y + b3 * z
        along, square = a1 * b1 + a2 * b2 + a3 * b3, x * x + y * y + z * z
        for length in range(lengths):
            shape = tl.exp(-0.5 * square) * ((a0 - ours) * (b0 + theirs) + along)
            total += shape * tl.load(sizes_ptr + 2 * length + field)
            ours, theirs, square = 2 * ours, 2 * theirs, 4 * square
    for at in range(_SHARED, patterns, 2):
        a, b = _both(site_ptr, at)
        rise = _apart(site_ptr, at + 1)
        total += tl.where(_apart(site_ptr, _PROFILE) == 0, a * b * tl.exp(-0.5 * rise * rise), 0)
    near = tl.zeros((SIZE, SIZE), tl.float32)
    for at in range(_PLACE, _SHARED):
        rise = _apart(site_ptr, at)
        near += rise * rise
    near = tl.exp(-0.5 * near)
    for at in range(patterns, end):
        a, b = _both(site_ptr, at)
        total += a * b * near
    return total


@triton.jit
def _root_kernel(
    weights_ptr, starts_ptr, index_ptr, sites_ptr, kind_ptr, sizes_ptr, absent, site_step, kinds,
    sizes_step, lengths, patterns, end, SIZE: tl.constexpr,
):  # fmt: skip
    begin, stop = tl.load(starts_ptr + tl.program_id(0)), tl.load(starts_ptr + tl.program_id(0) + 1)
    member = tl.arange(0, SIZE)
    entry, row, column = stop - SIZE + member, member[:, None], member[None, :]
    site = tl.load(index_ptr + entry, entry >= begin, absent).to(tl.int64)
    kind, site_ptr = tl.load(kind_ptr + site), sites_ptr + site * site_step
    sizes_ptr += (kind[:, None] * kinds + kind[None, :]) * sizes_step
    matrix = _covariance(site_ptr, sizes_ptr, lengths, patterns, end, SIZE)
    noise = tl.load(site_ptr + _NOISE)
    # Gauss-Jordan steps leave the regression in the last column. The noise joins each pivot late,
    # so that rounding in a far larger covariance cannot make one negative.
    for pivot in range(SIZE - (stop - begin), SIZE - 1):
        across = tl.sum(tl.where(row == pivot, matrix, 0), 0)
        down = tl.sum(tl.where(column == pivot, matrix, 0), 1)[:, None]
        across /= tl.sum(tl.where(member == pivot, tl.maximum(across, 0) + noise, 0))
        matrix = tl.where(row == pivot, across[None, :], matrix - down * across[None, :])
    last = tl.sum(tl.where(column == SIZE - 1, matrix, 0), 1)
    left = tl.sum(tl.where(member == SIZE - 1, tl.maximum(last, 0) + noise, 0))
    weight = tl.where(member == SIZE - 1, 1, -last) / tl.sqrt(left)
    tl.store(weights_ptr + entry, weight, entry >= begin)


def inverse_root(packed: vecchia.Packed, sets: Sparse, weights: Tensor) -> None:
    sites, kind, sizes, *bounds = packed
    _root_kernel[(len(sets),)](
        *(weights, sets.starts, sets.index, sites, kind, sizes, sets.columns, sites.shape[1]),
        *(*sizes.shape[1:], *bounds, vecchia.LARGEST_SET),
        num_warps=8,
    )
