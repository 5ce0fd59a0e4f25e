"""The ensemble's spread: its static likeness, its ceiling, and what an analysis leaves of it."""

from __future__ import annotations

from dataclasses import replace

import numpy as np
import torch
from torch import Tensor

from firstguess.core.regrid import mend_poles, resample
from firstguess.core.state import State
from firstguess.core.terrain import Terrain
from firstguess.covariance.basis import MAP, TINY, Basis, Variances, proportion
from firstguess.forecast.plateau import plateau
from firstguess_obsproc.channels import Channel

_FORECAST_LIKE = 2.0  # Spread up to this multiple of a forecast's variance has a forecast's shape.
_FITTING_STEPS = 4
# Trials take the members' covariance for the true one. So much more is given back for its noise.
_UNSAMPLED = 0.2
_STANDING_PA, _STANDING_TOP_M = 150.0, 2000  # for each km of ground, up to this height
_RELAXATIONS = torch.linspace(-0.5, 1, 76)


def likeness(
    basis: Basis, mean: State, spread: State, forecast: Variances, climate: Variances
) -> Variances:
    """Variances (place, mode) that give about this spread, smoothed.

    Small spread is shaped like a forecast's error, and what exceeds that like a cold start's.
    """
    relative = (spread.values[0] / proportion(mean).clamp(min=1e-12)).square()
    target = resample(relative, mean.grid, MAP).flatten(1).T.cpu().numpy()
    usual, unrelated = (basis.channel_variance(x) + TINY for x in (forecast, climate))
    target += 1e-6 * usual

    def by_mode(ratio: Variances, total: Variances) -> Variances:
        """Its mean over the channels, weighted by the mode's share in each."""
        weighted, weights = (basis.channel_variance_adjoint(x / total) for x in (ratio, 1))
        return np.asarray(weighted / weights)

    small = np.minimum(target, _FORECAST_LIKE * usual)
    variance = forecast * by_mode(small / usual, usual)
    variance += climate * by_mode(np.sqrt((target - small) / unrelated), unrelated) ** 2
    for _ in range(_FITTING_STEPS):
        fitted = basis.channel_variance(variance) + TINY
        variance *= np.exp(by_mode(np.log(target / fitted), fitted))
    return np.asarray(variance)


def inflate(ensemble: State, factor: Tensor | float, ceiling: Tensor) -> State:
    """Multiply the spread, but hold it under a ceiling, in place. Returns the new spread."""
    now = ensemble.spread()
    aim = (factor * now.values).minimum(ceiling)
    _rescale(ensemble, now.values, aim)
    return now.with_values(aim)


def relax(
    analysis: State, now: State, before: State, share: Tensor | float, ceiling: Tensor
) -> None:
    """Relax the spread `now` toward that `before` (Whitaker and Hamill 2012), in place.

    The ceiling lets the large spread of a cold start go at once where there are observations.
    """
    gap = (before.values.minimum(ceiling) - now.values).clamp(min=0)
    aim = (now.values + share * gap).maximum(now.values / 2)
    _rescale(analysis, now.values, aim)


def matching_relaxation(now: State, before: State, ceiling: Tensor, trials: Tensor) -> Tensor:
    """For each channel (channel, 1, 1), the share that leaves as much spread as is really left.

    A trial is a simulated error (2, channel, lat, lon), before and after the mean's own analysis.
    """
    prior = before.values[0].clamp(min=1e-12)
    left, aim = now.values[0] / prior, prior.minimum(ceiling[0]) / prior
    area = torch.tensor(now.grid.row_weights).to(prior)[:, None]
    weight = area * (1 - left.square()).clamp(min=0) ** 2  # where the reports acted
    first, second = (sum((trial[k] / prior).square() for trial in trials) for k in (0, 1))
    wanted = (weight * second).sum((1, 2)) / (weight * first).sum((1, 2)).clamp(min=1e-12)
    gap = (aim - left).clamp(min=0)
    a, b, c = ((weight * x).sum((1, 2)) for x in (gap * gap, 2 * gap * left, left * left))
    shares = _RELAXATIONS.to(prior)[:, None]
    miss = a * shares**2 + b * shares + c - wanted * weight.sum((1, 2))
    # Where nothing tells the shares apart, the least change wins.
    best = (miss.abs() + 1e-6 * shares.abs()).argmin(0)
    return shares[best, :, None].lerp(prior.new_ones(()), _UNSAMPLED)


def published(ensemble: State, terrain: Terrain) -> State:
    """The spread on the terrain's grid, with the error that all members share over high ground.

    There, sea-level pressure depends on how it is reduced. Antarctica's spread covers that already.
    """
    spread, grid = ensemble.spread(), terrain.grid
    values = resample(spread.values, spread.grid, grid)
    if (msl := Channel("msl")) in spread.channels:
        km = terrain.height.clip(0, _STANDING_TOP_M) / 1000 * (plateau(grid) == 0)
        field = values[0, spread.channels.index(msl)]
        field.copy_(field.hypot(torch.tensor(_STANDING_PA * km).to(field)))
    return replace(spread, values=values, grid=grid)


def _rescale(ensemble: State, now: Tensor, aim: Tensor) -> None:
    factors = torch.where(now > 0, aim / now, 1)
    # One channel's members stay in the cache through all four steps.
    for channel in (factors != 1).flatten(2).any(2)[0].nonzero()[:, 0].tolist():
        members = ensemble.values[:, channel]
        mean = members.mean(0)
        members.sub_(mean).mul_(factors[0, channel])
        members.add_(mean - members.mean(0))  # A large factor multiplies the mean's rounding error.
    mend_poles(ensemble)
