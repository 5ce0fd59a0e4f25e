"""Reading what a cycle starts from: the previous restart, or the run's guess."""

from __future__ import annotations

from collections.abc import Sequence
from datetime import datetime, timedelta
from pathlib import Path

from firstguess.config.run import Config
from firstguess.core.fields import as_state
from firstguess.core.restart import Guess, Restart
from firstguess.core.state import State
from firstguess.core.terrain import read_terrain
from firstguess.cycling.system import System
from firstguess.forecast.carried import required_channels
from firstguess.forecast.inputs import input_times
from firstguess.inputs.source import Source
from firstguess.operate.position import Position
from firstguess.store.layout import iso
from firstguess_obsproc.errors import InputError
from firstguess_obsproc.fields import Archive, open_archive


def starting_point(
    position: Position, system: System, time: datetime, source: Source | None
) -> Restart | Guess:
    if position.previous:
        return position.previous.restart()
    return _read_guess(position.config, system, time, source)


def _read_guess(config: Config, system: System, start: datetime, source: Source | None) -> Guess:
    carries = system.channels != system.model.channels
    if config.cold_start:
        archive = open_archive(config.cold_start, carried=carries)
        # Of several dates, the nearest in the year has the most similar climate.
        time = min(archive.times, key=lambda t: _seasons_apart(t, start))
        state = _read(archive, time, system)
        return Guess((state,), cold=True, terrain=read_terrain([config.cold_start], system.grid))

    times = input_times(system.model, start)
    paths: Sequence[Path] = config.first_guess
    if not paths and source:
        paths = source.first_guess(times, required_channels(system.model))
    if not paths:
        return Guess((), cold=True)
    archive = open_archive(paths, carried=carries)
    if not set(times) <= set(archive.times):
        held = ", ".join(map(iso, archive.times[:4])) + (", ..." if archive.times[4:] else "")
        raise InputError(
            f"{archive.name}: valid at {held}, but the run needs {' and '.join(map(iso, times))}. "
            "Give fields for that, change --start, or use --cold-start for a rough guess"
        )
    states = (_read(archive, time, system) for time in times)
    return Guess(tuple(states), cold=False, terrain=read_terrain(paths, system.grid))


def _seasons_apart(one: datetime, other: datetime) -> timedelta:
    year = timedelta(days=365.25)
    return min((one - other) % year, (other - one) % year)


def _read(archive: Archive, time: datetime, system: System) -> State:
    """The channels that the model cannot do without, and those of its others that are there."""
    wanted = {*required_channels(system.model), *archive.channels_at(time)}
    channels = tuple(channel for channel in system.model.channels if channel in wanted)
    return as_state(archive.read(time, channels, system.grid))
