"""The members' bending angles."""

from __future__ import annotations

from collections.abc import Iterator

import torch
from harness import DEVICE, Row, Speed, timed

from firstguess_kernels.occultation import bending_angle, ensemble_angles
from firstguess_obsproc.channels import LEVELS

RAYS, MEMBERS = 4096, 16


def angles() -> Iterator[Speed]:
    """On a CPU one kernel takes all steps. The baseline has a kernel for the integral alone."""
    pressure = 100.0 * torch.tensor(sorted(LEVELS, reverse=True), device=DEVICE)
    noise = torch.rand(MEMBERS, RAYS, len(pressure), device=DEVICE)
    t = (288 * (pressure / 1e5) ** 0.19).clamp(min=215) + 5 * noise
    q, z = 0.005 * (pressure / 1e5) ** 3.5 * (1 + noise), 7500 * (1e5 / pressure).log() + noise
    radius = torch.full((RAYS,), 6.371e6, dtype=torch.float64, device=DEVICE)
    site = radius + 3e3 + 17e3 * noise[0, :, 0], radius, 0 * radius, 0 * radius
    columns = torch.stack([t, q, z]).permute(2, 0, 3, 1).contiguous()
    ours = timed(lambda: ensemble_angles(pressure, columns, *site))
    plain = timed(lambda: bending_angle(pressure, t, q, z, *site, jacobian=False))
    yield Speed(f"bending angles, {MEMBERS} members x {RAYS:,} rays", ours, "in steps", plain)


ROWS: dict[str, Row] = {"occultation": angles}
