"""One cycle: forecast, check the observations, analyse. It knows no files and no clock."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, replace
from datetime import datetime
from time import perf_counter
from typing import Any

import numpy as np
import pyarrow as pa

from firstguess.core.restart import Guess, Restart
from firstguess.core.state import State
from firstguess.covariance import spread
from firstguess.covariance.background import BackgroundErrors
from firstguess.covariance.learning import Learner
from firstguess.covariance.summary import added_size, describe
from firstguess.cycling.background import prior_for
from firstguess.cycling.checks import Checked, check, final_fates, outcome_of
from firstguess.cycling.forecast import forecast, physical
from firstguess.cycling.mean import Fit, fit_mean
from firstguess.cycling.memory import Memory, recall
from firstguess.cycling.model_bias import ModelBias
from firstguess.cycling.system import System
from firstguess.cycling.thinning import thinned
from firstguess.cycling.update import analysed, hand_over
from firstguess.observing.biases import Biases
from firstguess.observing.feedback import Outcome, divergence_warnings, feedback_table, summarise
from firstguess_kernels.backend import return_freed_memory
from firstguess_obsproc.groups import Index
from firstguess_obsproc.observations import Observations
from firstguess_obsproc.qc import Fate

_FLATTERING = 0.75  # A first guess with less than this share of a forecast's error may be none.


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
    random = np.random.default_rng([settings.seed, int(f"{time:%Y%m%d%H}")])

    with _timed(timings, "forecast"):
        memory = recall(system, previous)
        first = forecast(system, previous, time, memory.model_bias)
    with _timed(timings, "perturbations"):
        prior = prior_for(system, first, memory)
    with _timed(timings, "qc"):
        observations, file, spared = _thinned(system, first.window, observations, files)
        paths = [path for path, _ in files]
        checked = check(system, first, prior.errors, memory, observations, file, paths)
    with _timed(timings, "analysis"):
        learner = Learner(memory.statistics, prior.errors, checked.teachers)
        fit = fit_mean(system, first.mean, prior, checked.reports, learner, random)
        return_freed_memory()
    with _timed(timings, "perturbations"):
        members = prior.completed(fit.used)
    with _timed(timings, "members"):
        seed = int(random.integers(2**62))
        update, increment = analysed(system, first, prior, members, checked.reports, fit, seed)
        restart, bare, analysis = hand_over(
            system, first, memory.terrain, update.ensemble, increment
        )
    with _timed(timings, "feedback"):
        without_carried = analysis.select(system.channels)
        outcome = outcome_of(checked, prior.errors, fit, first.mean, without_carried)
        fate = final_fates(checked, fit)
        feedback = feedback_table(observations, fate, checked.withheld, outcome, members, random)
        doubts = [group["warning"] for group in checked.groups.entries]
        doubts += divergence_warnings(outcome, fate, checked.voice, members)
        # What initialisation changes is no fault of the instruments.
        taught = outcome_of(checked, prior.errors, fit, first.mean, bare.select(system.channels))
        memory = _learned(system, previous, memory, checked, learner, fit, taught, prior.errors)

    summary = summarise(feedback) | {"superobs": len(checked.reports.superobs), "thinned": spared}
    summary |= {"groups": checked.groups.entries, "in_doubt": checked.in_doubt}
    return Cycle(
        analysis=_on_host(analysis),
        background=_on_host(physical(first.control[-1]) if first.control else first.mean),
        spread=_on_host(spread.published(update.ensemble, memory.terrain)),
        observations=observations,
        feedback=feedback,
        restart=replace(restart, memory=update.memory | memory.tensors(system)),
        summary=summary | describe(prior.errors, fit.used, checked.reports.table),
        warnings=[*first.warnings, *update.warnings, *doubts],
        timings=timings,
    )


def _thinned(
    system: System,
    window: tuple[datetime, datetime],
    table: Observations,
    files: Sequence[tuple[str, int]],
) -> tuple[Observations, Index, dict[str, int]]:
    """The rows that are kept, the file of each, and how many values of each kind are not."""
    sizes = [size for _, size in files] or [len(table)]
    file = np.repeat(np.arange(len(sizes)), sizes)
    # Thinning reads no errors, so that column can carry the rows' numbers through it.
    numbers = np.arange(len(table), dtype=np.int32).view(np.float32)
    kept, spared = thinned(system, window, replace(table, error=numbers))
    rows = kept.error.view(np.int32)
    return replace(kept, error=table.error[rows]), file[rows], spared


def _learned(
    system: System,
    previous: Restart | Guess,
    memory: Memory,
    checked: Checked,
    learner: Learner,
    fit: Fit,
    outcome: Outcome,
    errors: BackgroundErrors,
) -> Memory:
    """The memory for the next cycle."""
    settings = system.settings.analysis
    memory = replace(
        memory,
        statistics=learner.lasting,
        groups=checked.groups.history,
        surprises=memory.surprises + 1 if checked.surprised else 0,
    )
    if settings.bias_correction and checked.teachers:
        memory = replace(memory, biases=_biases_after(memory.biases, checked, outcome))
    if isinstance(previous, Guess):
        # An analysis is closer than any forecast to the reports that it was made from.
        size, usual = (added_size(errors, own) for own in (fit.used, system.prior))
        flattered = not errors.cold and size < _FLATTERING * usual
        return replace(memory, statistics=system.prior) if flattered else memory
    if settings.model_bias:
        bias = memory.model_bias or ModelBias.none(fit.model_error)
        bias = bias.after(fit.model_error, learner.trust, errors.deviation(fit.used))
        memory = replace(memory, model_bias=bias)
    return memory


def _biases_after(biases: Biases, checked: Checked, outcome: Outcome) -> Biases:
    """Rejected reports count too, or a barometer that is far out would never be corrected."""
    rows = (checked.voice > 0) & (checked.fate[checked.departures.rows] != Fate.GROUP)
    columns = (outcome.residual + outcome.bias, outcome.error, outcome.spread)
    return biases.after(outcome.departures.table[rows], *(column[rows] for column in columns))


def _on_host(state: State) -> State:
    return state.with_values(state.values.cpu())


@contextmanager
def _timed(timings: dict[str, float], stage: str) -> Iterator[None]:
    start = perf_counter()
    yield
    timings[stage] = timings.get(stage, 0) + perf_counter() - start
