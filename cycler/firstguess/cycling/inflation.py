"""Keeping the members' spread as large as their error: before the analysis, and after it."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace
from datetime import datetime, timedelta
from functools import partial, reduce

import numpy as np
import torch
from torch import Tensor

from firstguess.analysis.hybrid import Fit
from firstguess.core.mapping import Map
from firstguess.core.regrid import mend_poles, resample
from firstguess.core.state import State
from firstguess.core.terrain import Terrain
from firstguess.covariance.background import BackgroundErrors
from firstguess.covariance.static import Static
from firstguess.covariance.statistics import Statistics, climate_variance, forecast_variance
from firstguess.covariance.term import Covariance
from firstguess.cycling.stepping import BATCH
from firstguess.forecast.plateau import plateau
from firstguess_kernels.backend import empty_beside
from firstguess_kernels.transfers import constant
from firstguess_obsproc.channels import Channel
from firstguess_obsproc.grid import Floats, Grid

_CEILING = 1.25  # the largest spread, as a share of a cold start's error
_GROWTH = 0.09  # of the spread in six hours, poleward of 45°
_LIFETIME = 4  # of the members' added errors, in steps of six hours
_USUAL = 3  # the most error that an observed start leaves, in errors of one forecast
# The samples take the members' covariance for the true one, but its noise removes spread too.
_SPURIOUS, _MOST_SPURIOUS = 3.2, 0.25  # over the number of members: the share that is restored
_RELAXATIONS = np.linspace(-0.5, 1, 76)
_UNSAMPLED_RELAXATION = 0.5  # where there are no samples to go by
_STANDING_PA, _STANDING_TOP_M = 150.0, 2000  # for each km of ground, up to this height


def storm_track_growth(grid: Grid, interval: timedelta) -> Floats:
    """(lat, lon): what our networks damp of the eddies, in the latitudes where errors grow."""
    poleward = np.sin(np.radians(4.5 * (np.abs(grid.lat) - 25).clip(0, 20))) ** 2
    growth = 1 + _GROWTH * poleward[:, None] * (plateau(grid) == 0)
    return np.asarray(growth ** (interval / timedelta(hours=6)))


def multiply(members: State, factor: Floats | float, static: Static) -> State:
    """Multiplicative inflation, in place, under the climate's ceiling. Returns the new spread."""
    now = members.spread()
    ceiling = _CEILING * static.synthesiser.std(climate_variance(static.basis.modes))
    aim = (constant(factor, ceiling) * now.values).minimum(ceiling)
    _rescale(members, now.values, aim)
    return now.with_values(aim)


def add_model_error(
    members: State, B: BackgroundErrors, θ: Statistics, seed: int, mapper: Map
) -> State:
    """Additive inflation: each member gets a sample of what the forecast added. The mean stays."""
    draws = empty_beside(members.values, *members.values.shape)
    rooms = draws.split(BATCH)
    tasks = [(len(room), [seed, number]) for number, room in enumerate(rooms)]
    for room, part in zip(rooms, mapper(partial(_draw, B.model_errors, θ), tasks), strict=True):
        room.copy_(part)
    members = members.with_values(draws.sub_(draws.mean(0)).add_(members.values))
    if B.static.cold:  # The wrong season can be 25 K out, and members that far apart are absurd.
        multiply(members, 1.0, B.static)
    return members


def relax(
    analysis: State, before: State, B: BackgroundErrors, fit: Fit, share: float | None, gain: float
) -> None:
    """Relax the spread toward that `before` the analysis (Whitaker and Hamill 2012), in place.

    With no `share`, as much spread is left as the hybrid solve left error in its samples. The
    large spread of a cold start goes at once where there are observations.
    """
    static, θ, now = B.static, fit.statistics, analysis.spread().values
    added = forecast_variance(static.basis.modes, {}) if static.cold else static.added(θ)
    gap = (before.values.minimum(_USUAL * static.synthesiser.std(added)) - now).clamp(min=0)
    if share is not None or gain == 1 or not fit.samples:
        aim = now + (_UNSAMPLED_RELAXATION if share is None else share) * gap
    else:
        controls = [v for kind in zip(*fit.samples, strict=True) for v in kind]
        errors, estimates = B.increments(controls, θ).chunk(2)
        aim = now + _matching(now[0], gap[0], before, errors, errors - estimates) * gap
        lost = now + gap if static.cold else before.values.maximum(now)
        aim = aim.lerp(lost, min(_SPURIOUS / analysis.members, _MOST_SPURIOUS))
    _rescale(analysis, now, aim.maximum(now / 2))


def published_spread(members: State, terrain: Terrain) -> State:
    """On the terrain's grid, with the error that all members share over high ground.

    There, sea-level pressure depends on how it is reduced. Antarctica's spread covers that already.
    """
    spread, grid = members.spread(), terrain.grid
    values = resample(spread.values, spread.grid, grid)
    if (msl := Channel("msl")) in spread.channels:
        km = terrain.height.clip(0, _STANDING_TOP_M) / 1000 * (plateau(grid) == 0)
        field = values[0, spread.channels.index(msl)]
        field.copy_(field.hypot(constant(_STANDING_PA * km, field)))
    return replace(spread, values=values, grid=grid)


def _draw(terms: Sequence[Covariance], θ: Statistics, task: tuple[int, list[int]]) -> Tensor:
    count, seed = task
    randoms = _generators(seed, terms[0].mean.time)
    parts = (term.increments([term.noise(*randoms) for _ in range(count)], θ) for term in terms)
    return reduce(Tensor.add_, parts)


def _generators(seed: list[int], time: datetime) -> list[np.random.Generator]:
    """A model repeats its errors, so every six hours renew only one of these."""
    now = 4 * time.toordinal() + time.hour // 6
    return [np.random.default_rng([*seed, n, (now + n) // _LIFETIME]) for n in range(_LIFETIME)]


def _matching(now: Tensor, gap: Tensor, before: State, errors: Tensor, left: Tensor) -> Tensor:
    """For each channel (channel, 1, 1), the share of the gap that matches the samples.

    `errors` and `left` (sample, channel, lat, lon) are their errors before and after the analysis.
    """
    prior = before.values[0].clamp(min=1e-12)
    now, gap = now / prior, gap / prior
    area = constant(before.grid.row_weights, prior)[:, None]
    weight = area * (1 - now.square()).clamp(min=0) ** 2  # where the reports acted

    def total(fields: Tensor) -> Tensor:
        return (weight * fields).sum((1, 2))

    first, second = (total((x / prior).square().sum(0)) for x in (errors, left))
    wanted = second / first.clamp(min=1e-12) * weight.sum((1, 2))
    shares = constant(_RELAXATIONS, prior)[:, None]
    miss = total(gap * gap) * shares**2 + total(2 * gap * now) * shares + total(now * now) - wanted
    # Where nothing tells the shares apart, the least change wins.
    best = (miss.abs() + 1e-6 * shares.abs()).argmin(0)
    return shares[best, :, None]


def _rescale(ensemble: State, now: Tensor, aim: Tensor) -> None:
    for members, growth in ensemble.in_parts(torch.where(now > 0, aim / now - 1, 0)):
        anomalies = members - members.mean(0)
        # A large factor would multiply the mean's rounding error.
        members.addcmul_(anomalies.sub_(anomalies.mean(0)), growth)
    mend_poles(ensemble)
