"""From a forecast to the background of an analysis: its errors, and members that have them."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np
from torch import Tensor

from firstguess.core.restart import Guess
from firstguess.core.state import State
from firstguess.covariance import spread
from firstguess.covariance.background import BackgroundErrors
from firstguess.covariance.statistics import Statistics, climate_variance
from firstguess.covariance.synthesis import Fields
from firstguess.cycling.forecast import Forecast
from firstguess.cycling.memory import Memory
from firstguess.cycling.system import System

_CEILING = 1.25  # the largest spread, as a share of a cold start's error


@dataclass(frozen=True)
class Prior:
    """On the ensemble's grid."""

    errors: BackgroundErrors
    members: State
    whole: bool  # whether the members already hold the error that the forecast added

    def completed(self, statistics: Statistics, random: np.random.Generator) -> State:
        """The members with all of the background's error. Their mean stays as it was."""
        if self.whole:
            return self.members
        errors = self.errors
        variance = errors.added(statistics)
        draws = Fields(errors.basis, errors.mean, errors.terrain).draw(
            variance, self.members.members, random
        )
        return self.members.with_values(draws.sub_(draws.mean(0)).add_(self.members.values))

    def usual(self, statistics: Statistics) -> Tensor:
        """The deviation of a background whose start was observed, at the most."""
        errors = replace(self.errors, cold=False)
        statistics = errors.prior if self.errors.cold else statistics
        added = errors.basis.deviation(errors.added(statistics), errors.mean, errors.terrain)
        return 3 * added.values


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
    prior = Prior(errors, members, given)
    if (share := settings.analysis.static_share) is None:
        return prior
    members = prior.completed(memory.statistics, random)
    return Prior(replace(errors, spread=members.spread(), static_share=share), members, True)
