"""The score filter's update of latents that are each observed directly."""

from __future__ import annotations

from typing import Any

import torch
from torch import Tensor

from firstguess.analysis.published import PublishedEnsf
from firstguess.config.cycle import LatentSettings
from firstguess.observing.observed import Selection

# The papers' settings. The scale does not multiply the noise, or reports would count for nothing.
SAMPLER: dict[str, Any] = {"steps": 100, "eps_alpha": 0.05, "eps_beta": 0}
NOISE = 0.1


def published(members: Tensor, value: Tensor, settings: LatentSettings, seed: int) -> Tensor:
    """The papers' sampler, which moves a member 37% of the way whatever the errors are."""
    score = "softmax" if settings.score == "softmax" else "paired"
    sampler = PublishedEnsf(score=score, **SAMPLER)
    error, scale = torch.full_like(value, NOISE), settings.scale
    return sampler(scale * members, scale * value, Selection(), error, seed) / scale


def independent(members: Tensor, value: Tensor, precision: Tensor) -> Tensor:
    """The calibrated diffusion's closed form, with a prior whose components are independent."""
    mean = members.mean(0)
    anomalies = members - mean
    shrinkage = 1 / (1 + precision * anomalies.square().sum(0) / (len(members) - 1))
    return torch.addcmul(mean.lerp(value, 1 - shrinkage), anomalies, shrinkage.sqrt())
