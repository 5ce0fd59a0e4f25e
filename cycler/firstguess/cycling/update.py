"""The analysis ensemble, the state that is published, and the next cycle's start."""

from __future__ import annotations

from dataclasses import replace
from datetime import datetime, timedelta

from firstguess.analysis.hybrid import Fit, residual_increment
from firstguess.analysis.initialisation import initialised
from firstguess.analysis.method import Update, update
from firstguess.core import health
from firstguess.core.moisture import bound_humidity
from firstguess.core.regrid import mend_poles, regrid
from firstguess.core.restart import Restart
from firstguess.core.state import State
from firstguess.covariance.background import BackgroundErrors
from firstguess.covariance.observation import ObsErrors
from firstguess.cycling import inflation
from firstguess.cycling.background import Background
from firstguess.cycling.start import Kind, Start
from firstguess.cycling.system import System
from firstguess.forecast.carried import with_analysis
from firstguess.forecast.learned import Learned
from firstguess.forecast.model import Model
from firstguess.forecast.persistence import Persistence
from firstguess.forecast.surrogate import Surrogate
from firstguess.observing.space import ObsSpace
from firstguess_kernels.transfers import uploaded


def update_members(
    system: System,
    start: Start,
    members: State,
    B: BackgroundErrors,
    obs: ObsSpace,
    fit: Fit,
    seed: int,
) -> tuple[Update, State]:
    """The analysis ensemble, and the increment on the state's grid that it is centred by."""
    method, settings, mean = system.method, system.settings, B.static.mean
    (error,) = uploaded(fit.weight, ObsErrors(obs.table).total(fit.statistics.reports))
    past = start.states if start.kind == Kind.RESTART else None
    result = update(method.members, past, members, obs.observed(error, fit.weight, mean), seed)
    ensemble = mend_poles(result.ensemble)

    shift, increment = ensemble.mean().values - mean.values, fit.increment
    if method.gain:
        increment = regrid(mean.with_values(method.gain * shift), system.grid)
    if 0 < method.gain < 1:
        explained = obs.H.at(mean.with_values(mean.values + method.gain * shift)) - obs.H.at(mean)
        rest = residual_increment(B, obs, fit, explained[0], settings.analysis.iterations)
        increment.values.add_(rest.values)
    ensemble.values.add_(regrid(increment, ensemble.grid).values - shift)
    health.check(ensemble.mean(), "analysis")
    health.check_increment(increment)

    inflation.relax(ensemble, members.spread(), B, fit, settings.ensemble.relaxation, method.gain)
    health.check(bound_humidity(ensemble), "analysis")
    return replace(result, ensemble=ensemble), increment


def hand_over(
    system: System, start: Start, background: Background, ensemble: State, increment: State
) -> tuple[Restart, State, State]:
    """The restart, and the analysis on the state's grid: bare, and initialised for publishing."""
    mean, terrain = background.mean, start.memory.terrain
    given = start.kind in (Kind.GUESS, Kind.ENSEMBLE)
    trusted = mean if given or (start.kind == Kind.RESTART and _rings(system.model)) else None
    bare = ensemble.mean()
    if background.control:
        bare = bound_humidity(mean.with_values(mean.values + increment.values))
    if _rings(system.ensemble_model):
        on_its_grid = regrid(trusted, ensemble.grid) if trusted else None
        ensemble = bound_humidity(initialised(ensemble, terrain, on_its_grid, given))
    if _rings(system.model) and not background.control:
        published = bound_humidity(ensemble.mean())
    else:
        published = bound_humidity(initialised(bare, terrain, trusted, given))
    health.check(published, "analysis")

    interval = timedelta(hours=system.settings.interval)
    last = mean.time - interval if start.kind == Kind.RESTART else None
    control: tuple[State, ...] = ()
    if background.control:
        published = onward = mend_poles(with_analysis(background.control[-1], published))
        if not _rings(system.model):
            onward = mend_poles(with_analysis(background.control[-1], bare))
        control = _history(background.control, onward, last)
    health.check_poles(published)
    return Restart(_history(background.ensemble, ensemble, last), control), bare, published


def _rings(model: Model) -> bool:
    """Whether it may have gravity waves. Ours have none, and do best from the bare analysis."""
    return not isinstance(model, Learned | Surrogate | Persistence)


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
