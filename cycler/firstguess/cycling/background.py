"""From a forecast to the background of an analysis: its errors, and members that have them."""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import partial

import numpy as np
from torch import Tensor

from firstguess.core.mapping import Map
from firstguess.core.restart import Guess
from firstguess.core.state import State
from firstguess.core.terrain import Terrain
from firstguess.covariance import spread
from firstguess.covariance.background import BackgroundErrors
from firstguess.covariance.basis import Basis, Variances
from firstguess.covariance.statistics import Statistics, climate_variance
from firstguess.covariance.synthesis import Fields
from firstguess.cycling.forecast import BATCH, Forecast
from firstguess.cycling.memory import Memory
from firstguess.cycling.system import System
from firstguess_kernels.backend import empty_beside

_CEILING = 1.25  # the largest spread, as a share of a cold start's error


@dataclass(frozen=True)
class Prior:
    """On the ensemble's grid."""

    errors: BackgroundErrors
    members: State
    whole: bool  # whether the members already hold the error that the forecast added
    mapper: Map

    def completed(self, statistics: Statistics, random: np.random.Generator) -> State:
        """The members with all of the background's error. Their mean stays as it was."""
        if self.whole:
            return self.members
        errors, values = self.errors, self.members.values
        variance = errors.added(statistics)
        draw = partial(_draw, errors.basis, errors.mean, errors.terrain, variance)
        draws = empty_beside(values, *values.shape)
        rooms = draws.split(BATCH)
        tasks = [(len(room), int(random.integers(2**62))) for room in rooms]
        for room, part in zip(rooms, self.mapper(draw, tasks), strict=True):
            room.copy_(part)
        return self.members.with_values(draws.sub_(draws.mean(0)).add_(values))

    def usual(self, statistics: Statistics) -> Tensor:
        """The deviation of a background whose start was observed, at the most."""
        errors = replace(self.errors, cold=False)
        statistics = errors.prior if self.errors.cold else statistics
        added = errors.basis.deviation(errors.added(statistics), errors.mean, errors.terrain)
        return 3 * added.values


def _draw(
    basis: Basis, mean: State, terrain: Terrain, variance: Variances, task: tuple[int, int]
) -> Tensor:
    count, seed = task
    return Fields(basis, mean, terrain).draw(variance, count, np.random.default_rng(seed))


def prior_for(
    system: System, first: Forecast, memory: Memory, random: np.random.Generator
) -> Prior:
    basis, members, settings = system.basis, first.ensemble[-1], system.settings
    mean, climate, origin = members.mean(), climate_variance(basis.modes), first.origin
    errors = BackgroundErrors(
        basis, memory.terrain, mean, None, 0 * climate, settings.ensemble.model_error, system.prior
    )
    given = isinstance(origin, Guess) and any(state.members > 1 for state in origin.states)
    cold = isinstance(origin, Guess) and (origin.cold or not origin.states) and not given
    if cold:
        errors = replace(errors, cold=True)
    elif given or not isinstance(origin, Guess):
        if not given:
            ceiling = _CEILING * basis.deviation(climate, mean, memory.terrain).values
            members = spread.capped(members, ceiling)
        own = members.spread()
        likeness = spread.likeness(basis, mean, own, errors.added(memory.statistics), climate)
        errors = replace(errors, spread=own, inherited=likeness)
    prior = Prior(errors, members, given, system.mapper)
    if (share := settings.analysis.static_share) is None:
        return prior
    members = prior.completed(memory.statistics, random)
    return Prior(
        replace(errors, spread=members.spread(), static_share=share), members, True, system.mapper
    )
