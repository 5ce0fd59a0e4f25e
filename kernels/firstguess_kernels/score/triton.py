"""The published filter's samplers in Triton. `reference` says what each computes.

Products are in full float32: TF32's ten bits would not tell close members apart.
"""

# Triton reads annotations as part of a kernel, so its arguments cannot carry Python's types.
# mypy: allow-untyped-defs, allow-incomplete-defs, allow-untyped-decorators, allow-untyped-calls

import torch
import triton
import triton.language as tl
from torch import Tensor

from firstguess_kernels import triton_math
from firstguess_kernels.score import links
from firstguess_kernels.score.schedule import Schedule
from firstguess_kernels.transfers import constant
from firstguess_kernels.triton_math import arctan_and_slope, normal_quad, normal_tile

_ARCTAN = tl.constexpr(links.ARCTAN)
_QUAD = {"BLOCK": 256, "num_warps": 4}
_TILE = {"ROWS": 32, "BLOCK": 64, "num_warps": 8}
_STEP_TILE = _TILE | {"num_warps": 4}  # With eight, Triton 3.6 spills registers on sm_90.
_PARTS = 256  # A sum over components is split among at most so many programs, then added in order.


@triton.jit
def _block(BLOCK: tl.constexpr):
    return tl.program_id(0).to(tl.int64) * BLOCK + tl.arange(0, BLOCK)


@triton.jit
def _load(ptr, row, column, rows, columns):
    inside = (row < rows)[:, None] & (column < columns)
    return tl.load(ptr + row.to(tl.int64)[:, None] * columns + column, inside, 0.0)


@triton.jit
def _store(ptr, row, column, rows, columns, values):
    inside = (row < rows)[:, None] & (column < columns)
    tl.store(ptr + row.to(tl.int64)[:, None] * columns + column, values, inside)


@triton.jit
def _departures(ptr, origin, row, column, rows, columns):
    return tl.where((row < rows)[:, None], _load(ptr, row, column, rows, columns) - origin, 0.0)


@triton.jit
def _coefficients(table_ptr, k):
    at = table_ptr + 6 * k
    keep, gain, noise = tl.load(at), tl.load(at + 1), tl.load(at + 2)
    return keep, gain, noise, tl.load(at + 3), tl.load(at + 4), tl.load(at + 5)


@triton.jit
def _step(z, centre, deviates, value, precision, step, clip, LINK: tl.constexpr):
    keep, gain, noise, alpha, sharpness, damping = step
    if LINK == _ARCTAN:
        modelled, slope = arctan_and_slope(z)
    else:
        modelled, slope = z, 1.0
    score = sharpness * (alpha * centre - z) + damping * precision * (value - modelled) * slope
    score = tl.where(score > clip, clip, tl.where(score < -clip, -clip, score))
    return keep * z + gain * score + noise * deviates


@triton.jit(do_not_specialize=["seed"])
def _paired_collapsed_kernel(
    out_ptr, members_ptr, value_ptr, precision_ptr, table_ptr, rows, columns, steps, seed,
    BLOCK: tl.constexpr,
):  # fmt: skip
    column = _block(BLOCK)
    inside = column < columns
    precision = tl.load(precision_ptr + column, inside, 0.0)
    a, b = tl.zeros_like(precision), tl.zeros_like(precision)
    variance = a + 1
    for k in range(steps):
        keep, gain, _, alpha, sharpness, damping = _coefficients(table_ptr, k)
        pull = gain * damping * precision
        decay = keep - gain * sharpness - pull
        a, b = decay * a + gain * sharpness * alpha, decay * b + pull
        variance = decay * decay * variance + gain
    shift, std = b * tl.load(value_ptr + column, inside, 0.0), tl.sqrt(variance)
    size = tl.cast(rows, tl.int64) * columns
    for quad in range(tl.cdiv(rows, 4)):
        deviates = normal_quad(seed, 0, quad, column)
        for lane in tl.static_range(4):
            at = tl.cast(4 * quad + lane, tl.int64) * columns + column
            present = inside & (at < size)
            member = tl.load(members_ptr + at, present)
            tl.store(out_ptr + at, a * member + shift + std * deviates[lane], present)


@triton.jit(do_not_specialize=["seed"])
def _paired_loop_kernel(
    out_ptr, members_ptr, value_ptr, precision_ptr, table_ptr, rows, columns, steps, seed, clip,
    LINK: tl.constexpr, BLOCK: tl.constexpr,
):  # fmt: skip
    """A thread keeps the four samples of a quad in registers, since one counter serves them all."""
    column, quad = _block(BLOCK), tl.program_id(1)
    inside = column < columns
    value = tl.load(value_ptr + column, inside, 0.0)
    precision = tl.load(precision_ptr + column, inside, 0.0)
    stride = tl.cast(columns, tl.int64)
    at, size = 4 * quad * stride + column, rows * stride
    x0 = tl.load(members_ptr + at, inside, 0.0)
    x1 = tl.load(members_ptr + at + stride, inside & (at + stride < size), 0.0)
    x2 = tl.load(members_ptr + at + 2 * stride, inside & (at + 2 * stride < size), 0.0)
    x3 = tl.load(members_ptr + at + 3 * stride, inside & (at + 3 * stride < size), 0.0)
    z0, z1, z2, z3 = normal_quad(seed, 1, quad, column)
    for k in range(steps):
        step = _coefficients(table_ptr, k)
        n0, n1, n2, n3 = normal_quad(seed, k + 2, quad, column)
        z0 = _step(z0, x0, n0, value, precision, step, clip, LINK)
        z1 = _step(z1, x1, n1, value, precision, step, clip, LINK)
        z2 = _step(z2, x2, n2, value, precision, step, clip, LINK)
        z3 = _step(z3, x3, n3, value, precision, step, clip, LINK)
    samples = (z0, z1, z2, z3)
    for lane in tl.static_range(4):
        tl.store(out_ptr + at, samples[lane], inside & (at < size))
        at += stride


@triton.jit(do_not_specialize=["k", "seed"])
def _softmax_step_kernel(
    z_ptr, members_ptr, value_ptr, precision_ptr, table_ptr, logits_ptr, rows, columns, k, seed,
    clip, LINK: tl.constexpr, ROWS: tl.constexpr, BLOCK: tl.constexpr,
):  # fmt: skip
    """The weighted mean of the members by an online softmax, then the step, in place."""
    column, first_row = _block(BLOCK), tl.program_id(1) * ROWS
    row, inside = first_row + tl.arange(0, ROWS), column < columns
    origin = tl.load(members_ptr + column, inside, 0.0)
    top, total = tl.full((ROWS,), -float("inf"), tl.float32), tl.zeros((ROWS,), tl.float32)
    mixture = tl.zeros((ROWS, BLOCK), tl.float32)
    for first in range(0, rows, ROWS):
        member = first + tl.arange(0, ROWS)
        logits = tl.where(member < rows, _load(logits_ptr, row, member, rows, rows), -float("inf"))
        higher = tl.maximum(top, tl.max(logits, 1))
        shrink, weights = tl.exp(top - higher), tl.exp(logits - higher[:, None])
        anomalies = _departures(members_ptr, origin, member, column, rows, columns)
        mixture = tl.dot(weights, anomalies, mixture * shrink[:, None], input_precision="ieee")
        top, total = higher, total * shrink + tl.sum(weights, 1)
    z = _step(
        _load(z_ptr, row, column, rows, columns),
        origin + mixture / total[:, None],
        normal_tile(seed, k + 2, first_row, column, ROWS),
        tl.load(value_ptr + column, inside, 0.0),
        tl.load(precision_ptr + column, inside, 0.0),
        _coefficients(table_ptr, k),
        clip,
        LINK,
    )
    _store(z_ptr, row, column, rows, columns, z)


@triton.jit(do_not_specialize=["rows"])
def _products_kernel(
    sums_ptr, rows_ptr, origin_ptr, members_ptr, rows, members, columns,
    ROWS: tl.constexpr, BLOCK: tl.constexpr,
):  # fmt: skip
    part = tl.program_id(0).to(tl.int64)
    row = tl.program_id(1) * ROWS + tl.arange(0, ROWS)
    member = tl.program_id(2) * ROWS + tl.arange(0, ROWS)
    total = tl.zeros((ROWS, ROWS), tl.float32)
    for start in range(part * BLOCK, columns, tl.num_programs(0) * BLOCK):
        column = start + tl.arange(0, BLOCK)
        origin = tl.load(origin_ptr + column, column < columns, 0.0)
        first = tl.load(members_ptr + column, column < columns, 0.0)
        left = _departures(rows_ptr, origin, row, column, rows, columns)
        right = _departures(members_ptr, first, member, column, members, columns)
        total = tl.dot(left, tl.trans(right), total, input_precision="ieee")
    _store(sums_ptr + part * rows * members, row, member, rows, members, total)


@triton.jit
def _add_anomalies_kernel(
    samples_ptr, weights_ptr, members_ptr, rows, columns, ROWS: tl.constexpr, BLOCK: tl.constexpr
):
    column, row = _block(BLOCK), tl.program_id(1) * ROWS + tl.arange(0, ROWS)
    origin = tl.load(members_ptr + column, column < columns, 0.0)
    total = _load(samples_ptr, row, column, rows, columns)
    for first in range(0, rows, ROWS):
        member = first + tl.arange(0, ROWS)
        anomalies = _departures(members_ptr, origin, member, column, rows, columns)
        weights = _load(weights_ptr, row, member, rows, rows)
        total = tl.dot(weights, anomalies, total, input_precision="ieee")
    _store(samples_ptr, row, column, rows, columns, total)


def _tile_grid(rows: int, columns: int) -> tuple[int, int]:
    return triton.cdiv(columns, _TILE["BLOCK"]), triton.cdiv(rows, _TILE["ROWS"])


def _products(rows: Tensor, origin: Tensor, members: Tensor) -> Tensor:
    blocks, member_tiles = _tile_grid(*members.shape)
    sums = rows.new_empty(min(blocks, _PARTS), len(rows), len(members))
    grid = (len(sums), triton.cdiv(len(rows), _TILE["ROWS"]), member_tiles)
    _products_kernel[grid](sums, rows, origin, members, len(rows), *members.shape, **_TILE)
    return sums.sum(0, dtype=torch.float64)


def paired_collapsed(
    members: Tensor, value: Tensor, precision: Tensor, schedule: Schedule, seed: int
) -> Tensor:
    out = torch.empty_like(members)
    tensors = (out, members, value, precision, constant(schedule.table, out))
    grid = (triton.cdiv(len(value), _QUAD["BLOCK"]),)
    _paired_collapsed_kernel[grid](*tensors, *out.shape, schedule.steps, seed, **_QUAD)
    return out


def paired_loop(
    members: Tensor, value: Tensor, precision: Tensor, schedule: Schedule, seed: int,
    link: str, clip: float,
) -> Tensor:  # fmt: skip
    out = torch.empty_like(members)
    tensors = (out, members, value, precision, constant(schedule.table, out))
    grid = (triton.cdiv(len(value), _QUAD["BLOCK"]), triton.cdiv(len(members), 4))
    scalars = (*out.shape, schedule.steps, seed, float(clip), links.code(link))
    _paired_loop_kernel[grid](*tensors, *scalars, **_QUAD)
    return out


def softmax_loop(
    members: Tensor, value: Tensor, precision: Tensor, schedule: Schedule, seed: int,
    link: str, clip: float,
) -> Tensor:  # fmt: skip
    z = triton_math.normal(len(members), len(value), seed, 1, members.device)
    tensors = (z, members, value, precision, constant(schedule.table, z))
    norms = _products(members, members[0], members).diagonal()
    for k, (alpha, sharpness) in enumerate(schedule.table[:, 3:5].tolist()):
        products = _products(z, alpha * members[0], members)
        logits = (alpha * sharpness * (products - alpha / 2 * norms)).float()
        scalars = (*z.shape, k, seed, float(clip), links.code(link))
        _softmax_step_kernel[_tile_grid(*z.shape)](*tensors, logits, *scalars, **_STEP_TILE)
    return z


def project(members: Tensor, value: Tensor, samples: Tensor, common: Tensor) -> list[Tensor]:
    anchors = (torch.stack([members[0], value]), torch.zeros_like(value))
    sets = ((members, members[0]), anchors, (samples, common))
    return [_products(rows, origin, members) for rows, origin in sets]


def add_anomalies(samples: Tensor, weights: Tensor, members: Tensor) -> None:
    tensors = (samples, weights.contiguous(), members)
    _add_anomalies_kernel[_tile_grid(*samples.shape)](*tensors, *samples.shape, **_TILE)
