"""The score filter's update of latents that are each observed directly."""

from __future__ import annotations

import torch
from torch import Tensor

from firstguess.analysis.published import PublishedEnsf
from firstguess.config.cycle import LatentSettings
from firstguess.observing.observed import Selection

_PUBLISHED_NOISE = 0.1  # It is not multiplied by the scale, or reports would count for nothing.


def published(members: Tensor, value: Tensor, settings: LatentSettings, seed: int) -> Tensor:
    """The papers' sampler, which moves a member 37% of the way whatever the errors are."""
    score = "softmax" if settings.score == "softmax" else "paired"
    sampler = PublishedEnsf(score=score, steps=100, eps_alpha=0.05, eps_beta=0)
    error, scale = torch.full_like(value, _PUBLISHED_NOISE), settings.scale
    return sampler(scale * members, scale * value, Selection(), error, seed) / scale


def apart(members: Tensor, value: Tensor, precision: Tensor) -> Tensor:
    """The calibrated diffusion's closed form, with a prior whose components are independent."""
    mean = members.mean(0)
    anomalies = members - mean
    kept = 1 / (1 + precision * anomalies.square().sum(0) / (len(members) - 1))
    return torch.addcmul(mean.lerp(value, 1 - kept), anomalies, kept.sqrt())
