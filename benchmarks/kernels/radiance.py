"""The microwave operator, from a state's 13 levels to brightness temperatures."""

from __future__ import annotations

from collections.abc import Iterator
from functools import partial

import torch
from harness import DEVICE, Figure, Row, Speed, Work, timed

from firstguess.observing.microwave import Columns, Sounder, simulate
from firstguess_kernels.backend import use
from firstguess_obsproc.channels import LEVELS

CHANNELS = (1, 2, 5, 6, 7, 8, 9, 18, 19, 20, 21, 22)  # of ATMS: 36 frequencies


def prepare(members: int, count: int, jacobian: bool) -> Work:
    pressure = 100.0 * torch.tensor(sorted(LEVELS, reverse=True), device=DEVICE)
    noise = torch.rand(members, count, len(pressure), device=DEVICE)
    t = (288 * (pressure / 1e5) ** 0.19).clamp(min=215) + 5 * noise
    q, chance = 0.01 * (pressure / 1e5) ** 3.5 * (0.5 + noise), noise[..., 0]
    columns = Columns(pressure, t, q, 1e5 + 2e3 * chance, t[..., 0], 15 * chance, chance[0] < 0.7)
    return partial(simulate, columns, Sounder.named("atms"), CHANNELS, 55 * chance[0], jacobian)


def radiances() -> Iterator[Speed | Figure]:
    for members, jacobian, case in (32, False, "32 members"), (1, True, "with Jacobians"):
        small = prepare(members, 4096 // members, jacobian)
        with use("reference"):
            plain = timed(small)
        yield Speed(f"12 microwave channels, {case}, 4,096 in all", timed(small), "torch", plain)
        seconds = timed(prepare(members, 100_000, jacobian))
        yield Figure(f"12 microwave channels, {case}, 100,000 spots", f"{seconds * 1e3:,.0f} ms")


ROWS: dict[str, Row] = {"radiance": radiances}
