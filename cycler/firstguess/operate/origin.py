"""Reading what a cycle starts from: the previous restart, or the run's guess."""

from __future__ import annotations

import logging
from collections.abc import Sequence
from dataclasses import replace
from datetime import datetime, timedelta
from pathlib import Path

from firstguess.config.run import Config
from firstguess.core.errors import RunError
from firstguess.core.fields import as_state
from firstguess.core.restart import Guess, Restart
from firstguess.core.state import State
from firstguess.core.terrain import read_terrain
from firstguess.cycling.system import System
from firstguess.forecast.carried import maps_of, required_channels, state_of
from firstguess.forecast.climatology import climatology
from firstguess.forecast.inputs import input_times
from firstguess.forecast.model import Model
from firstguess.inputs.carried import BOUNDARY, Warn, latest_fields
from firstguess.inputs.provider import Provider
from firstguess.operate.position import Position
from firstguess.store.layout import iso
from firstguess_obsproc.channels import Channels
from firstguess_obsproc.errors import IncompleteError, InputError
from firstguess_obsproc.fields import Archive, open_archive
from firstguess_obsproc.fields.archive import describe

log = logging.getLogger(__name__)


def starting_point(
    position: Position,
    system: System,
    time: datetime,
    provider: Provider | None,
    warn: Warn = log.warning,
) -> Restart | Guess:
    """With fresh sea and land fields. `warn` is told where the model's own have to serve."""
    config, model = position.config, system.model

    def refreshed(states: Sequence[State]) -> tuple[State, ...]:
        return tuple(_refreshed(state, config, model, provider, warn) for state in states)

    if position.previous:
        restart = position.previous.restart()
        return replace(restart, control=refreshed(restart.control))
    guess = read_guess(config, system, time, provider)
    if not outside_channels(model, system.channels):
        return guess
    if guess.cold:  # Whatever its own date, it gets the sea of the run's start.
        rough = guess.states[0] if guess.states else climatology(time, system.grid, system.channels)
        return replace(guess, states=refreshed([replace(rough, time=time)]))
    return replace(guess, states=refreshed(guess.states))


def outside_channels(model: Model, held: Channels) -> Channels:
    """What is taken from files for a state that holds these channels: its sea and land, and
    anything else that it lacks and the model cannot do without."""
    lacking = set(required_channels(model)).difference(held)
    return tuple(c for c in model.channels if c in BOUNDARY or c in lacking)


def _refreshed(
    state: State, config: Config, model: Model, provider: Provider | None, warn: Warn
) -> State:
    wanted, maps = outside_channels(model, state.channels), maps_of(state)
    required = [channel for channel in required_channels(model) if channel not in maps]
    max_age = timedelta(days=config.carried_days)
    fields = latest_fields(config.carried, wanted, state.time, state.grid, max_age, warn)
    if provider and (rest := tuple(channel for channel in wanted if channel not in fields)):
        optional = not set(rest).intersection(required)
        try:
            downloads = provider.carried(state.time, rest, optional)
        except (IncompleteError, RunError) as error:
            if not optional:
                raise
            warn(f"{describe(rest)} not refreshed: {str(error).splitlines()[0]}")
        else:
            fields |= latest_fields(downloads, rest, state.time, state.grid, max_age, warn)
    if missing := [channel for channel in required if channel not in fields]:
        guess = config.cold_start or ", ".join(map(str, config.first_guess)) or "the first guess"
        raise InputError(
            f"{guess}: lacks {describe(missing)} for {iso(state.time)}, which the model needs; "
            "name files that have them with --set carried=PATH"
        )
    if not fields:
        return state
    for channel, field in fields.items():
        log.debug("%s: %s of %s, from %s", iso(state.time), channel, iso(field.time), field.origin)
        maps[channel] = field.values
    return state_of(maps, state, tuple(c for c in model.channels if c in maps))


def read_guess(config: Config, system: System, start: datetime, provider: Provider | None) -> Guess:
    """It has every analysed channel, and whichever carried ones its files hold."""
    carries = system.channels != system.model.channels
    if config.cold_start:
        archive = open_archive(config.cold_start, carried=carries)
        # Of several dates, the nearest in the year has the most similar climate.
        time = min(archive.times, key=lambda t: _seasons_apart(t, start))
        state = _read(archive, time, system)
        return Guess((state,), cold=True, terrain=read_terrain([config.cold_start], system.grid))

    times = input_times(system.model, start)
    paths: Sequence[Path] = config.first_guess
    if not paths and provider:
        paths = provider.first_guess(times, system.channels)
    if not paths:
        return Guess((), cold=True)
    archive = open_archive(paths, carried=carries)
    if not set(times) <= set(archive.times):
        held = ", ".join(map(iso, archive.times[:4])) + (", ..." if archive.times[4:] else "")
        raise InputError(
            f"{archive.name}: valid at {held}, but the run needs {' and '.join(map(iso, times))}. "
            "Give fields for that, change --start, or use --cold-start for a rough guess"
        )
    archive.require_moments(system.channels)
    states = (_read(archive, time, system) for time in times)
    return Guess(tuple(states), cold=False, terrain=read_terrain(paths, system.grid))


def _seasons_apart(one: datetime, other: datetime) -> timedelta:
    year = timedelta(days=365.25)
    return min((one - other) % year, (other - one) % year)


def _read(archive: Archive, time: datetime, system: System) -> State:
    wanted = {*system.channels, *archive.channels_at(time)}
    channels = tuple(channel for channel in system.model.channels if channel in wanted)
    return as_state(archive.read(time, channels, system.grid))
