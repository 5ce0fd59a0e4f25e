"""The analysis: the state that is published, and the next cycle's start."""

from __future__ import annotations

from dataclasses import replace
from datetime import datetime, timedelta

import torch

from firstguess.analysis.method import Update, update
from firstguess.analysis.static import static_increment
from firstguess.core import health
from firstguess.core.regrid import regrid
from firstguess.core.restart import Restart
from firstguess.core.state import State
from firstguess.covariance.spread import relaxed
from firstguess.cycling.background import MODEL_ERROR, Prior
from firstguess.cycling.forecast import Forecast
from firstguess.cycling.humidity import bound_humidity
from firstguess.cycling.methods import HYBRID
from firstguess.cycling.system import System
from firstguess.observing.observed import Observed


def analysed(
    system: System, first: Forecast, prior: Prior, observed: Observed, seed: int
) -> Update:
    """The method's ensemble, centred on the hybrid analysis, with its spread relaxed."""
    past = first.origin if isinstance(first.origin, Restart) else None
    result = update(system.analysis, past, prior.ensemble, observed, seed)
    ensemble = result.ensemble
    health.check(ensemble, "analysis")
    settings = system.settings.analysis
    if system.settings.method in HYBRID and settings.static_share and len(observed):
        own = ensemble.mean().values
        centre = own.lerp(prior.mean.values, settings.static_share)
        centre += static_increment(centre, prior.static, observed, settings.iterations)
        ensemble.values.add_(centre - own)
    usual = prior.size * system.errors.forecast.deviation(prior.mean)
    ensemble = relaxed(ensemble, prior.spread, usual, system.settings.ensemble.relaxation)
    bound_humidity(ensemble)
    health.check(ensemble, "analysis")
    return replace(result, ensemble=ensemble)


def hand_over(
    system: System, first: Forecast, prior: Prior, result: Update
) -> tuple[Restart, State]:
    """The restart, and the analysis on the state's grid."""
    ensemble = result.ensemble
    analysis = ensemble.mean()
    increment = analysis.with_values(analysis.values - prior.mean.values)
    health.check_increment(increment)
    last = None
    if isinstance(first.origin, Restart):
        last = analysis.time - timedelta(hours=system.settings.interval)

    control: tuple[State, ...] = ()
    if first.control:
        analysis = first.mean.with_values(first.mean.values + regrid(increment, system.grid).values)
        bound_humidity(analysis)
        health.check(analysis, "analysis")
        control = _history(first.control, analysis, last)
    memory = result.memory | {MODEL_ERROR: torch.tensor(prior.size, dtype=torch.float64)}
    return Restart(_history(first.ensemble, ensemble, last), control, memory), analysis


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
