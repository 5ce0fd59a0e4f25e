"""Keeping the ensemble's spread honest: neither lost nor growing without bound."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
import torch
from torch import Tensor

from firstguess.core.state import State
from firstguess.covariance.perturbations import Perturbations

ADDITIVE = 0.7  # perturbations added to each forecast, as a share of a short forecast's error
_CEILING = 1.25  # the largest spread, as a share of a cold start's error


@dataclass(frozen=True)
class Errors:
    """The two kinds of background error."""

    forecast: Perturbations
    climate: Perturbations


def perturbed(
    ensemble: State, source: Perturbations, size: float, random: np.random.Generator
) -> State:
    """Add balanced perturbations that leave the mean as it was."""
    draws = source.draw(ensemble.mean(), ensemble.members, random)
    draws.sub_(draws.mean(0)).mul_(size)
    return ensemble.with_values(draws.add_(ensemble.values))


def capped(ensemble: State, errors: Errors) -> State:
    """Where nothing is observed, spread stops at knowing nothing but the climate."""
    mean = ensemble.mean()
    return _rescaled(ensemble, _CEILING * errors.climate.deviation(mean), torch.minimum)


def relaxed(analysis: State, spread: State, usual: Tensor, share: float) -> State:
    """Relaxation to prior spread (Whitaker and Hamill 2012), up to the `usual` error.

    The limit lets the large spread of a cold start go at once where it is observed.
    """
    target = spread.values.minimum(usual)
    return _rescaled(analysis, target, lambda now, aim: now + share * (aim - now).clamp(min=0))


def _rescaled(ensemble: State, aim: Tensor, rule: Callable[[Tensor, Tensor], Tensor]) -> State:
    mean, now = ensemble.mean().values, ensemble.spread().values
    factor = torch.where(now > 0, rule(now, aim) / now, 1)
    anomalies = ensemble.values - mean
    anomalies -= anomalies.mean(0)  # A large factor would multiply the mean's rounding error.
    return ensemble.with_values(anomalies.mul_(factor).add_(mean))
