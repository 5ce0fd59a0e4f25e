"""The calibrated ensemble score filter.

It is the published filter's reverse diffusion with both approximate scores replaced: the prior's
by that of the localised ensemble's Gaussian, and the likelihood's by exact conditioning on the
operator, linearised afresh at every step.
"""

from __future__ import annotations

from dataclasses import dataclass
from functools import partial

from torch import Tensor

from firstguess.analysis.letkf import solve_linear
from firstguess.analysis.local import LocalFilter, Problem, Solver
from firstguess.observing.observed import Observed
from firstguess_kernels.local import diffuse


@dataclass(frozen=True, kw_only=True)
class Ensf(LocalFilter):
    steps: int = 8  # matches the Kalman deviation to 0.2% where the link is straight

    def _method(
        self, equivalents: Tensor, observed: Observed, seed: int
    ) -> tuple[Solver, tuple[Tensor, ...]]:
        if observed.link == "identity":
            # With nothing to linearise afresh the flow has a closed form: the symmetric root.
            return solve_linear, ()
        extras = (equivalents.T, observed.value, observed.error)
        return partial(_solve, observed.link, self.steps), extras


def _solve(link: str, steps: int, problem: Problem) -> tuple[Tensor, Tensor]:
    equivalents, value, error = problem.extras
    transform = diffuse(equivalents, value, error, link, problem.near, steps)
    return transform.mean(-2), transform
