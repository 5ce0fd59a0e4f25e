"""One cycle: forecast, check the observations, analyse. It knows no files and no clock."""

from __future__ import annotations

from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from datetime import datetime
from time import perf_counter
from typing import Any

import numpy as np
import pyarrow as pa

from firstguess.core.regrid import regrid
from firstguess.core.restart import Guess, Restart
from firstguess.core.state import State
from firstguess.cycling.background import background_for
from firstguess.cycling.forecast import forecast
from firstguess.cycling.system import System
from firstguess.cycling.update import analysed, hand_over
from firstguess.observing.departures import compare, deviation_at, judge, superobserve
from firstguess.observing.feedback import divergence_warnings, feedback_table, summarise
from firstguess_obsproc import qc
from firstguess_obsproc.observations import Observations


@dataclass(frozen=True)
class Cycle:
    analysis: State  # one member each, on the state's grid
    background: State
    spread: State
    feedback: pa.Table
    restart: Restart
    summary: dict[str, Any]
    warnings: list[str]
    timings: dict[str, float]  # seconds


def run_cycle(
    system: System, time: datetime, previous: Restart | Guess, observations: Observations
) -> Cycle:
    """The same seed, time and inputs give the same result. No observations give the forecast."""
    settings, timings = system.settings, dict[str, float]()
    random = np.random.default_rng([settings.seed, int(f"{time:%Y%m%d%H}")])

    with _timed(timings, "forecast"):
        first = forecast(system, previous, time, random)
    with _timed(timings, "qc"):
        withheld = qc.from_stations(observations, system.withheld)
        fate = qc.screen(observations, system.window(time), settings.qc.worst_mark, system.rejected)
        departures, fate = compare(observations, fate, withheld, first.trajectory)
    with _timed(timings, "perturbations"):
        prior = background_for(system, first, departures, random)
    with _timed(timings, "qc"):
        spread = deviation_at(departures, prior.mean, prior.deviation)
        fate[departures.rows], used = judge(departures, spread, system.channels, settings.qc)
        observed = superobserve(used, prior.mean)
    with _timed(timings, "analysis"):
        update = analysed(system, first, prior, observed, int(random.integers(2**62)))
        restart, analysis = hand_over(system, first, prior, update)
    with _timed(timings, "feedback"):
        feedback = feedback_table(
            observations, fate, withheld, departures, spread,
            prior.ensemble, first.mean, analysis, random,
        )  # fmt: skip
        doubts = divergence_warnings(departures, fate[departures.rows], spread, first.ensemble[-1])

    return Cycle(
        analysis=_on_host(analysis),
        background=_on_host(first.mean),
        spread=_on_host(regrid(update.ensemble.spread(), system.grid)),
        feedback=feedback,
        restart=restart,
        summary=summarise(feedback) | {"superobs": len(observed), "model_error": prior.size},
        warnings=[*first.warnings, *update.warnings, *doubts],
        timings=timings,
    )


def _on_host(state: State) -> State:
    return state.with_values(state.values.cpu())


@contextmanager
def _timed(timings: dict[str, float], stage: str) -> Iterator[None]:
    start = perf_counter()
    yield
    timings[stage] = timings.get(stage, 0) + perf_counter() - start
