"""The static covariance's kernel, which is the largest part of a default cycle."""

from __future__ import annotations

from collections.abc import Iterator

import torch
from harness import DEVICE, Row, Speed, timed

from firstguess.covariance.basis import basis_for
from firstguess.covariance.lattice import carrier, grid_kernel
from firstguess.covariance.synthesis import Layout
from firstguess.forecast.model import DEFAULT_GRID
from firstguess_kernels.backend import use
from firstguess_obsproc.channels import DEFAULT_CHANNELS


def synthesis() -> Iterator[Speed]:
    """One step of a solve: every band of the default state, observed everywhere."""
    basis = basis_for(DEFAULT_GRID, DEFAULT_CHANNELS)
    planes = torch.arange(len(basis.plane_channel)).numpy()
    layout, calls, products, values = Layout(basis, planes, torch.device(DEVICE)), [], 0, 0
    for band, mixing in zip(basis.bands, layout.mixings, strict=True):
        length = band.lattice.length_km
        part = grid_kernel(length, carrier(length, DEFAULT_GRID)).synthesis(mixing)
        dual, errors = torch.randn(2, len(part.rows.starts) - 1, layout.width, device=DEVICE)
        deviation = torch.rand(part.shape, device=DEVICE)
        calls.append((part, dual, errors, deviation))
        # Zeros and padding do not count, though the kernel multiplies some.
        used = (mixing.plain != 0) | (mixing.turning != 0)
        products += len(deviation) * int(used.sum())
        products += len(part.rows.columns) * int(used.any(0).sum())
        values += deviation.numel() + 3 * dual.numel() + 8 * len(part.rows.columns)

    def step() -> None:
        for part, *arrays in calls:
            part.add_covariance(*arrays)

    with use("reference"):
        plain = timed(step)
    case = "static covariance, 69 channels at 2.5 degrees"
    yield Speed(case, timed(step), "torch", plain, bytes_moved=4 * values, operations=4 * products)


ROWS: dict[str, Row] = {"synthesis": synthesis}
