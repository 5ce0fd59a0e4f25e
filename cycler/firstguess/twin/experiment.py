"""Cycle an analysis method against a known truth, and score it."""

from __future__ import annotations

import time
from collections.abc import Iterator
from dataclasses import dataclass
from datetime import UTC, datetime
from statistics import fmean

from firstguess.analysis.method import Analysis
from firstguess.core.errors import RunError
from firstguess.core.state import State
from firstguess.forecast.model import Model
from firstguess.observing.observed import Observed
from firstguess.twin.reports import observe

MAX_CYCLES = 2**24
START = datetime(2000, 1, 1, tzinfo=UTC)


@dataclass(frozen=True)
class Experiment:
    model: Model  # one step of it is one cycle
    truth: State
    ensemble: State
    network: Observed  # its values are replaced at every cycle
    analysis: Analysis
    cycles: int
    burn_in: int  # cycles left out of the score
    seed: int


@dataclass(frozen=True)
class Score:
    """Of the analyses after the burn-in: the mean over time of a root mean square over space."""

    rmse: float  # of the ensemble mean
    spread: float
    seconds: float  # for all cycles, forecasts included


def forecast(model: Model, ensemble: State) -> State:
    ensemble = model([ensemble])
    if not ensemble.values.sum().isfinite():
        raise RunError(f"the ensemble blew up by {ensemble.time:%Y-%m-%d %H:%M}; try more members")
    return ensemble


def cycle(experiment: Experiment) -> Iterator[tuple[State, State]]:
    """The truth and the analysis ensemble, at each cycle."""
    truth, ensemble, network = experiment.truth, experiment.ensemble, experiment.network
    for number in range(experiment.cycles):
        truth, ensemble = experiment.model([truth]), forecast(experiment.model, ensemble)
        seed = experiment.seed * MAX_CYCLES + number
        ensemble = experiment.analysis(ensemble, observe(network, truth.values, seed), seed)
        yield truth, ensemble


def run(experiment: Experiment) -> Score:
    errors, spreads, start = [], [], time.perf_counter()
    for number, (truth, ensemble) in enumerate(cycle(experiment)):
        if number >= experiment.burn_in:
            errors.append(_rms(ensemble.with_values(ensemble.mean().values - truth.values)))
            spreads.append(_rms(ensemble.spread()))
    return Score(fmean(errors), fmean(spreads), time.perf_counter() - start)


def _rms(state: State) -> float:
    return float((state.values.double().numpy() ** 2).mean() ** 0.5)
