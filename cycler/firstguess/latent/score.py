"""The score filter's update of latents that are each observed directly."""

from __future__ import annotations

import torch
from torch import Tensor

from firstguess.analysis.published import PublishedEnsf
from firstguess.config.cycle import LatentSettings

_PUBLISHED_NOISE = 0.1  # It is not multiplied by the scale, or reports would count for nothing.


def published(
    members: Tensor, value: Tensor, settings: LatentSettings, seed: int, seen: Tensor | bool = True
) -> Tensor:
    """The papers' sampler, which moves a member 37% of the way whatever the errors are."""
    score = "softmax" if settings.score == "softmax" else "paired"
    sampler = PublishedEnsf(score=score, steps=100, eps_alpha=0.05, eps_beta=0)
    precision = torch.full_like(value, _PUBLISHED_NOISE**-2) * seen
    scale = settings.scale
    return sampler.sample(scale * members, scale * value, precision, seed) / scale


def apart(members: Tensor, value: Tensor, precision: Tensor) -> Tensor:
    """The calibrated diffusion's closed form, with a prior whose components are independent."""
    mean = members.mean(0)
    anomalies = members - mean
    kept = 1 / (1 + precision * anomalies.square().sum(0) / (len(members) - 1))
    return torch.addcmul(mean.lerp(value, 1 - kept), anomalies, kept.sqrt())


def together(members: Tensor, value: Tensor, error: Tensor) -> Tensor:
    """As `apart`, but with the members' whole covariance, so only for a few components."""
    mean = members.mean(0)
    scaled = ((members - mean) / error).double()
    variance, axes = torch.linalg.eigh(scaled.T @ scaled / (len(members) - 1))
    kept = 1 / (1 + variance)
    shift = ((value - mean) / error).double() @ axes * (1 - kept)
    moved: Tensor = torch.addcmul(shift, scaled @ axes, kept.sqrt()) @ axes.T
    return torch.addcmul(mean, moved.float(), error)
