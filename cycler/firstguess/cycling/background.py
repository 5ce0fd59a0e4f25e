"""From the start of a cycle to its background, and the errors of that."""

from __future__ import annotations

from dataclasses import dataclass, replace
from datetime import datetime, timedelta
from functools import partial

from firstguess.config.timetable import REACH
from firstguess.core.regrid import regrid
from firstguess.core.state import State
from firstguess.covariance.background import BackgroundErrors
from firstguess.covariance.localised import Ensemble
from firstguess.covariance.static import Static
from firstguess.covariance.term import Covariance
from firstguess.cycling import inflation
from firstguess.cycling.start import Kind, Start
from firstguess.cycling.stepping import advance, on_device, physical
from firstguess.cycling.system import System
from firstguess.forecast.carried import Sharing

_GAUSSIAN = 0.7  # the length of a Gaussian localisation, for each km of the filter's half-width


@dataclass(frozen=True)
class Background:
    """States are oldest first, one step of their model apart."""

    ensemble: tuple[State, ...]  # the model's input times, up to the analysis time
    control: tuple[State, ...]  # likewise, with carried channels; only if the system has one
    trajectory: tuple[State, ...]  # the best estimate through the window, one member each
    path: tuple[State, ...]  # the members through the window, up to the analysis time
    window: tuple[datetime, datetime]  # Reports count from the first up to, but not at, the second.
    warnings: tuple[str, ...] = ()

    @property
    def members(self) -> State:
        return self.ensemble[-1]

    @property
    def mean(self) -> State:
        """The best estimate at the analysis time."""
        return next(state for state in self.trajectory if state.time == self.members.time)


def forecast(system: System, start: Start, time: datetime) -> Background:
    past, device = start.states, system.settings.device
    window = (min(past.ensemble[-1].time + REACH, time - REACH), time + REACH)
    interval, correct = timedelta(hours=system.settings.interval), None
    if bias := start.memory.model_bias:
        step, like = system.model.step, past.ensemble[-1]
        correct = partial(bias.removed, step=step, interval=interval, like=like)

    members, model = on_device(past.ensemble, device), system.ensemble_model
    control: tuple[State, ...] = ()
    if system.has_control:
        earlier = on_device(past.control, device)
        control, best, _ = advance(system.model, earlier, time, map, correct)
        if isinstance(model, Sharing):
            model = replace(model, control=(*earlier, *best))
        # The members are centred on the control, and so need no correction.
        ensemble, path, warnings = advance(model, members, time, system.mapper, None)
        ensemble = (*ensemble[:-1], _centred_on(ensemble[-1], control[-1]))
    else:
        ensemble, path, warnings = advance(model, members, time, system.mapper, correct)
        best = [state.mean() for state in path]

    # One more step, of one member, gives the background of the reports after the analysis time.
    # The tendencies of a cold start belong to another day's weather.
    if start.kind != Kind.COLD:
        centre = control or (*(state.mean() for state in ensemble[:-1]), best[-1])
        best += advance(system.model, centre, window[1], map, correct)[1][1:]
    trajectory = tuple(physical(state.select(system.channels)) for state in best)
    return Background(ensemble, control, trajectory, tuple(path), window, tuple(warnings))


def background_errors(
    system: System, start: Start, background: Background
) -> tuple[BackgroundErrors, State]:
    """B, and the members with the error that they inherited. It may inflate them in place."""
    members, settings = background.members, system.settings
    mean = members.mean()
    static = Static(system.basis, start.memory.terrain, mean, cold=start.kind == Kind.COLD)
    if start.kind == Kind.COLD:
        return BackgroundErrors(static), members

    terms: list[Covariance] = []
    if start.kind != Kind.GUESS:
        if start.kind == Kind.RESTART:
            if len(background.ensemble) > 1:  # The earlier input time will need to see the change.
                members = members.with_values(members.values.clone())
            growth = inflation.storm_track_growth(mean.grid, timedelta(hours=settings.interval))
            factor = growth if system.damps_members else 1.0
            spread = inflation.multiply(members, factor, static)
        else:
            spread = members.spread()
        static = static.inheriting(spread, start.memory.statistics)
        length_km, depth = _GAUSSIAN * settings.analysis.horizontal_km, settings.analysis.vertical
        terms.append(Ensemble.of((*background.path[:-1], members), length_km, depth))
    terms += [make(mean) for make in system.method.terms]
    return BackgroundErrors(static, terms), members


def _centred_on(ensemble: State, control: State) -> State:
    shift = regrid(control.select(ensemble.channels), ensemble.grid).values - ensemble.mean().values
    return ensemble.with_values(ensemble.values + shift)
