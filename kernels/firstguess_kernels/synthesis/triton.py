"""The mixing in Triton: two small matrix products for each block of nodes."""

# Triton reads annotations as part of a kernel, so its arguments cannot carry Python's types.
# mypy: allow-untyped-defs, allow-incomplete-defs, allow-untyped-decorators, allow-untyped-calls

import torch
import triton
import triton.language as tl
from torch import Tensor

from firstguess_kernels.synthesis import BLOCK, Level

_TILE = 16  # modes or columns


@triton.jit
def _tiles(plain_ptr, turning_ptr, mode, column, modes, width, step):
    inside = (mode < modes)[:, None] & (column < width)[None, :]
    at = mode[:, None] * step + column[None, :]
    return tl.load(plain_ptr + at, inside, 0.0), tl.load(turning_ptr + at, inside, 0.0)


@triton.jit
def _forward_kernel(
    columns_ptr, noise_ptr, std_ptr, sine_ptr, plain_ptr, turning_ptr, modes, width, step,
    BITS: tl.constexpr, BLOCK: tl.constexpr, TILE: tl.constexpr,
):  # fmt: skip
    block, lane = tl.program_id(0).to(tl.int64), tl.arange(0, BLOCK)[:, None]
    column, node = tl.program_id(1) * TILE + tl.arange(0, TILE), block * BLOCK + lane
    sine, total = tl.load(sine_ptr + node), tl.zeros((BLOCK, TILE), tl.float32)
    for first in range(0, modes, TILE):
        mode = first + tl.arange(0, TILE)
        row, inside = (block * modes + mode)[None, :], (mode < modes)[None, :]
        if BITS:
            noise = 2 * (tl.load(noise_ptr + row, inside, 0) >> lane & 1).to(tl.float32) - 1
        else:
            noise = tl.load(noise_ptr + row * BLOCK + lane, inside, 0.0)
        noise *= tl.load(std_ptr + row * BLOCK + lane, inside, 0.0)
        plain, turning = _tiles(plain_ptr, turning_ptr, mode, column, modes, width, step)
        total = tl.dot(noise, plain, total, input_precision="ieee")
        total = tl.dot(noise * sine, turning, total, input_precision="ieee")
    tl.store(columns_ptr + node * width + column[None, :], total, (column < width)[None, :])


@triton.jit
def _adjoint_kernel(
    columns_ptr, noise_ptr, std_ptr, sine_ptr, plain_ptr, turning_ptr, modes, width, step,
    BLOCK: tl.constexpr, TILE: tl.constexpr,
):  # fmt: skip
    block, lane = tl.program_id(0).to(tl.int64), tl.arange(0, BLOCK)[None, :]
    mode, node = tl.program_id(1) * TILE + tl.arange(0, TILE), block * BLOCK + lane
    sine, total = tl.load(sine_ptr + node), tl.zeros((TILE, BLOCK), tl.float32)
    for first in range(0, width, TILE):
        column = first + tl.arange(0, TILE)
        given = tl.load(
            columns_ptr + node * width + column[:, None], (column < width)[:, None], 0.0
        )
        plain, turning = _tiles(plain_ptr, turning_ptr, mode, column, modes, width, step)
        total = tl.dot(plain, given, total, input_precision="ieee")
        total = tl.dot(turning, given * sine, total, input_precision="ieee")
    at, inside = (block * modes + mode)[:, None] * BLOCK + lane, (mode < modes)[:, None]
    tl.store(noise_ptr + at, total * tl.load(std_ptr + at, inside, 0.0), inside)


def _constants(level: Level) -> tuple[Tensor | int, ...]:
    plain, turning = level.mixing.plain, level.mixing.turning
    return level.sine, plain, turning, *plain.shape, plain.stride(0)


def forward(level: Level, noise: Tensor, std: Tensor, columns: Tensor) -> None:
    if columns.numel():
        _forward_kernel[len(noise), triton.cdiv(columns.shape[1], _TILE)](
            columns, noise, std, *_constants(level), noise.dtype == torch.int64, BLOCK, _TILE
        )


def adjoint(level: Level, columns: Tensor, std: Tensor, noise: Tensor) -> None:
    if noise.numel():
        _adjoint_kernel[len(noise), triton.cdiv(noise.shape[1], _TILE)](
            columns, noise, std, *_constants(level), BLOCK, _TILE
        )


def covariance(level: Level, columns: Tensor, std: Tensor) -> None:
    noise = torch.empty_like(std)
    adjoint(level, columns, std, noise)
    forward(level, noise, std, columns)
