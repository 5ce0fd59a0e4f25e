"""Counter-based normal deviates, the same on every backend and for any thread count.

A deviate is a function of (seed, stream, row, column). Philox4x32-10 (Salmon et al., 2011) turns
the counter (column, row // 4, stream) into four words, and Box-Muller turns those into the
deviates of four consecutive rows, a "quad". The Triton form is in `triton_math`.
"""

from __future__ import annotations

import math

import numpy as np
import torch
from numpy import float32, int32, uint64
from torch import Tensor

from firstguess_kernels import series
from firstguess_kernels.backend import (
    Array,
    choose,
    compiled,
    empty,
    inlined,
    parallel,
    wide_vectors,
)

_MULTIPLIERS = (0xD2511F53, 0xCD9E8D57)
_KEY_STEPS = (0x9E3779B9, 0xBB67AE85)
_WORD = 0xFFFFFFFF
_TILE = 4096  # columns in one task


def key(seed: int) -> int:
    """Any integer as the non-negative int64 that kernels take for a seed."""
    return seed % 2**63


def normal(
    rows: int, columns: int, seed: int, stream: int = 0, device: torch.device | str = "cpu"
) -> Tensor:
    """Float32 deviates (row, column). A smaller shape gives a corner of a larger one."""
    backend = choose(torch.empty(0, device=device))
    if backend == "reference":
        return reference_normal(rows, columns, seed, stream, device)
    if backend == "triton":
        from firstguess_kernels import triton_math

        return triton_math.normal(rows, columns, key(seed), stream, device)
    out = empty(-(-rows // 4) * 4, columns)
    parallel(_fill, -(-columns // _TILE), out, key(seed), stream)
    return out[:rows]


def philox(seed: int, c0: Tensor, c1: Tensor, c2: Tensor, c3: Tensor) -> list[Tensor]:
    """Four random words for each counter of four. Words are 32 bits, held in int64."""
    k0, k1 = seed & _WORD, seed >> 32
    for _ in range(10):
        p0, p1 = c0 * _MULTIPLIERS[0], c2 * _MULTIPLIERS[1]
        c0, c1, c2, c3 = (c & _WORD for c in (p1 >> 32 ^ c1 ^ k0, p1, p0 >> 32 ^ c3 ^ k1, p0))
        k0, k1 = k0 + _KEY_STEPS[0], k1 + _KEY_STEPS[1]
    return [c0, c1, c2, c3]


def reference_normal(
    rows: int, columns: int, seed: int, stream: int = 0, device: torch.device | str = "cpu"
) -> Tensor:
    column = torch.arange(columns, device=device)
    quad = torch.arange(-(-rows // 4), device=device)[:, None]
    words = philox(key(seed), column & _WORD, column >> 32, quad, torch.full_like(quad, stream))
    deviates = []
    for first, second in (words[:2], words[2:]):
        radius = (-2 * (((first >> 1).float() + 0.5) * 2**-31).log()).sqrt()
        angle = second.int().float() * (math.pi * 2**-31)
        deviates += [radius * angle.cos(), radius * angle.sin()]
    return torch.stack(deviates, 1).flatten(0, 1)[:rows]


@inlined
def _box_muller(first: uint64, second: uint64) -> tuple[float32, float32]:
    uniform = (float32(int32(first >> uint64(1))) + float32(0.5)) * float32(2.0**-31)
    radius = np.sqrt(float32(-2) * series.log(uniform))
    cosine, sine = series.cosine_and_sine(float32(int32(second)) * float32(np.pi * 2.0**-31))
    return radius * cosine, radius * sine


@inlined
def normal_quad(
    seed: int, stream: int, quad: int, column: int
) -> tuple[float32, float32, float32, float32]:
    """The deviates of rows 4 quad to 4 quad + 3, for CPU kernels. Vectorises over columns."""
    word, half = uint64(_WORD), uint64(32)
    k0, k1 = uint64(seed), uint64(seed) >> half
    c0, c1, c2, c3 = uint64(column), uint64(column) >> half, uint64(quad), uint64(stream)
    for _ in range(10):
        # Upper halves hold rubbish until they are used, which lets the masks merge into multiplies.
        p0, p1 = (c0 & word) * uint64(_MULTIPLIERS[0]), (c2 & word) * uint64(_MULTIPLIERS[1])
        c0, c1, c2, c3 = p1 >> half ^ c1 ^ k0, p1, p0 >> half ^ c3 ^ k1, p0
        k0, k1 = k0 + uint64(_KEY_STEPS[0]), k1 + uint64(_KEY_STEPS[1])
    return _box_muller(c0 & word, c1) + _box_muller(c2 & word, c3)


@compiled
def fill_normal(out: Array, start: int, stop: int, shift: int, seed: int, stream: int) -> None:
    """Give out[:, start:stop] the deviates of columns `shift` further on. Rows come in quads."""
    wide_vectors()
    for quad in range(len(out) // 4):
        a, b = out[4 * quad, start:stop], out[4 * quad + 1, start:stop]
        c, d = out[4 * quad + 2, start:stop], out[4 * quad + 3, start:stop]
        for i in range(len(a)):
            a[i], b[i], c[i], d[i] = normal_quad(seed, stream, quad, shift + start + i)


@compiled
def _fill(first: int, last: int, out: Array, seed: int, stream: int) -> None:
    for tile in range(first, last):
        fill_normal(out, tile * _TILE, (tile + 1) * _TILE, 0, seed, stream)
