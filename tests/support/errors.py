"""Simulated errors, and small systems that analyse them."""

from dataclasses import replace
from datetime import timedelta

import numpy as np

from firstguess.config.cycle import CycleSettings
from firstguess.core.restart import Guess
from firstguess.core.terrain import load_terrain
from firstguess.covariance.basis import Basis
from firstguess.covariance.statistics import forecast_variance
from firstguess.covariance.synthesis import Synthesiser
from firstguess.cycling.cycle import run_cycle
from firstguess.cycling.system import build_system
from firstguess.observing.instruments import operator_for
from support.atmosphere import NOON, resting

STEP = timedelta(hours=6)


def system_for(names, **keys):
    keys = {"grid": 10, "ensemble": {"members": 8}} | keys
    return build_system(CycleSettings(model="persistence", channels=names.split(), **keys))


def first_cycle(names, table, cold=False, **keys):
    system = system_for(names, **keys)
    return run_cycle(system, NOON, Guess((resting(names, system.grid.spacing),), cold), table)


def cycles(system, tables, guess=None):
    """One cycle for each table, whatever its times. The first starts from air at rest."""
    names = " ".join(channel.name for channel in system.channels)
    previous, made = guess or Guess((resting(names, system.grid.spacing),), cold=False), []
    for n, table in enumerate(tables):
        time = NOON + n * STEP
        stamps = np.full(len(table), np.datetime64(int(time.timestamp()), "s"))
        made.append(run_cycle(system, time, previous, replace(table, time=stamps)))
        previous = made[-1].restart
    return made


def scattered(count, seed=0):
    """Columns of places that are even over the globe."""
    random = np.random.default_rng(seed)
    lat = np.degrees(np.arcsin(random.uniform(-1, 1, count)))
    return {"lat": lat, "lon": random.uniform(0, 360, count)}


def with_error(state, size, random):
    """The state plus a forecast's error of the built-in shapes."""
    basis = Basis(state.grid, state.channels)
    variance = size**2 * forecast_variance(basis.modes, {})
    error = Synthesiser(basis, state, load_terrain()).draw(variance, 1, random)
    return state.with_values(state.values + error)


def seen(table, truth, noise):
    """The table with the truth's values, plus `noise`."""
    exact = operator_for(table, truth, load_terrain())(truth.values)[0].numpy()
    return replace(table, value=(exact + noise).astype(np.float32))
