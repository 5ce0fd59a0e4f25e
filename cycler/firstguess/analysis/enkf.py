"""The ensemble Kalman filter with perturbed observations (Burgers et al., 1998), solved locally."""

from __future__ import annotations

import torch
from torch import Tensor

from firstguess.analysis.local import LocalFilter, Solver, TileProblem
from firstguess.observing.observed import Observed
from firstguess_kernels import random
from firstguess_kernels.local import regress


class Enkf(LocalFilter):
    """Each member takes in its own noisy copy of the observations, the same in every domain."""

    def _method(
        self, equivalents: Tensor, observed: Observed, seed: int
    ) -> tuple[Solver, tuple[Tensor, ...]]:
        members, count = equivalents.shape
        return solve_perturbed, (random.normal(members, count, seed, device=equivalents.device).T,)


def solve_perturbed(problem: TileProblem) -> tuple[Tensor, Tensor]:
    (noise,), members = problem.extras, len(problem.precision)
    anomalies = problem.rows[:, :members]
    rows = torch.cat([anomalies, noise - anomalies], dim=1)
    change, _ = regress(rows, problem.precision, problem.near)
    return problem.regress()[0], change + torch.eye(members).to(change)
