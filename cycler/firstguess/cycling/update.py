"""The analysis: the state that is published, and the next cycle's start."""

from __future__ import annotations

from dataclasses import replace
from datetime import datetime, timedelta

import numpy as np
import torch
from torch import Tensor

from firstguess.analysis.method import Update, update
from firstguess.core import health
from firstguess.core.regrid import mend_poles, regrid
from firstguess.core.restart import Restart
from firstguess.core.state import State
from firstguess.covariance.reports import ReportErrors
from firstguess.covariance.spread import matching_relaxation, relax
from firstguess.cycling.background import Prior
from firstguess.cycling.forecast import Forecast
from firstguess.cycling.humidity import bound_humidity
from firstguess.cycling.mean import Fit
from firstguess.cycling.system import System
from firstguess.forecast.carried import with_analysis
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
