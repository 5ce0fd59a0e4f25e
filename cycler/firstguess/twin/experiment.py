"""Cycle an analysis method against a known truth, and score it."""

from __future__ import annotations

import time
from collections.abc import Iterator
from dataclasses import dataclass, replace
from datetime import UTC, datetime
from pathlib import Path
from statistics import fmean
from typing import Literal

import torch
from torch import Tensor

from firstguess.analysis.method import Analysis, Observed
from firstguess.analysis.published import Selection
from firstguess.errors import RunError
from firstguess.forecast.model import Model
from firstguess.state import State
from firstguess_kernels import links, random
from firstguess_obsproc.grid import Grid

NOISE_STREAM = 200  # of the random numbers, apart from any method's
MAX_CYCLES = 2**24
START = datetime(2000, 1, 1, tzinfo=UTC)


@dataclass(frozen=True)
class Size:
    """What the user asked for. None takes the experiment's own."""

    dimension: int | None = None
    members: int | None = None
    cycles: int | None = None
    preset: Literal["quick", "default", "paper"] = "default"
    truths: int | None = None
    scattered: bool = False
    archive: tuple[Path, ...] = ()
    cache: Path | None = None
    out: Path | None = None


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


def observe(network: Observed, truth: Tensor, seed: int, relative: float = 0) -> Observed:
    """With the network's errors, and further ones in proportion to each value."""
    exact = links.apply(network.link, network.operator(truth)[0])
    noise = random.normal(1, len(network), seed, NOISE_STREAM)[0]
    value = exact + noise * torch.hypot(network.error, relative * exact)
    return replace(network, value=value, error=torch.hypot(network.error, relative * value))


def stations(places: Tensor, grid: Grid, error: Tensor) -> Observed:
    """A network at places in the flattened state, given each channel's error."""
    channel, row, column = torch.unravel_index(places, (len(error), *grid.shape))
    lat, lon = torch.tensor(grid.lat)[row].float(), torch.tensor(grid.lon)[column].float()
    return Observed(Selection(places), 0 * lat, error[channel], lat, lon, 0 * lat + 1e5)


def cycle(experiment: Experiment) -> Iterator[tuple[State, State]]:
    """The truth and the analysis ensemble, at each cycle."""
    truth, ensemble, network = experiment.truth, experiment.ensemble, experiment.network
    for number in range(experiment.cycles):
        truth, ensemble = experiment.model([truth]), experiment.model([ensemble])
        if not ensemble.values.sum().isfinite():
            raise RunError(f"the ensemble blew up in cycle {number + 1}; try more members")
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
