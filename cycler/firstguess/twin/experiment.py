"""The loop that every twin cycles: forecast, observe the truth, analyse."""

from __future__ import annotations

from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass
from datetime import UTC, datetime

import torch

from firstguess.analysis.method import Analysis
from firstguess.core.errors import RunError
from firstguess.core.progress import track
from firstguess.core.state import State
from firstguess.forecast.model import Model
from firstguess.observing.observed import Observed
from firstguess.twin.reports import observe

MAX_CYCLES = 2**24  # The cycles of --seed N take the seeds from N × MAX_CYCLES up.
START = datetime(2000, 1, 1, tzinfo=UTC)


@dataclass(frozen=True)
class Experiment:
    model: Model
    ensemble: State  # the first members
    truths: Iterable[State]  # one for each analysis, valid at its time
    cycles: int  # how many truths there are
    network: Observed  # its values are replaced at every cycle
    seed: int  # of the first cycle
    relative_noise: float = 0  # further noise on the reports, as a share of each value
    perturb: Callable[[State, int], State] = lambda background, seed: background


def cycle(experiment: Experiment, analysis: Analysis) -> Iterator[tuple[State, State]]:
    """Yield the truth and the analysis ensemble of each cycle."""
    ensemble, truths = experiment.ensemble, track(experiment.truths, "cycles", experiment.cycles)
    for seed, truth in enumerate(truths, experiment.seed):
        background = experiment.perturb(forecast(experiment.model, ensemble, truth.time), seed)
        observed = observe(experiment.network, truth.values, seed, experiment.relative_noise)
        ensemble = analysis(background, observed, seed)
        del background  # A large ensemble should not be held twice during the next forecast.
        yield truth, ensemble


@torch.no_grad()
def forecast(model: Model, state: State, until: datetime) -> State:
    while state.time < until:
        state = model([state])
        if not state.values.sum().isfinite():
            raise RunError(f"the ensemble blew up by {state.time:%Y-%m-%d %H:%M}; try more members")
    return state
