"""Fine-tuning a run's model on that run's analyses."""

from __future__ import annotations

import copy
import logging
from datetime import timedelta

import torch

from firstguess.config.training import TrainSettings
from firstguess.forecast.network import Network
from firstguess.training import forecast
from firstguess.training.analyses import Analyses
from firstguess.training.course import Course, Lesson, NoGainError, Scores
from firstguess.training.dataset import area_mean, evenly
from firstguess.training.loop import Team

log = logging.getLogger(__name__)

# Where nothing is observed, an analysis is the old model's own forecast. It teaches nothing, but a
# little weight keeps the network from forgetting those places and channels.
_FLOOR = 0.05
_TRIALS = 48  # held-out forecasts
_SAMPLES = 96  # forecasts that the mean error is taken from


def course(data: Analyses, settings: TrainSettings, team: Team) -> Course:
    steps = forecast.leads(data)[-1]
    starts = evenly(data.starts(steps, held_out=True), _TRIALS)  # Fail now, not after the training.
    old = data.network.to(team.device)
    new = copy.deepcopy(old).thawed()
    batches = forecast.Batches(data, new, settings, team)
    observed = data.observed_share().to(team.device)
    trust = observed + _FLOOR
    trust /= area_mean(trust, data.grid).mean()

    @torch.no_grad()
    def loss(network: Network) -> float:
        objective, total = forecast.Objective(network, settings, trust), 0.0
        for start in starts:
            states = [run.to(team.device) for run in data.runs([start], steps)]
            total += float(objective(forecast.Batch([start], states)))
        return total / len(starts)

    def finish() -> Scores:
        before, after = loss(old), loss(new)
        verdict = f"the loss on held-out days went from {before:.4g} to {after:.4g}"
        if not after < before:
            raise NoGainError(
                f"{settings.out} was not written, for {verdict}; "
                "keep the run's weights, or learn from a longer run"
            )
        log.info("%s", verdict)
        scores, former = (forecast.score(network, data, _TRIALS) for network in (new, old))
        for lead, channels in scores.items():
            for name, errors in channels.items():
                errors["before"] = former[lead][name]["model"]
        return scores

    # `cycled_at` keeps a run that moves to these weights on the grid that it has.
    design = {"step_hours": data.step / timedelta(hours=1), "shape": old.shape.model_dump()}
    if data.archive_grid != data.grid:
        design["cycled_at"] = data.archive_grid.spacing
    objective = forecast.Objective(new, settings, trust)
    lesson = Lesson(objective, batches, None, lambda: _settle(new, data, observed))
    return Course(new, design, [lesson], finish)


@torch.no_grad()
def _settle(network: Network, data: Analyses, observed: torch.Tensor) -> None:
    """Move the eddies that the network relaxes toward, until its mean error in a step is gone.

    That takes one pass, and leaves the layers free for the errors that come with the weather.
    Only the `observed` share of that error counts, or the run's own drift would become permanent.
    """
    starts, missed = evenly(data.starts(1), _SAMPLES), torch.zeros_like(network.stationary)
    for start in starts:
        before, after = (run.to(missed) for run in data.runs([start], 1))
        missed += (after - network(before, [start]))[0]
    network.stationary += observed * missed / (len(starts) * network.fading)
