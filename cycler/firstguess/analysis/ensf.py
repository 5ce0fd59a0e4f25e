"""The calibrated ensemble score filter.

It is the published filter's reverse diffusion with both approximate scores replaced: the prior's
by that of the localised ensemble's Gaussian, and the likelihood's by exact conditioning on a
heavy-tailed error and on the operator, linearised afresh at every step.

For a sound report with a straight link the flow has a closed form, the LETKF's symmetric root.
Those reports are taken first and together, and only the others step through the diffusion.
"""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import partial

import torch
from torch import Tensor

from firstguess.analysis import variational_qc
from firstguess.analysis.letkf import solve_linear
from firstguess.analysis.local import LocalFilter, Solver, TileProblem
from firstguess.observing.observed import Observed
from firstguess_kernels.local import diffuse

_SOUND = 0.5  # From this weight up, a report counts as Gaussian. About 2% of real ones have less.


@dataclass(frozen=True, kw_only=True)
class Ensf(LocalFilter):
    steps: int = 10

    def _method(
        self, equivalents: Tensor, observed: Observed, seed: int
    ) -> tuple[Solver, tuple[Tensor, ...]]:
        heavy = observed.weight is not None
        if observed.link == "identity" and not heavy:
            return solve_linear, ()
        weight = torch.ones_like(observed.error) if observed.weight is None else observed.weight
        extras = (equivalents.T, observed.value, observed.error * weight.sqrt(), weight >= _SOUND)
        return partial(_solve, observed.link, self.steps, heavy), extras


def _solve(link: str, steps: int, heavy: bool, problem: TileProblem) -> tuple[None, Tensor]:
    (equivalents, value, error, sound), near, start = problem.extras, problem.near, None
    if link == "identity":
        _, start = solve_linear(replace(problem, rows=problem.rows * sound[:, None]))
        near = near.only(~sound)
    mixture = variational_qc.MIXTURE if heavy else ((1, 1),)
    return None, diffuse(equivalents, value, error, link, near, steps, mixture, start)
