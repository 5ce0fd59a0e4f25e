"""The analysis of the mean: the hybrid solve, on the state's own grid."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np
import torch
from scipy.sparse import diags_array
from torch import Tensor

from firstguess.analysis.hybrid import Hybrid
from firstguess.analysis.terms import LocalisedTerm, Places, StaticTerm
from firstguess.core.state import State
from firstguess.covariance.learning import Learner
from firstguess.covariance.localised import Localised
from firstguess.covariance.statistics import Statistics
from firstguess.covariance.synthesis import Fields
from firstguess.cycling.background import Prior
from firstguess.cycling.methods import own_share
from firstguess.cycling.system import System
from firstguess.observing import departures
from firstguess.observing.departures import Reports
from firstguess.observing.instrument import Operator
from firstguess_kernels.backend import side_by_side
from firstguess_obsproc.grid import Floats
from firstguess_obsproc.observations import Observations


@dataclass(frozen=True)
class Fit:
    used: Statistics  # those that the analysis was made with
    weight: Floats  # (report,): its precision as a multiple of what its error gives
    kept: float  # the share of the method's own increment that the mean takes
    # Given what that share adds to the superobs, the increment for what it leaves.
    remainder: Callable[[Tensor], State]
    # The part of the whole increment that mends what the forecast added, on the ensemble's grid.
    # The rest mends what it inherited. Taken for the model's, that would pile up far from reports.
    model_error: State
    trials: Tensor  # (probe, 2, channel, lat, lon): simulated errors, before and after


def fit_mean(
    system: System,
    mean: State,
    prior: Prior,
    reports: Reports,
    learner: Learner,
    random: np.random.Generator,
) -> Fit:
    errors, coarse, settings = prior.errors, prior.errors.mean, system.settings
    kept, trials = own_share(settings, system.analysis), coarse.values[:0]
    if not len(reports.table):
        zero, none = (own.with_values(torch.zeros_like(own.values)) for own in (mean, coarse))
        return Fit(learner.statistics, np.zeros(0), kept, lambda _: zero, none, trials)

    fields = Fields(errors.basis, mean, errors.terrain)
    hybrid = _hybrid(system, fields, prior, reports, learner.statistics)
    solved = hybrid.fit(learner, random)
    used, weight = solved.problem.statistics, solved.problem.weight
    added = errors.static(used) * errors.added_share(used) ** 2
    model_error = coarse.with_values(errors.fields([solved.increment.static], added))
    if kept < 1 and settings.ensemble.relaxation is None:
        controls = [control for trial in solved.trials for control in trial]
        trials = errors.made_by(controls, used, errors.fields).values.unflatten(0, (-1, 2))
        trials[:, 1].neg_().add_(trials[:, 0])
    if not kept:  # Nothing of the solve's memory need be held then.
        increment = errors.made_by([solved.increment], used, fields)
        return Fit(used, weight, kept, lambda _: increment, model_error, trials)
    problem, start = solved.problem, solved.mean

    def remainder(seen: Tensor) -> State:
        return errors.made_by([hybrid.remainder(problem, start, seen)], used, fields)

    return Fit(used, weight, kept, remainder, model_error, trials)


def _hybrid(
    system: System, fields: Fields, prior: Prior, reports: Reports, statistics: Statistics
) -> Hybrid:
    table, mean, errors, settings = reports.superobs, fields.mean, prior.errors, system.settings
    height = np.log(departures.pressure_of(table) / 100)
    places = Places(table.lat.astype(float), table.lon.astype(float), height)
    fine, coarse = reports.operators(mean), reports.operators(prior.members)

    def static_term() -> StaticTerm:
        jacobian = diags_array(departures.freshness(table, mean)) @ fine.jacobian(mean.values)
        return StaticTerm(errors.basis, mean.grid, fields.maps, places, jacobian)

    def localised_term(own: Localised) -> LocalisedTerm:
        return LocalisedTerm(own, _at_own_times(own, coarse, table), places)

    jobs: list[Callable[[], Any]] = [static_term]
    jobs += [partial(localised_term, own) for own in errors.localised(statistics)]
    static, *localised = side_by_side(mean.values, jobs)
    heavy_tails = settings.method != "letkf"
    return Hybrid(reports, errors, static, localised, settings.analysis.iterations, heavy_tails)


def _at_own_times(errors: Localised, operator: Operator, table: Observations) -> Tensor:
    """The patterns' equivalents (pattern, superob)."""
    path = errors.path or [(errors.states, errors.centre)]
    total = operator(errors.states.values).sub_(operator(errors.centre.values))
    weights = torch.tensor(departures.time_weights(table, [centre for _, centre in path])).to(total)
    if errors.states is path[-1][0]:
        total.mul_(weights[-1])
        path, weights = path[:-1], weights[:-1]
    else:  # What has been done to them since the forecast holds at all times.
        weights[-1] -= 1
    for (states, centre), weight in zip(path, weights, strict=True):
        if weight.any():
            total.addcmul_(operator(states.values).sub_(operator(centre.values)), weight)
    return total.nan_to_num_(0, 0, 0)
