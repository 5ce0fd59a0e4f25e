"""The kernels of the hybrid solve, which is the largest part of a default cycle."""

from __future__ import annotations

from collections.abc import Iterator
from functools import partial

import numpy as np
import torch
from harness import DEVICE, Row, Speed, timed
from scipy.sparse import csr_array

from firstguess.covariance.basis import basis_for
from firstguess.covariance.synthesis import Layout
from firstguess.forecast.model import DEFAULT_GRID
from firstguess_kernels import synthesis
from firstguess_kernels.backend import implementation, use
from firstguess_kernels.std import of_sums
from firstguess_obsproc.channels import DEFAULT_CHANNELS


def static() -> Iterator[Speed]:
    """One step of a solve: every band of the default state, observed everywhere.

    Zeros and padding do not count as work, though the kernels move and multiply some.
    """
    basis = basis_for(DEFAULT_GRID, DEFAULT_CHANNELS)
    layout = Layout(basis, np.arange(len(basis.plane_channel)), torch.device(DEVICE))
    pyramid = layout.at(DEFAULT_GRID, np.arange(np.prod(DEFAULT_GRID.shape)))
    errors, levels = torch.zeros(pyramid.shape, device=DEVICE), pyramid.levels
    std = [torch.rand(level.shape, device=DEVICE) for level in levels]
    columns = [errors.new_zeros(len(x.sine), x.mixing.plain.shape[1]) for x in levels]

    def mix() -> None:
        for parts in zip(levels, columns, std, strict=True):
            implementation(synthesis.__name__, errors).covariance(*parts)

    def spread() -> None:
        for level, here, finer in zip(levels, columns, [*columns[1:], errors], strict=True):
            other, winds = (finer, 0) if level.inner else (errors, level.mixing.winds)
            level.onward.T.spread(other, here, winds)
            level.onward.spread(here, other, winds, add=True)

    mixing, spreading = np.zeros((2, 2))  # bytes and operations
    for level, modes in zip(levels, std, strict=True):
        used = (level.mixing.plain != 0) | (level.mixing.turning != 0)
        nodes, entries, width = len(level.sine), len(level.onward.index), int(used.any(0).sum())
        winds = 0 if level.inner else int(used.any(0).flip(0)[: 2 * level.mixing.winds].sum())
        mixing += (
            4 * (modes.numel() + 2 * nodes * width),
            4 * nodes * int(used.sum()) + 2 * modes.numel(),
        )
        values = (2 * nodes + 3 * len(level.onward)) * width + (8 if winds else 4) * entries
        spreading += 4 * values, 4 * entries * (width + winds)
    for case, work, counts in (
        (
            "static covariance, 69 channels at 2.5 degrees",
            partial(pyramid.covariance, errors, std),
            mixing + spreading,
        ),
        ("its mixing", mix, mixing),
        ("its spreading", spread, spreading),
    ):
        with use("reference"):
            plain = timed(work)
        yield Speed(case, timed(work), "torch", plain, None, *counts)


def background_std() -> Iterator[Speed]:
    """The background's error at reports that each lie between two levels and four grid points."""
    places, fields, points = 131_072, len(DEFAULT_CHANNELS), int(np.prod(DEFAULT_GRID.shape))
    random = np.random.default_rng(0)

    def neighbours(count: int, size: int) -> csr_array:
        columns = random.integers(size - count, size=(places, 1)) + np.arange(count)
        starts = count * np.arange(places + 1)
        return csr_array((random.random(columns.size), columns.ravel(), starts), (places, size))

    maps = torch.rand(fields, points, device=DEVICE)
    correlation = 0.8 ** np.abs(np.subtract.outer(np.arange(fields), np.arange(fields)))
    work = partial(of_sums, neighbours(2, fields), neighbours(4, points), maps, correlation)
    with use("reference"):
        plain = timed(work)
    yield Speed(f"background's std at {places:,} reports", timed(work), "torch", plain)


ROWS: dict[str, Row] = {"synthesis": static, "std": background_std}
