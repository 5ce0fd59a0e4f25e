"""The analysis: the state that is published, and the next cycle's start."""

from __future__ import annotations

from dataclasses import replace
from datetime import datetime, timedelta

import numpy as np
import torch
from torch import Tensor

from firstguess.analysis.initialisation import initialised
from firstguess.analysis.method import Update, update
from firstguess.core import health
from firstguess.core.moisture import bound_humidity
from firstguess.core.regrid import mend_poles, regrid
from firstguess.core.restart import Guess, Restart
from firstguess.core.state import State
from firstguess.core.terrain import Terrain
from firstguess.covariance.reports import ReportErrors
from firstguess.covariance.spread import matching_relaxation, relax
from firstguess.cycling.background import Prior
from firstguess.cycling.forecast import Forecast
from firstguess.cycling.mean import Fit
from firstguess.cycling.system import System
from firstguess.forecast.carried import with_analysis
from firstguess.forecast.learned import Learned
from firstguess.forecast.model import Model
from firstguess.forecast.persistence import Persistence
from firstguess.forecast.surrogate import Surrogate
from firstguess.observing import departures
from firstguess.observing.departures import Reports

_LATENT_RELAXATION = 0.5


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
    increment = regrid(errors.mean.with_values(fit.kept * own), system.grid)
    if fit.kept < 1:
        operator, mean = observed.operator, errors.mean.values
        increment.values.add_(
            fit.remainder((operator(mean + fit.kept * own) - operator(mean))[0]).values
        )
        ensemble.values.add_(regrid(increment, ensemble.grid).values - own)
    if len(fit.trials):
        share = matching_relaxation(now, before, ceiling, fit.trials)
    health.check(ensemble.mean(), "analysis")
    health.check_increment(increment)
    relax(ensemble, now, before, share, ceiling)
    bound_humidity(ensemble)
    health.check(ensemble, "analysis")
    return replace(result, ensemble=ensemble), increment


def hand_over(
    system: System, first: Forecast, terrain: Terrain, ensemble: State, increment: State
) -> tuple[Restart, State, State]:
    """The restart, and the analysis on the state's grid, as it is and as it is published."""
    last = None
    if isinstance(first.origin, Restart):
        last = ensemble.time - timedelta(hours=system.settings.interval)
    trusted = first.mean if _is_balanced(system, first.origin) else None
    analysis = ensemble.mean()
    if first.control:
        analysis = bound_humidity(first.mean.with_values(first.mean.values + increment.values))
    published = bound_humidity(
        initialised(analysis, terrain, trusted, isinstance(first.origin, Guess))
    )
    health.check(published, "analysis")

    if _rings(system.ensemble_model):
        on_its_grid = regrid(trusted, ensemble.grid) if trusted else None
        ensemble = bound_humidity(initialised(ensemble, terrain, on_its_grid))
    control: tuple[State, ...] = ()
    if first.control:
        analysis, published = (
            mend_poles(with_analysis(first.control[-1], state)) for state in (analysis, published)
        )
        control = _history(first.control, published if _rings(system.model) else analysis, last)
    health.check_poles(published)
    return Restart(_history(first.ensemble, ensemble, last), control), analysis, published


def _rings(model: Model) -> bool:
    """Whether it may have gravity waves. Ours have none, and do best from the bare analysis."""
    return not isinstance(model, Learned | Surrogate | Persistence)


def _is_balanced(system: System, origin: Restart | Guess) -> bool:
    """Whether the background is a user's own first guess, or a forecast from a balanced start."""
    if isinstance(origin, Guess):
        return bool(origin.states) and not origin.cold
    return _rings(system.model)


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
