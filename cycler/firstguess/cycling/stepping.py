"""Running a model for some steps, in batches of members, with its bias taken out."""

from __future__ import annotations

from collections.abc import Callable, Iterator, Sequence
from dataclasses import replace
from datetime import datetime, timedelta
from functools import partial

import torch

from firstguess.config.cycle import CycleSettings
from firstguess.core import health
from firstguess.core.mapping import Map
from firstguess.core.moisture import bound_humidity
from firstguess.core.regrid import mend_poles
from firstguess.core.restart import Restart
from firstguess.core.state import State
from firstguess.cycling.model_bias import ModelBias
from firstguess.forecast.learned import Learned
from firstguess.forecast.model import Model
from firstguess.forecast.surrogate import Surrogate
from firstguess_kernels.backend import empty_beside

BATCH = 8  # members in one task; fixed, so that the result is the same wherever tasks run


def onward(model: Model, restart: Restart, hours: int, settings: CycleSettings) -> Iterator[State]:
    """The best estimate after each step from an analysis, corrected as the cycle's own are."""
    best = restart.control or [state.mean() for state in restart.ensemble]
    states, interval = tuple(on_device(best, settings.device)), timedelta(hours=settings.interval)
    bias, like, correct = ModelBias.from_memory(restart.memory), restart.ensemble[-1], None
    for done in range(timedelta(hours=hours) // model.step):
        if bias:
            later = bias.later(done * model.step // interval)
            correct = partial(later.removed, step=model.step, interval=interval, like=like)
        states = advance(model, states, states[-1].time + model.step, map, correct)[0]
        yield physical(states[-1])


def physical(state: State) -> State:
    """A copy that is fit to publish. A model's humidity can be negative, or far too high."""
    return bound_humidity(state.with_values(state.values.clone()))


def on_device(states: Sequence[State], device: str) -> list[State]:
    return [state.with_values(state.values.to(device)) for state in states]


def advance(
    model: Model,
    states: Sequence[State],
    time: datetime,
    mapper: Map,
    correct: Callable[[State], State] | None,
) -> tuple[tuple[State, ...], list[State], list[str]]:
    """Forecast to `time`: the last `history` states, the state at each step, and any warnings."""
    states, path, warnings = list(states), [states[-1]], []
    while states[-1].time < time:
        state, replaced = _without_blown_members(_step(model, states, mapper))
        state = correct(state) if correct else state
        states = [*states[1:], state]
        path.append(state)
        warnings += replaced
    return tuple(states), path, warnings


def _step(model: Model, states: Sequence[State], mapper: Map) -> State:
    latest = states[-1]
    if isinstance(model, Surrogate):  # Its regression needs all the members at once.
        led = [state.select(model.leader.channels) for state in states]
        return mend_poles(model.follow(latest, _step(model.leader, led, mapper)))
    # Our networks take little memory on a GPU, and go one member at a time when compiled.
    values = latest.values
    whole = isinstance(model, Learned) and (not values.is_cpu or model.is_compiled_for(values))
    if latest.members <= BATCH or (whole and mapper is map):
        return _call(model, states)
    # Copies, because a view would carry the whole ensemble to a worker.
    batches = (
        [state.with_values(state.values[start : start + BATCH].clone()) for state in states]
        for start in range(0, latest.members, BATCH)
    )
    values = empty_beside(latest.values, *latest.values.shape)
    for room, part in zip(values.split(BATCH), mapper(partial(_call, model), batches), strict=True):
        room.copy_(part.values)
    return replace(latest, values=values, time=latest.time + model.step)


def _call(model: Model, states: Sequence[State]) -> State:
    with torch.no_grad():
        state = model(states).select(states[-1].channels)
    memory = [x.values.untyped_storage().data_ptr() for x in (state, *states)]
    if memory[0] in memory[1:]:  # It will be changed in place.
        state = state.with_values(state.values.clone())
    return mend_poles(state)


def _without_blown_members(state: State) -> tuple[State, list[str]]:
    """One bad member must not end a year's run: it goes on from the mean of the others."""
    blown = health.faults(state)
    if not blown:
        return state, []
    if 4 * len(blown) > state.members:
        health.check(state, "forecast")
    sound = [member for member in range(state.members) if member not in blown]
    values = state.values.clone()
    values[list(blown)] = values[sound].mean(0)
    warning = f"the forecast blew up, and the others' mean replaced {health.describe(blown)}"
    return state.with_values(values), [warning]
