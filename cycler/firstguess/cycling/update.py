"""The analysis: the state that is published, and the next cycle's start."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace
from datetime import datetime, timedelta
from functools import partial

import numpy as np
import torch
from scipy.sparse import diags_array
from torch import Tensor

from firstguess.analysis.hybrid import Fit, Hybrid, Parts
from firstguess.analysis.method import Update, update
from firstguess.analysis.terms import LocalisedTerm, Places, StaticTerm
from firstguess.core import health
from firstguess.core.regrid import mend_poles, regrid
from firstguess.core.restart import Restart
from firstguess.core.state import State
from firstguess.covariance.background import BackgroundErrors
from firstguess.covariance.learning import Learner
from firstguess.covariance.localised import Localised
from firstguess.covariance.reports import ReportErrors
from firstguess.covariance.spread import matching_relaxation, relax
from firstguess.covariance.synthesis import Fields, node_deviations
from firstguess.cycling.background import Prior
from firstguess.cycling.forecast import Forecast
from firstguess.cycling.humidity import bound_humidity
from firstguess.cycling.methods import own_share
from firstguess.cycling.system import System
from firstguess.forecast.carried import with_analysis
from firstguess.observing import departures
from firstguess.observing.departures import Reports
from firstguess.observing.instrument import Operator
from firstguess_kernels.backend import side_by_side
from firstguess_obsproc.observations import Observations

_LATENT_RELAXATION = 0.5


def fit_mean(
    system: System,
    first: Forecast,
    prior: Prior,
    reports: Reports,
    learner: Learner,
    random: np.random.Generator,
) -> Fit:
    """The hybrid solve, on the state's own grid."""
    if not len(reports.table):
        return Fit.of_nothing(learner.statistics)
    table, mean, errors, settings = reports.superobs, first.mean, prior.errors, system.settings
    height = np.log(departures.pressure_of(table) / 100)
    places = Places(table.lat.astype(float), table.lon.astype(float), height)
    jacobian = reports.operators(mean).jacobian(mean.values)
    jacobian = diags_array(departures.freshness(table, mean)) @ jacobian
    maps = errors.basis.plane_maps(mean, errors.terrain)
    static = StaticTerm(errors.basis, mean.grid, maps, places, jacobian)
    operator = reports.operators(prior.members)
    localised = [
        LocalisedTerm(own, _at_own_times(own, operator, table), places)
        for own in errors.localised(learner.statistics)
    ]
    heavy_tails = settings.method != "letkf"
    hybrid = Hybrid(reports, errors, static, localised, settings.analysis.iterations, heavy_tails)
    fit = hybrid.fit(learner, random)
    return fit if 0 < own_share(settings, system.analysis) < 1 else replace(fit, remainder=None)


def _at_own_times(errors: Localised, operator: Operator, table: Observations) -> Tensor:
    """The patterns' equivalents (superob, pattern)."""
    total = operator(errors.states.values) - operator(errors.centre.values)
    if errors.path:
        times = [centre for _, centre in errors.path]
        weights = torch.tensor(departures.time_weights(table, times)).to(total)
        weights[-1] -= 1
        for (states, centre), weight in zip(errors.path, weights, strict=True):
            if weight.any():
                total.addcmul_(operator(states.values) - operator(centre.values), weight)
    return total.nan_to_num_(0, 0, 0).T


def analysed(
    system: System,
    first: Forecast,
    prior: Prior,
    members: State,
    reports: Reports,
    fit: Fit,
    seed: int,
) -> tuple[Update, State]:
    """The analysis ensemble, and the mean's increment on the state's grid."""
    errors, relaxation = prior.errors, system.settings.ensemble.relaxation
    error = ReportErrors(reports.table).total(fit.used.reports) / np.sqrt(fit.weight)
    observed = departures.observed_of(reports, error, errors.mean)
    weight = np.zeros(len(observed))  # A superob is as sound as the best of its reports.
    np.maximum.at(weight, reports.superob, fit.weight)
    observed = replace(observed, weight=torch.tensor(weight).to(observed.error))
    past = first.origin if isinstance(first.origin, Restart) else None
    result = update(system.analysis, past, members, observed, seed)
    ensemble, before, ceiling = mend_poles(result.ensemble), members.spread(), prior.usual(fit.used)
    own, now = ensemble.mean().values - errors.mean.values, ensemble.spread()

    share: Tensor | float = _LATENT_RELAXATION if relaxation is None else relaxation
    if (kept := own_share(system.settings, system.analysis)) == 1:
        increment = regrid(errors.mean.with_values(own), system.grid)
    else:
        parts, operator = fit.increment, observed.operator
        if fit.remainder:
            seen = operator(errors.mean.values + kept * own) - operator(errors.mean.values)
            parts = fit.remainder(seen[0])
        increment = _total(Fields(errors.basis, first.mean, errors.terrain), errors.mean, *parts)
        if kept:
            increment.values.add_(regrid(errors.mean.with_values(kept * own), system.grid).values)
        ensemble.values.add_(regrid(increment, ensemble.grid).values - own)
        if relaxation is None and fit.trials:
            trials = side_by_side(own, [partial(_tried, errors, trial) for trial in fit.trials])
            share = matching_relaxation(now, before, ceiling, trials)
    health.check(ensemble.mean(), "analysis")
    health.check_increment(increment)
    relax(ensemble, now, before, share, ceiling)
    bound_humidity(ensemble)
    health.check(ensemble, "analysis")
    return replace(result, ensemble=ensemble), increment


def _tried(errors: BackgroundErrors, trial: Sequence[Parts]) -> list[Tensor]:
    return [_total(errors.fields, errors.mean, *parts).values[0] for parts in trial]


def model_error(errors: BackgroundErrors, fit: Fit) -> State:
    """The part of the increment that mends what the forecast added, on the ensemble's grid.

    The rest mends what it inherited. Taken for the model's, that would pile up far from reports.
    """
    roots = node_deviations(errors.basis, errors.added_share(fit.used), errors.mean.values)
    own = [part * root**2 for part, root in zip(fit.increment[0], roots, strict=False)]
    return _total(errors.fields, errors.mean, own, None)


def _total(fields: Fields, coarse: State, static: list[Tensor], ensemble: Tensor | None) -> State:
    like = fields.mean
    total = fields(static)[None] if static else torch.zeros_like(like.values)
    if ensemble is not None:
        total += regrid(coarse.with_values(ensemble[None]), like.grid).values
    return like.with_values(total)


def hand_over(
    system: System, first: Forecast, ensemble: State, increment: State
) -> tuple[Restart, State]:
    """The restart, and the analysis on the state's grid."""
    analysis, last = ensemble.mean(), None
    if isinstance(first.origin, Restart):
        last = analysis.time - timedelta(hours=system.settings.interval)
    control: tuple[State, ...] = ()
    if first.control:
        analysis = first.mean.with_values(first.mean.values + increment.values)
        bound_humidity(analysis)
        health.check(analysis, "analysis")
        analysis = mend_poles(with_analysis(first.control[-1], analysis))
        control = _history(first.control, analysis, last)
    health.check_poles(analysis)
    return Restart(_history(first.ensemble, ensemble, last), control), analysis


def _history(
    states: tuple[State, ...], analysis: State, last: datetime | None
) -> tuple[State, ...]:
    """The input times of the next forecast, given the time of the last analysis.

    Models with two of them learned from pairs of analyses. An earlier state that is a mere
    forecast or guess takes this increment too, or the model would read it as a tendency.
    """
    earlier = (
        state
        if last is not None and state.time <= last
        else state.with_values(state.values + (analysis.values - states[-1].values))
        for state in states[:-1]
    )
    return (*earlier, analysis)
