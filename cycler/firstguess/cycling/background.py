"""From a forecast to the background of an analysis: its errors, and members that have them."""

from __future__ import annotations

from dataclasses import dataclass, replace
from datetime import datetime
from functools import partial

import numpy as np
import torch
from torch import Tensor
from torch.nn import functional as F

from firstguess.config.cycle import CycleSettings
from firstguess.core.mapping import Map
from firstguess.core.restart import Guess
from firstguess.core.state import State
from firstguess.core.terrain import Terrain
from firstguess.covariance import spread
from firstguess.covariance.background import BackgroundErrors
from firstguess.covariance.basis import Basis, Variances
from firstguess.covariance.lattice import signs
from firstguess.covariance.localised import Localised
from firstguess.covariance.statistics import Statistics, climate_variance
from firstguess.covariance.synthesis import Fields
from firstguess.cycling.forecast import BATCH, Forecast, path_from
from firstguess.cycling.memory import Memory
from firstguess.cycling.system import System
from firstguess.forecast.plateau import plateau
from firstguess.latent.decoder import Decoder
from firstguess_kernels.backend import empty_beside

_CEILING = 1.25  # the largest spread, as a share of a cold start's error
_GROWTH = 0.09  # of the spread in six hours, poleward of 45°
_GAUSSIAN = 0.7  # the length of a Gaussian localisation, for each km of the filter's half-width
_LIFETIME = 4  # of the members' added errors, in steps of six hours


@dataclass(frozen=True)
class Prior:
    """On the ensemble's grid."""

    errors: BackgroundErrors
    members: State
    whole: bool  # whether the members already hold the error that the forecast added
    mapper: Map
    seed: int

    def completed(self, statistics: Statistics) -> State:
        """The members with all of the background's error. Their mean stays as it was."""
        if self.whole:
            return self.members
        errors, values = self.errors, self.members.values
        variance = errors.added(statistics)
        draw = partial(_draw, errors.basis, errors.mean, errors.terrain, variance)
        draws = empty_beside(values, *values.shape)
        rooms = draws.split(BATCH)
        tasks = [(len(room), [self.seed, number]) for number, room in enumerate(rooms)]
        for room, part in zip(rooms, self.mapper(draw, tasks), strict=True):
            room.copy_(part)
        if errors.decoded and (weight := errors.localised(statistics).get(errors.decoded)):
            randoms = _generators([self.seed, len(rooms)], self.members.time)
            shapes = [level.shape for level in errors.decoded.pyramid.levels]
            for room in rooms:
                controls = [signs(shapes, values, *randoms) for _ in room]
                room.add_(errors.decoded.fields(controls, weight).values)
        members = self.members.with_values(draws.sub_(draws.mean(0)).add_(values))
        if errors.cold:  # The wrong season can be 25 K out, and members that far apart are absurd.
            spread.inflate(members, 1, _ceiling(errors))
        return members

    def usual(self, statistics: Statistics) -> Tensor:
        """The deviation of a background whose start was observed, at the most."""
        errors = replace(self.errors, cold=False)
        statistics = errors.prior if self.errors.cold else statistics
        added = errors.basis.deviation(errors.added(statistics), errors.mean, errors.terrain)
        return 3 * added.values


def _ceiling(errors: BackgroundErrors) -> Tensor:
    climate = climate_variance(errors.basis.modes)
    return _CEILING * errors.basis.deviation(climate, errors.mean, errors.terrain).values


def _growth(system: System, like: State) -> Tensor | float:
    """(lat, lon): the bundled model damps the eddies of the storm tracks, where errors grow."""
    if not system.bundled_members:
        return 1
    poleward = np.sin(np.radians(4.5 * (np.abs(like.grid.lat) - 25).clip(0, 20))) ** 2
    growth = 1 + _GROWTH * poleward[:, None] * (plateau(like.grid) == 0)
    return torch.tensor(growth ** (system.settings.interval / 6)).to(like.values)


def _draw(
    basis: Basis, mean: State, terrain: Terrain, variance: Variances, task: tuple[int, list[int]]
) -> Tensor:
    count, seed = task
    return Fields(basis, mean, terrain).draw(variance, count, *_generators(seed, mean.time))


def _generators(seed: list[int], time: datetime) -> list[np.random.Generator]:
    """A model repeats its errors, so every six hours renew only one of these."""
    now = 4 * time.toordinal() + time.hour // 6
    seeds = ([*seed, part, (now + part) // _LIFETIME] for part in range(_LIFETIME))
    return [np.random.default_rng(own) for own in seeds]


def _localised(members: State, mean: State, first: Forecast, settings: CycleSettings) -> Localised:
    length, depth = _GAUSSIAN * settings.analysis.horizontal_km, settings.analysis.vertical
    path = [(state, mean if state is members else state.mean()) for state in first.path]
    return Localised(members, mean, 1 / (members.members - 1), length, depth, path)


def _decoded(system: System, decoder: Decoder, first: Forecast, mean: State) -> Localised:
    """In 4D-Var the errors are those of the window's start, and the model carries them on."""
    if system.settings.method != "latent-4dvar" or isinstance(first.origin, Guess):
        return decoder.about(mean)
    starts = [own.with_values(own.mean().values.to(mean.values)) for own in first.origin.ensemble]
    errors = decoder.about(starts[-1])
    patterns = F.pad(errors.states.values - errors.centre.values, (0,) * 7 + (1,))  # and none
    starts = [own.with_values(own.values + patterns) for own in starts]
    states = path_from(system, starts, mean.time)
    path = [(own.with_values(own.values[:-1]), own.with_values(own.values[-1:])) for own in states]
    return replace(errors, states=path[-1][0], centre=path[-1][1], path=path)


def prior_for(system: System, first: Forecast, memory: Memory) -> Prior:
    """It may cap the spread of the forecast's own members, in place."""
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
        if given:
            own = members.spread()
        else:
            if len(first.ensemble) > 1:  # The earlier input time will need to see the change.
                members = members.with_values(members.values.clone())
            own = spread.inflate(members, _growth(system, mean), _ceiling(errors))
        likeness = spread.likeness(basis, mean, own, errors.added(memory.statistics), climate)
        localised = _localised(members, mean, first, settings)
        errors = replace(errors, members=localised, inherited=likeness)
    if system.decoder and not cold:
        errors = replace(errors, decoded=_decoded(system, system.decoder, first, mean))
    prior = Prior(errors, members, given, system.mapper, settings.seed)
    if (share := settings.analysis.static_share) is None:
        return prior
    members = prior.completed(memory.statistics)
    errors = replace(errors, members=_localised(members, mean, first, settings), static_share=share)
    return replace(prior, errors=errors, members=members, whole=True)
