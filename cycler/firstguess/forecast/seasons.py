"""The time of year and of day, and the annual cycle as a mean and one wave."""

from __future__ import annotations

import math
from collections.abc import Iterable
from datetime import UTC, datetime, timedelta

import torch
from torch import Tensor


def year_angle(time: datetime) -> float:
    """The season in radians, zero at new year."""
    return 2 * math.pi * ((time - datetime(2001, 1, 1, tzinfo=UTC)) / timedelta(365.2422) % 1)


def day_angle(time: datetime) -> float:
    """The time of day in radians, zero at Greenwich's midnight."""
    return 2 * math.pi * (time.timestamp() / 86400 % 1)


def in_season(harmonics: Tensor, time: datetime) -> Tensor:
    """The value at this time of a mean, cosine and sine that are stacked on the first axis."""
    cosine, sine = math.cos(year_angle(time)), math.sin(year_angle(time))
    return harmonics[0].add(harmonics[1], alpha=cosine).add_(harmonics[2], alpha=sine)


def fit_harmonics(states: Iterable[tuple[datetime, Tensor]]) -> Tensor:
    """The least-squares mean, cosine and sine, stacked before the states' own axes.

    A few months do not determine an annual cycle, so they give only their mean.
    """
    normal = moments = torch.zeros((), dtype=torch.float64)
    for time, values in states:
        basis = in_season(torch.eye(3, dtype=torch.float64), time)
        normal = normal + basis.outer(basis)
        moments = moments + torch.tensordot(basis, values.double(), 0)
    if torch.linalg.cond(normal) > 5:  # A whole year gives 2.
        return torch.stack([moments[0] / normal[0, 0], *2 * [torch.zeros_like(moments[0])]]).float()
    fit: Tensor = torch.tensordot(normal.inverse(), moments, 1)
    return fit.float()
