"""The published filter's samplers in plain torch.

A loop starts from random stream 1 and gives step k the stream k + 2. The collapsed sampler has 0.
"""

from __future__ import annotations

from collections.abc import Callable

import torch
from torch import Tensor

from firstguess_kernels.random import reference_normal
from firstguess_kernels.score import links
from firstguess_kernels.score.schedule import Schedule


def _loop(
    centre: Callable[[Tensor, float, float], Tensor],
    members: Tensor,
    value: Tensor,
    precision: Tensor,
    schedule: Schedule,
    seed: int,
    link: str,
    clip: float,
) -> Tensor:
    rows, columns = members.shape
    z = reference_normal(rows, columns, seed, 1, members.device)
    for k, (keep, gain, noise, alpha, sharpness, damping) in enumerate(schedule.table.tolist()):
        prior = sharpness * (alpha * centre(z, alpha, sharpness) - z)
        likelihood = precision * (value - links.apply(link, z)) * links.slope(link, z)
        score = (prior + damping * likelihood).clamp(-clip, clip)
        z = keep * z + gain * score + noise * reference_normal(rows, columns, seed, k + 2, z.device)
    return z


def paired_loop(
    members: Tensor, value: Tensor, precision: Tensor, schedule: Schedule, seed: int,
    link: str, clip: float,
) -> Tensor:  # fmt: skip
    return _loop(lambda *_: members, members, value, precision, schedule, seed, link, clip)


def softmax_loop(
    members: Tensor, value: Tensor, precision: Tensor, schedule: Schedule, seed: int,
    link: str, clip: float,
) -> Tensor:  # fmt: skip
    def centre(z: Tensor, alpha: float, sharpness: float) -> Tensor:
        distance = torch.cdist(z.double(), alpha * members.double())
        return (-sharpness / 2 * distance**2).softmax(1).float() @ members

    return _loop(centre, members, value, precision, schedule, seed, link, clip)


def paired_collapsed(
    members: Tensor, value: Tensor, precision: Tensor, schedule: Schedule, seed: int
) -> Tensor:
    """Every step is affine, so the loop gives a member + b value + √variance ξ."""
    a = b = torch.zeros_like(precision)
    variance = torch.ones_like(precision)
    for keep, gain, _, alpha, sharpness, damping in schedule.table.tolist():
        pull = gain * damping * precision
        decay = keep - gain * sharpness - pull
        a, b = decay * a + gain * sharpness * alpha, decay * b + pull
        variance = decay**2 * variance + gain
    noise = reference_normal(len(members), len(value), seed, 0, members.device)
    return a * members + b * value + variance.sqrt() * noise


def project(members: Tensor, value: Tensor, samples: Tensor, common: Tensor) -> list[Tensor]:
    """Float64 products with the anomalies, members - members[0].

    They are those of the anomalies themselves, of members[0] and value, and of samples - common.
    """
    anomalies = members - members[0]
    sets = (anomalies, torch.stack([members[0], value]), samples - common)
    return [rows.double() @ anomalies.double().T for rows in sets]


def add_anomalies(samples: Tensor, weights: Tensor, members: Tensor) -> None:
    samples += weights @ (members - members[0])
