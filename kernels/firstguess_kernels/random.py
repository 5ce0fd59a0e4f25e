"""Counter-based normal deviates, the same on every backend and for any thread count.

A deviate is a function of (seed, stream, row, column). Philox4x32-10 (Salmon et al., 2011) turns
the counter (column, row // 4, stream) into four words, and Box-Muller turns those into the
deviates of four consecutive rows, a "quad". The Triton form is in `triton_math`.
"""

from __future__ import annotations

import math

import numpy as np
import torch
from numpy import float32, int32, uint32, uint64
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
_TILE = 512  # columns drawn at a time


def key(seed: int) -> int:
    """Any integer as the non-negative int64 that kernels take for a seed."""
    return seed % 2**63


def normal(
    rows: int, columns: int, seed: int, stream: int = 0, device: torch.device | str = "cpu"
) -> Tensor:
    """Float32 deviates (row, column). A smaller shape gives a corner of a larger one."""
    probe = torch.empty(0, device=device)
    backend = choose(probe)
    if backend == "reference":
        return reference_normal(rows, columns, seed, stream, device)
    if backend == "triton":
        from firstguess_kernels import triton_math

        with torch.cuda.device_of(probe):  # where Triton launches; no effect off a GPU
            return triton_math.normal(rows, columns, key(seed), stream, device)
    out = empty(rows, columns)
    parallel(_fill, -(-rows // 4), out, key(seed), stream)
    return out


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
def _words(seed: int, stream: int, quad: int, column: int) -> tuple[int32, int32, int32, int32]:
    word, half = uint64(_WORD), uint64(32)
    k0, k1 = uint64(seed), uint64(seed) >> half
    c0, c1, c2, c3 = uint64(column), uint64(column) >> half, uint64(quad), uint64(stream)
    for _ in range(10):
        # Upper halves hold rubbish until they are used, which lets the masks merge into multiplies.
        p0, p1 = (c0 & word) * uint64(_MULTIPLIERS[0]), (c2 & word) * uint64(_MULTIPLIERS[1])
        c0, c1, c2, c3 = p1 >> half ^ c1 ^ k0, p1, p0 >> half ^ c3 ^ k1, p0
        k0, k1 = k0 + uint64(_KEY_STEPS[0]), k1 + uint64(_KEY_STEPS[1])
    return int32(c0), int32(c1), int32(c2), int32(c3)


@inlined
def _box_muller(first: float32, second: float32) -> tuple[float32, float32]:
    """Takes two words as the floats with their bits."""
    whole = float32(int32(float32(first).view(uint32) >> uint32(1)))
    radius = np.sqrt(float32(-2) * series.log((whole + float32(0.5)) * float32(2.0**-31)))
    angle = float32(float32(second).view(int32)) * float32(np.pi * 2.0**-31)
    cosine, sine = series.cosine_and_sine(angle)
    return radius * cosine, radius * sine


@compiled
def draw(out: Array, width: int, seed: int, stream: int, quad: int, column: int) -> None:
    """For CPU kernels: fill out[:4, :width] with a quad's deviates, from this column on."""
    wide_vectors()
    # Two loops, because the first fits half as many of its 64-bit numbers in a register.
    for i in range(width):
        a, b, c, d = _words(seed, stream, quad, column + i)
        out[0, i], out[1, i] = int32(a).view(float32), int32(b).view(float32)
        out[2, i], out[3, i] = int32(c).view(float32), int32(d).view(float32)
    for i in range(width):
        one, other = _box_muller(out[0, i], out[1, i]), _box_muller(out[2, i], out[3, i])
        out[0, i], out[1, i], out[2, i], out[3, i] = one + other


@compiled
def _fill(first: int, last: int, out: Array, seed: int, stream: int) -> None:
    deviates = np.empty((4, _TILE), float32)
    for row in range(4 * first, min(4 * last, len(out)), 4):
        for start in range(0, out.shape[1], _TILE):
            width = min(_TILE, out.shape[1] - start)
            draw(deviates, width, seed, stream, row // 4, start)
            for lane in range(min(4, len(out) - row)):
                for i in range(width):
                    out[row + lane, uint64(start + i)] = deviates[lane, i]
