"""The loop that every twin cycles: forecast, observe the truth, analyse."""

from __future__ import annotations

import math
from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass

import torch
from torch import Tensor

from firstguess import RunError
from firstguess.core.progress import track
from firstguess_kernels import random

MAX_CYCLES = 2**24  # The cycles of --seed N take the seeds from N × MAX_CYCLES up.
NOISE_STREAM = 200  # of the random numbers, apart from any method's

Analysis = Callable[..., Tensor]  # of (members, y, observe, error, seed=seed), as `update` is


@dataclass(frozen=True)
class Experiment:
    forecast: Callable[[Tensor, int], Tensor]  # the background of this cycle, from the last members
    members: Tensor  # the first ones
    truths: Iterable[Tensor]  # one state for each analysis
    cycles: int  # how many truths there are
    observe: Callable[[Tensor], Tensor] | Tensor  # as `update` takes it
    error: Tensor  # (observation,)
    seed: int  # of the first cycle
    relative_noise: float = 0  # further noise on the reports, as a share of each value

    def reports(self, truth: Tensor, seed: int) -> tuple[Tensor, Tensor]:
        """Noisy observations of a state, and their errors."""
        exact = self.observe(truth[None])[0] if callable(self.observe) else truth.take(self.observe)
        noise = random.normal(1, len(exact), seed, NOISE_STREAM)[0]
        value = exact + noise * torch.hypot(self.error, self.relative_noise * exact)
        return value, torch.hypot(self.error, self.relative_noise * value)


@torch.no_grad()
def cycle(experiment: Experiment, analyse: Analysis) -> Iterator[tuple[Tensor, Tensor]]:
    """Yield the truth and the analysis members of each cycle."""
    members = experiment.members
    for number, truth in enumerate(track(experiment.truths, "cycles", experiment.cycles)):
        members, seed = experiment.forecast(members, number), experiment.seed + number
        if not math.isfinite(members.sum()):
            raise RunError(f"the ensemble blew up in cycle {number + 1}; try more members")
        y, error = experiment.reports(truth, seed)
        members = analyse(members, y, experiment.observe, error, seed=seed)
        yield truth, members
