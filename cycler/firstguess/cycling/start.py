"""What a cycle starts from: the last restart, or a run's first guess."""

from __future__ import annotations

from dataclasses import dataclass, replace
from datetime import datetime
from enum import Enum, auto

from firstguess.core import health
from firstguess.core.regrid import mend_poles, regrid
from firstguess.core.restart import Guess, Restart
from firstguess.core.state import State
from firstguess.cycling.memory import Memory, recall
from firstguess.cycling.system import System
from firstguess.forecast.carried import completed
from firstguess.forecast.inputs import check_inputs, input_times
from firstguess_obsproc.errors import InputError


class Kind(Enum):
    COLD = auto()  # the weather of another day, or the climate
    GUESS = auto()  # one state that is valid at the analysis time
    ENSEMBLE = auto()  # members that are, and that already hold all of their error
    RESTART = auto()  # the last cycle's analysis


@dataclass(frozen=True)
class Start:
    kind: Kind
    states: Restart
    memory: Memory


def start_from(system: System, previous: Restart | Guess, time: datetime) -> Start:
    if isinstance(previous, Restart):
        kind, states, memory = Kind.RESTART, previous, recall(system, previous.memory)
    else:
        kind = Kind.COLD if previous.cold or not previous.states else Kind.GUESS
        kind = Kind.ENSEMBLE if any(state.members > 1 for state in previous.states) else kind
        states = _first_ensemble(system, previous, time)
        memory = recall(system, {}, previous.terrain)
    statistics = system.prior.held(memory.statistics, kind == Kind.COLD)
    return Start(kind, states, replace(memory, statistics=statistics))


def _first_ensemble(system: System, guess: Guess, time: datetime) -> Restart:
    """Members that all equal the guess. They get their spread once its error has been learned."""
    states = _dated(system, guess, time)
    for state in states:
        if faults := health.faults(state):
            raise InputError(
                f"the first guess is not physical ({faults[min(faults)]}): check its units"
            )

    model, members = system.ensemble_model, system.settings.ensemble.members
    centre = regrid(states[-1].select(system.channels), model.grid)
    ensemble = centre
    if centre.members == 1:
        ensemble = centre.with_values(centre.values.expand(members, -1, -1, -1))
    history = []
    for earlier in input_times(model, time)[:-1]:
        past = next((state for state in states if state.time == earlier), states[-1])
        change = regrid(past.select(system.channels), model.grid).values - centre.values
        history.append(replace(ensemble, values=ensemble.values + change, time=earlier))
    return Restart((*history, ensemble), states if system.has_control else ())


def _dated(system: System, guess: Guess, time: datetime) -> tuple[State, ...]:
    """The guess at each time that the model starts from."""
    states = guess.states
    if not states:
        from firstguess.forecast.climatology import climatology

        states = (climatology(time, system.grid, system.channels),)
    if guess.cold or not guess.states:
        states = tuple(replace(states[-1], time=t) for t in input_times(system.model, time))
    if states[-1].time != time:
        raise InputError(
            f"the first guess is valid at {states[-1].time:%Y%m%d%H}, not at {time:%Y%m%d%H}: "
            "give it as a cold start instead"
        )
    states = tuple(completed(system.model, state) for state in states)
    check_inputs(system.model, states)
    chosen = (state.select(system.model.channels) for state in states)
    return tuple(
        mend_poles(state.with_values(state.values.to(system.settings.device, copy=True)))
        for state in chosen
    )
