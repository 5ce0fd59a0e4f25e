"""The calibrated ensemble score filter.

It is the published filter's reverse diffusion with both approximate scores replaced: the prior's
by that of the localised ensemble's Gaussian, and the likelihood's by exact conditioning on a
heavy-tailed error.

For a sound report the flow has a closed form, the LETKF's symmetric root.
Those reports are taken first and together, and only the others step through the diffusion.
"""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import partial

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
        if (weight := observed.weight) is None:
            return solve_linear, ()
        extras = (equivalents.T, observed.value, observed.error * weight.sqrt(), weight >= _SOUND)
        return partial(_solve, self.steps), extras


def _solve(steps: int, problem: TileProblem) -> tuple[None, Tensor]:
    equivalents, value, error, sound = problem.extras
    _, start = solve_linear(replace(problem, rows=problem.rows * sound[:, None]))
    doubtful = problem.near.only(~sound)
    return None, diffuse(equivalents, value, error, doubtful, steps, variational_qc.MIXTURE, start)
