"""One cycle: forecast, check the observations, analyse. It knows no files and no clock."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, replace
from datetime import datetime
from functools import partial
from time import perf_counter
from typing import Any, NamedTuple

import numpy as np
import pyarrow as pa
import torch

from firstguess.analysis.hybrid import Fit, solve
from firstguess.analysis.variational_qc import REJECTION_WEIGHT
from firstguess.core.restart import Guess, Restart
from firstguess.core.state import State
from firstguess.covariance.background import BackgroundErrors
from firstguess.covariance.observation import ObsErrors
from firstguess.covariance.summary import describe
from firstguess.covariance.tuning import Tuner
from firstguess.cycling import trailing
from firstguess.cycling.background import Background, background_errors, forecast
from firstguess.cycling.inflation import add_model_error, published_spread
from firstguess.cycling.learning import learn
from firstguess.cycling.quality_control import Checks, quality_control, screen
from firstguess.cycling.start import Kind, Start, start_from
from firstguess.cycling.stepping import physical
from firstguess.cycling.system import System
from firstguess.cycling.update import hand_over, update_members
from firstguess.observing.departures import as_array
from firstguess.observing.feedback import Expected, divergence_warnings, feedback_table, summarise
from firstguess.observing.space import ObsSpace
from firstguess_kernels.backend import return_freed_memory, together
from firstguess_kernels.transfers import moved
from firstguess_obsproc.grid import Floats
from firstguess_obsproc.observations import Observations
from firstguess_obsproc.qc import Fate, Fates


@dataclass(frozen=True)
class Cycle:
    analysis: State  # one member each, on the state's grid
    background: State
    spread: State
    observations: Observations  # those that thinning left, which are the rows of `feedback`
    feedback: pa.Table
    restart: Restart
    summary: dict[str, Any]
    warnings: list[str]
    timings: dict[str, float]  # seconds


class Solved(NamedTuple):
    """A cycle as far as the hybrid solve."""

    start: Start
    background: Background
    B: BackgroundErrors
    members: State
    obs: ObsSpace
    checks: Checks
    tuner: Tuner
    fit: Fit
    random: np.random.Generator  # for the rest of the cycle


def solve_mean(
    system: System,
    time: datetime,
    previous: Restart | Guess,
    observations: Observations,
    files: Sequence[tuple[str, int]],
    timings: dict[str, float],
) -> Solved:
    settings = system.settings
    random = np.random.default_rng([settings.seed, int(f"{time:%Y%m%d%H}")])
    with _timed(timings, "forecast"):
        start = start_from(system, previous, time)
        background, memory = forecast(system, start, time), start.memory
    with _timed(timings, "qc"):
        sound, errors = together(
            background.members.values,
            partial(screen, system, observations, background, memory),
            partial(background_errors, system, start, background),
        )
        B, members = errors
        obs, checks = quality_control(system, sound, files, B, memory)
    with _timed(timings, "analysis"):
        tuner = Tuner(memory.statistics, system.prior, B.static.cold, checks.stations)
        fit = solve(B, obs, tuner, system.method.heavy_tails, settings.analysis.iterations, random)
    return Solved(start, background, B, members, obs, checks, tuner, fit, random)


def run_cycle(
    system: System,
    time: datetime,
    previous: Restart | Guess,
    observations: Observations,
    files: Sequence[tuple[str, int]] = (),
) -> Cycle:
    """The same seed, time and inputs give the same result. No observations give the forecast.

    `files` has the name and the number of rows of each input, in the order of `observations`.
    """
    settings, timings = system.settings, dict[str, float]()
    solved = solve_mean(system, time, previous, observations, files, timings)
    start, background, B, members, obs, checks, tuner, fit, random = solved
    warnings, θ = list(background.warnings), fit.statistics
    with _timed(timings, "analysis"):
        departures, (fate, weight) = checks.departures, _final_fates(checks, fit)
        error = ObsErrors(departures.table).total(θ.reports)
        expected = Expected(error, B.std_at(departures.jacobian, θ), weight)
        return_freed_memory()
    if system.method.dynamics:
        with _timed(timings, "window"):
            used = fate[departures.rows] == Fate.USED
            fit, window, faults = trailing.corrected(system, start, fit, departures, expected, used)
            warnings += faults
    with _timed(timings, "perturbations"):
        if start.kind != Kind.ENSEMBLE:
            members = add_model_error(members, B, θ, settings.seed, system.mapper)
    with _timed(timings, "members"):
        seed = int(random.integers(2**62))
        update, increment = update_members(system, start, members, B, obs, fit, seed)
        restart, bare, analysis = hand_over(system, start, background, update.ensemble, increment)
    with _timed(timings, "feedback"):
        published = analysis.select(system.channels)
        feedback = feedback_table(
            checks.table, fate, checks.withheld, departures, expected, published, members, random
        )
        warnings += update.warnings
        warnings += [group["warning"] for group in checks.groups.entries]
        cold = B.static.cold
        warnings += divergence_warnings(departures, expected, fate, checks.voice, members, cold)
        memory = learn(system, start, B, checks, expected, tuner, fit, bare)
        tensors = update.memory | memory.tensors(system)
        if system.method.dynamics and not cold:  # Its errors are too large to carry linearly.
            tensors |= trailing.remembered(system, window, restart.ensemble[-1])

    summary = summarise(feedback) | {"superobs": len(obs.H), "thinned": checks.thinned}
    summary |= {"groups": checks.groups.entries, "in_doubt": checks.in_doubt}
    # The trajectory has only the analysed channels.
    first_guess = physical(background.control[-1]) if background.control else background.mean
    spread = published_spread(update.ensemble, memory.terrain)
    analysis, first_guess, spread = _on_host(analysis, first_guess, spread)
    return Cycle(
        analysis=analysis,
        background=first_guess,
        spread=spread,
        observations=checks.table,
        feedback=feedback,
        restart=replace(restart, memory=tensors),
        summary=summary | describe(B, θ, obs.table),
        warnings=warnings,
        timings=timings,
    )


def _final_fates(checks: Checks, fit: Fit) -> tuple[Fates, Floats]:
    """With each departure's weight. One that was left none is rejected by its buddies after all."""
    fate, rows = checks.fate.copy(), checks.departures.rows
    used, weight = fate[rows] == Fate.USED, np.zeros(len(rows))
    weight[used] = as_array(fit.weight)
    fate[rows[used & (weight < REJECTION_WEIGHT)]] = Fate.BUDDY
    return fate, weight


def _on_host(*states: State) -> Iterator[State]:
    return map(State.with_values, states, moved([state.values for state in states], "cpu"))


@contextmanager
def _timed(timings: dict[str, float], stage: str) -> Iterator[None]:
    start = perf_counter()
    yield
    if torch.cuda.is_initialized():
        torch.cuda.synchronize()
    timings[stage] = timings.get(stage, 0) + perf_counter() - start
